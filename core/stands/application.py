"""Applies a model: in cells the size of its plots, which are then summed into stands or shared among trees."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..calibration.methods import BIOMASS
from ..calibration.model import BiomassModel
from ..calibration.per_tree import usual_equation
from ..calibration.uncertainty import Interval
from ..io.features import Layer
from ..io.tree_reading import TreeColumns
from ..metrics.plots.cells import Cells, Members
from ..metrics.plots.samples import PlotMetrics
from ..metrics.plots.site import Canopy, InventoryInputs, working_frame
from ..metrics.plots.stands import Stands
from ..metrics.plots.tree_table import TreeTable, read_tree_table
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .areas import Areas, open_stands


class StandEstimates(NamedTuple):
    """By quantity, for each stand and `overall`; the stands' hectares with data; and their share unlike the plots."""

    stands: dict[str, Interval]
    overall: dict[str, Interval]
    hectares: np.ndarray
    outside: np.ndarray


def estimate_stands(
    model: BiomassModel, site: InventoryInputs, stands: Stands, cells: Cells, job: Job
) -> StandEstimates:
    sample, _, reached = site.sample(stands, cells, model.needs, job)
    model.require_metrics(sample)
    cells = replace(cells, hectares=cells.hectares * reached[cells.cell])
    _warn_of_gaps(model, site.trees, job)
    by_stand, overall = {}, {}
    for quantity, (estimator, uncertainty, _) in model.quantities.items():
        values = estimator.predict(sample) if len(site.trees) else np.zeros(len(sample))
        by_stand[quantity] = uncertainty.stand_intervals(values, cells, len(stands), model.plot_ha)
        overall[quantity] = uncertainty.overall_interval(values, cells, model.plot_ha)
    outside = cells.stand_means(model.outside_range(sample), len(stands))
    return StandEstimates(by_stand, overall, cells.stand_hectares(len(stands)), outside)


def tree_biomass(
    layer: Layer,
    model: BiomassModel,
    areas: Areas,
    canopy: Canopy,
    job: Job,
    columns: TreeColumns | None = None,
) -> np.ndarray:
    """Kilograms for each row of the layer, which add up to the estimates for the same `areas`."""
    if BIOMASS not in model.quantities:
        raise CrownwiseError(
            f"{model.name} estimates stems alone. Train it with BIOMASS_FIELD, or use EQUATION."
        )
    model = replace(model, quantities={BIOMASS: model.quantities[BIOMASS]})
    model.require_inputs(canopy.inputs)
    frame = working_frame(layer, areas.layer, canopy, job)
    trees = read_tree_table(layer, frame, job.part(0, 0.5), columns=columns)
    if not len(trees):
        return np.empty(0)
    estimator = model.quantities[BIOMASS].estimator
    equation = estimator.tree_equation
    job.info("Each tree's biomass includes its share of the undetected stems that the field plots counted.")
    if equation and equation.is_additive and all(map(trees.knows, model.needs)):
        _warn_of_gaps(model, trees, job)
        everything = Members(np.arange(len(trees)), np.zeros(len(trees), np.int64))
        return 1000 * equation.tree_values(PlotMetrics.of(trees, everything, np.ones(1), {}))

    require_positions(layer)
    with open_stands(trees, areas, canopy, model, frame, job.part(0.5, 0.7)) as (site, stands):
        cells = stands.cells(site.footprint, model.plot_ha, job.part(0.7, 0.8))
        sample, members, reached = site.sample(stands, cells, model.needs, job.part(0.8, 1))
    model.require_metrics(sample)
    _warn_of_gaps(model, site.trees, job)
    shares = (equation or usual_equation(sample, BIOMASS)).tree_values(sample)
    scale = np.where(reached, ratio(estimator.predict(sample), sample.per_hectare(shares)), np.nan)
    kg = np.full(len(trees), np.nan)
    if len(np.unique(members.point)) < len(members.point):
        job.warn("Some stands overlap, so their shared trees add up exactly in only one of them.")
    kg[members.point] = 1000 * shares * scale[members.owner]
    if not (areas.layer or areas.grid_size):
        job.info(
            "This model works on cells, so the trees add up exactly over the whole area and closely over large "
            "stands. Give STANDS to make them add up exactly in each."
        )
    return kg


def require_positions(layer: Layer) -> None:
    if layer.count and layer.geometry not in ("point", "polygon"):
        raise CrownwiseError(
            f"The trees in {layer.name} have no positions. Give the table columns x and y or, to sum a stem "
            "list by plot, give STANDS and a PLOT_FIELD that both have."
        )


def _warn_of_gaps(model: BiomassModel, trees: TreeTable, job: Job) -> None:
    for column, words in (("height", "height"), ("crown_d", "crown size"), ("broadleaf", "group")):
        if column in model.needs and (unknown := int(np.isnan(trees[column]).sum())):
            job.warn(f"{unknown:,} trees have no {words}, and the model gives them that of the others.")
