"""Applies a model: in cells the size of its plots, which are then summed into stands or shared among trees."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..calibration.model import BiomassModel
from ..calibration.tree_equation import usual_equation
from ..calibration.uncertainty import Interval
from ..data.quantities import BIOMASS, Quantity
from ..data.trees import Trees
from ..metrics.plots.cells import Members
from ..metrics.plots.inputs import CanopyData, MeasuredStands
from ..metrics.plots.plot_metrics import PlotMetrics
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .options import StandOptions


class StandEstimates(NamedTuple):
    """By quantity, for each stand and `overall`; the stands' hectares with data; and their share unlike the plots."""

    stands: dict[Quantity, Interval]
    overall: dict[Quantity, Interval]
    hectares: np.ndarray
    outside: np.ndarray


def estimate_stands(model: BiomassModel, measured: MeasuredStands, job: Job) -> StandEstimates:
    metrics, cells = model.checked_metrics(measured, job), measured.cells
    cells = replace(cells, hectares=cells.hectares * metrics.has_canopy[cells.cell])
    by_stand, overall = {}, {}
    for quantity, (estimator, uncertainty, _) in model.quantities.items():
        values = estimator.predict(metrics) if len(measured.trees) else np.zeros(len(metrics))
        by_stand[quantity] = uncertainty.stand_intervals(values, cells, model.plot_ha)
        overall[quantity] = uncertainty.overall_interval(values, cells, model.plot_ha)
    outside = cells.stand_means(model.outside_range(metrics))
    return StandEstimates(by_stand, overall, cells.stand_hectares, outside)


def calibrated_biomass(
    trees: Trees, model: BiomassModel, options: StandOptions, canopy: CanopyData, job: Job
) -> np.ndarray:
    """Kilograms for each tree, which add up to the model's estimates for the same stands."""
    if BIOMASS not in model.quantities:
        raise CrownwiseError(
            f"{model.name} estimates stems alone. Train it with BIOMASS_FIELD, or use EQUATION."
        )
    model = replace(model, quantities={BIOMASS: model.quantities[BIOMASS]})
    model.require_inputs(canopy.kinds)
    if not len(trees):
        return np.empty(0)
    estimator = model.quantities[BIOMASS].estimator
    equation = estimator.tree_equation
    job.info("Each tree's biomass includes its share of the undetected stems that the field plots counted.")
    # Without the term of density, a tree's value is the same wherever it stands.
    if equation and "density" not in equation.terms and all(map(trees.knows, model.needs)):
        model.check_trees(trees, job)
        everything = Members(np.arange(len(trees)), np.zeros(len(trees), np.int64))
        return 1000 * equation.tree_values(PlotMetrics.from_trees(trees, everything, np.ones(1), {}))

    metrics = model.checked_metrics(options.measure(trees, canopy, model, job), job)
    shares = (equation or usual_equation(metrics, BIOMASS)).tree_values(metrics)
    scale = ratio(estimator.predict(metrics), metrics.per_hectare(shares))
    scale[~metrics.has_canopy] = np.nan
    members, kg = Members(metrics.trees["row"], metrics.plot), np.full(len(trees), np.nan)
    kg[members.point] = 1000 * shares * scale[members.owner]
    if members.overlap:
        job.warn("Some stands overlap, so their shared trees add up exactly in only one of them.")
    if options.is_whole_area:
        job.info(
            "This model works on cells, so the trees add up exactly over the whole area and closely over large "
            "stands. Give STANDS to make them add up exactly in each."
        )
    return kg
