"""Field plots beside what the survey shows of them, for training a model and for checking one alike."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..allometry.allometry import Allometry
from ..data.plots import Plots
from ..data.quantities import BASAL_AREA, CALIBRATED, STEMS, VOLUME, Quantity
from ..data.trees import Trees
from ..io.features import Layer
from ..io.field.plot_values import per_hectare, wood_per_hectare
from ..io.plots import read_plots
from ..io.tree_reading import read_trees
from ..metrics.plots.inputs import CanopyData, MeasuredStands, measure_stands, working_frame
from ..metrics.plots.plot_metrics import PlotMetrics
from ..metrics.plots.stands import Stands
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .checks import check_count, check_values
from .classes import ClassTally
from .stem_sums import StemSums, sum_stems

_MIN_DATA_SHARE = 0.8
# Where trees this tall were detected, a plot with no listed stem was not measured.
_SURELY_TALLIED_M = 12.0


@dataclass(frozen=True)
class FieldData:
    """The `plots`, with a list of their `stems` or with fields of their `totals`. A field comes before the list.

    `count_field` holds stems per plot. The list, where there is one, is then a sample that is expanded to it.
    """

    plots: Layer
    totals: Mapping[Quantity, str | None] = field(default_factory=dict)
    count_field: str | None = None
    stems: Layer | None = None
    allometry: Allometry = field(default_factory=Allometry)
    min_dbh: float | None = None
    plot_radius: float | None = None
    group_field: str | None = None

    def __post_init__(self) -> None:
        if self.totals.get(STEMS) and self.count_field:
            raise CrownwiseError("Both DENSITY_FIELD and COUNT_FIELD are given. Keep one.")
        if not (self.fields or self.stems):
            raise CrownwiseError(
                "Give the plots' stems as TREES, or name a field of their totals: BIOMASS_FIELD, "
                "DENSITY_FIELD, BASAL_FIELD or VOLUME_FIELD."
            )

    @property
    def fields(self) -> dict[Quantity, str]:
        named = {**self.totals, STEMS: self.totals.get(STEMS) or self.count_field}
        return {quantity: name for quantity, name in named.items() if name}


class MeasuredPlots(NamedTuple):
    """`observed` is per hectare, and `sources` say in words where it came from.

    `stands` are all the plots that were read, as they were measured, and `stand_of_plot` finds those in use.
    """

    plots: Plots
    metrics: PlotMetrics
    observed: Mapping[Quantity, np.ndarray]
    classes: ClassTally | None
    stands: MeasuredStands
    stand_of_plot: np.ndarray
    sources: tuple[str, ...]
    min_dbh: float | None

    @property
    def trees(self) -> Trees:
        """The detected ones."""
        return self.stands.trees

    def take(self, keep: np.ndarray) -> MeasuredPlots:
        return self._replace(
            plots=self.plots.take(keep),
            metrics=self.metrics.take(keep),
            observed={quantity: values[keep] for quantity, values in self.observed.items()},
            classes=self.classes and self.classes.take(keep),
            stand_of_plot=self.stand_of_plot[keep],
        )

    def without(self, unusable: np.ndarray, reason: str, job: Job) -> MeasuredPlots:
        self.plots.without(unusable, reason, job).require_enough()
        return self.take(~unusable)


def measure_plots(
    crowns: Layer,
    field_data: FieldData,
    canopy: CanopyData,
    kinds: Collection[str],
    job: Job,
    cell_ha: float | None = math.inf,
) -> MeasuredPlots:
    """The plots that have values and lie on the data, with metrics of these `kinds` of canopy data.

    Training needs each plot to be one cell. With another `cell_ha`, only `stands` has the canopy's metrics.
    """
    if not crowns.count or crowns.geometry not in ("point", "polygon"):
        raise CrownwiseError(f"{crowns.name} holds no trees with a position. Give the output of detecttrees.")
    layer, fields = field_data.plots, field_data.fields
    frame = working_frame(crowns, layer, canopy, job)
    radius, group = field_data.plot_radius, field_data.group_field or ""
    plots = read_plots(layer, frame, job, values=[*fields.values()], radius=radius, group=group)
    plots.require_enough()
    observed = {quantity: _field_totals(field_data, quantity, plots, job) for quantity in fields}
    sources = [f"{quantity.title} is the field {name} of {layer.name}." for quantity, name in fields.items()]
    listed, min_dbh = None, field_data.min_dbh
    if field_data.stems:
        counts = observed.pop(STEMS) * plots.hectares if field_data.count_field else None
        listed = sum_stems(
            field_data.stems, layer, plots, frame, field_data.allometry, min_dbh, counts, job.part(0, 0.1)
        )
        sources += [words for quantity, words in listed.sources if quantity not in observed]
        observed, min_dbh = {**listed.totals, **observed}, listed.min_dbh
    elif field_data.allometry.is_chosen:
        job.warn("Without TREES, there is no use for EQUATION.")

    trees = read_trees(crowns, frame, job.part(0.1, 0.2))
    stands = Stands(plots.names, plots.shapes, frame)
    found = measure_stands(trees, canopy, stands, cell_ha, kinds, job.part(0.2, 1))
    metrics, cells = found.cell_metrics(), found.cells
    hectares = np.bincount(cells.stand, cells.hectares * metrics.has_canopy, len(plots))
    # Each plot as a whole. Where it is a single cell, that cell's canopy is the plot's.
    whole = {
        name: np.bincount(cells.stand, values, len(plots))
        for name, values in found.canopy_metrics.items()
        if cell_ha == math.inf
    }
    metrics = PlotMetrics.from_trees(found.trees, stands.members(trees.x, trees.y), hectares, whole)
    observed = {quantity: observed[quantity] for quantity in CALIBRATED if quantity in observed}
    measured = MeasuredPlots(
        plots,
        metrics,
        observed,
        listed.classes if listed else None,
        found,
        np.arange(len(plots)),
        (*sources,),
        min_dbh,
    )
    off_data = hectares < _MIN_DATA_SHARE * plots.hectares
    measured = measured.without(off_data, "lie partly or wholly off the data", job)
    if listed:
        measured = _without_unlisted(measured, listed, job)
    _check_units(measured, field_data, job)
    return measured


def _field_totals(field_data: FieldData, quantity: Quantity, plots: Plots, job: Job) -> np.ndarray:
    name = field_data.fields[quantity]
    given = field_data.plots, name, plots.values[name], plots.hectares, job
    if quantity in (BASAL_AREA, VOLUME):
        return wood_per_hectare(*given, power=2 if quantity is BASAL_AREA else 3)
    return per_hectare(*given, is_count=quantity is STEMS and bool(field_data.count_field))


def _without_unlisted(measured: MeasuredPlots, listed: StemSums, job: Job) -> MeasuredPlots:
    """A plot with no stem in the list is empty, unless the survey shows that it is not."""
    metrics, unlisted = measured.metrics, listed.rows[measured.stand_of_plot] == 0
    is_tall = metrics.metrics["height_top"] > _SURELY_TALLIED_M if metrics.has("height_m") else True
    is_stocked = is_tall & (metrics.metrics["trees"] * metrics.hectares > 2.5)
    if empty := ", ".join(itertools.compress(measured.plots.names, unlisted & ~is_stocked)):
        job.read_as(f"These plots have no stems in {listed.name}, and are taken as empty: {empty}.")
    measured = measured.without(unlisted & is_stocked, f"hold trees, but have none in {listed.name}", job)
    unknown = np.isnan(list(measured.observed.values())).any(axis=0)
    return measured.without(unknown, f"lack the measurements in {listed.name} that their totals need", job)


def _check_units(measured: MeasuredPlots, field_data: FieldData, job: Job) -> None:
    if measured.metrics.wooded.sum() < 2:
        raise CrownwiseError(
            "Fewer than two of the plots hold a detected tree. Check that the plots overlap the crowns, and "
            "have the right CRS."
        )
    for quantity, values in measured.observed.items():
        name = field_data.fields.get(quantity) or f"The {quantity.label.lower()} of TREES"
        check_values(quantity, values, name, measured.metrics, job)
    if field_data.count_field:
        check_count(measured.observed[STEMS], field_data.count_field, measured.metrics, job)
