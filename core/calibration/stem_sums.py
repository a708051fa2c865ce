"""The totals and the diameter classes of field plots, from the list of their stems."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..allometry.allometry import Allometry
from ..allometry.estimation import weigh_stems
from ..allometry.wording import describe_source, describe_volume
from ..data.plots import Plots
from ..data.quantities import BASAL_AREA, BIOMASS, STEMS, VOLUME, Quantity
from ..data.trees import Trees
from ..geometry.crs import MetricCRS
from ..io.features import Layer
from ..io.plots import linking_fields
from ..metrics.plots.cells import Members, weighted_means
from ..metrics.plots.field_stems import stem_members, stem_weights
from ..metrics.plots.stands import Stands
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .classes import ClassTally


@dataclass(frozen=True)
class StemSums:
    """`totals` are per hectare of live stems, and NaN where unknown. `rows` counts each plot's, dead or alive."""

    name: str
    totals: dict[Quantity, np.ndarray]
    classes: ClassTally
    rows: np.ndarray
    min_dbh: float
    sources: list[tuple[Quantity, str]]


def sum_stems(
    stems: Layer,
    plot_layer: Layer,
    plots: Plots,
    frame: MetricCRS,
    allometry: Allometry,
    min_dbh: float | None,
    counts: np.ndarray | None,
    job: Job,
) -> StemSums:
    """With `counts`, the listed stems are a sample of so many on each plot. `min_dbh` is in cm."""
    link = linking_fields(stems, plot_layer, job)
    trees = weigh_stems(stems, frame, job, allometry, link[0] if link else "")
    if not trees.origin.from_field:
        raise CrownwiseError(
            f"{stems.name} has no measured diameters. Give the stems from the field as TREES or, if their "
            "column was missed, name it in COLUMNS, as in D=dbh_cm."
        )
    stands = Stands(plots.names, plots.shapes, frame, plots.design)
    members = _members(trees, stands, plots, plot_layer, link, job)
    live = trees["is_live"][members.point] == 1
    rows, members = (
        np.bincount(members.owner, minlength=len(plots)),
        Members(*(each[live] for each in members)),
    )
    weight, plot, dbh = stem_weights(trees, members, stands), members.owner, trees["dbh_cm"][members.point]
    if counts is not None:
        weight = weight * ratio(counts, np.bincount(plot, weight, len(plots)), 0.0)[plot]
    weight = weight * ~(dbh < (min_dbh or 0)) / stands.hectares[plot]
    if not (weight[np.isfinite(dbh)] > 0).any():
        raise CrownwiseError(
            f"No live stem of {stems.name} counts in {plot_layer.name}. Check their names, CRSs and MIN_DBH."
        )

    totals = {STEMS: np.bincount(plot, weight, len(plots))}
    for quantity in (BIOMASS, BASAL_AREA, VOLUME):
        values = quantity.per_tree(trees[quantity.tree_column][members.point])
        # A stem whose value is unknown takes the mean of its plot, unless most are so.
        if np.isfinite(values).mean() > 0.5 or quantity is BASAL_AREA:
            means = weighted_means(plot, np.nan_to_num(values), weight * np.isfinite(values), len(plots))
            totals[quantity] = np.where(totals[STEMS] > 0, totals[STEMS] * means, 0)
    if VOLUME not in totals:
        job.info(
            f"{stems.name} has too few heights or volumes, so it gives no volume. VOLUME_EXPRESSION can."
        )
    sources = [
        (STEMS, f"Stems are counted in {stems.name}."),
        (BASAL_AREA, f"Basal area is summed from the diameters in {stems.name}."),
        *((BIOMASS, f"Stem biomass comes from {describe_source(name)}.") for name in trees.origin.equations),
        *((VOLUME, f"Stem volume comes from {describe_volume(name)}.") for name in trees.origin.volumes),
    ]
    sources = [(quantity, words) for quantity, words in sources if quantity in totals]
    classes = ClassTally.from_stems(dbh, weight, plot, len(plots))
    thinnest = min_dbh or float(np.nanmin(dbh))
    return StemSums(stems.name, totals, classes, rows, thinnest, sources)


def _members(
    trees: Trees, stands: Stands, plots: Plots, plot_layer: Layer, link: tuple[str, str] | None, job: Job
) -> Members:
    if link:
        names = np.array(plot_layer.read([link[1]]).texts(link[1]))[plots.rows].tolist()
        if (members := stem_members(trees, stands, names, link[0], job)) is not None:
            return members
    if not trees.knows("x"):
        raise CrownwiseError(
            f"The stems in {trees.origin.name} have neither positions nor plots. Give both tables a column "
            "plot."
        )
    return stands.members(trees.x, trees.y)
