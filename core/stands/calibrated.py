"""Applies a model: in cells the size of its plots, which are then summed into stands or shared among trees."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..calibration.model import BiomassModel
from ..calibration.tree_equation import usual_equation
from ..calibration.uncertainty import Interval
from ..data.quantities import BIOMASS, STEMS, VOLUME, Quantity
from ..data.trees import Trees
from ..metrics.plots.cells import Members, weighted_means
from ..metrics.plots.inputs import CanopyData, MeasuredStands
from ..metrics.plots.plot_metrics import PlotMetrics
from ..metrics.plots.stands import GridStands
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .options import StandOptions

# What trees are given a share of, and their column's units in one of the quantity's.
_SHARED = {BIOMASS: 1000.0, VOLUME: 1.0}


@dataclass(frozen=True)
class StandEstimates:
    """A model's `values` per hectare for each cell, and what they come to for each stand.

    `hectares` are the stands' with data, and `outside` their share that is unlike the plots. `stems` is a sparse
    table of the stems that each cell gives each stand. The total is for `total_ha`.
    """

    model: BiomassModel
    metrics: PlotMetrics
    values: Mapping[Quantity, np.ndarray]
    stand_of_cell: np.ndarray
    stands: Mapping[Quantity, Interval]
    hectares: np.ndarray
    outside: np.ndarray
    stems: Any
    total_ha: float

    def grouped(self, group: np.ndarray, groups: int) -> dict[Quantity, Interval]:
        """The estimates for groups of stands, each as if it were one. `group` is that of each stand."""
        cells = _hectares_seen(self.metrics), group[self.stand_of_cell], groups, self.model.plot_ha
        return {q: self.model.quantities[q].uncertainty.intervals(v, *cells) for q, v in self.values.items()}

    def overall(self) -> dict[Quantity, Interval]:
        share = _hectares_seen(self.metrics).sum() / self.total_ha if self.total_ha else np.nan
        together = self.grouped(np.zeros(len(self.hectares), np.int64), 1)
        return {quantity: interval.times(share) for quantity, interval in together.items()}


def estimate_stands(model: BiomassModel, measured: MeasuredStands, job: Job) -> StandEstimates:
    metrics, cells = measured.cell_metrics(), measured.cells
    model.check_metrics(measured.trees, metrics, job)
    values = {
        quantity: calibration.estimator.predict(metrics) if len(measured.trees) else np.zeros(len(metrics))
        for quantity, calibration in model.quantities.items()
    }
    if isinstance(measured.stands, GridStands):
        return _estimate_squares(model, measured, metrics, values)
    seen, count = _hectares_seen(metrics), len(measured.stands)
    by_stand = {
        quantity: uncertainty.intervals(values[quantity], seen, cells.stand, count, model.plot_ha)
        for quantity, (_, uncertainty, _) in model.quantities.items()
    }
    hectares = np.bincount(cells.stand, seen, count)
    outside = weighted_means(cells.stand, model.outside_range(metrics), seen, count)
    stems = _sparse(seen * values.get(STEMS, 0.0), cells.stand, np.arange(len(cells)), (count, len(cells)))
    return StandEstimates(
        model, metrics, values, cells.stand, by_stand, hectares, outside, stems, hectares.sum()
    )


def _estimate_squares(
    model: BiomassModel, measured: MeasuredStands, metrics: PlotMetrics, values: Mapping[Quantity, np.ndarray]
) -> StandEstimates:
    """A square, of whatever size, is the sum of its trees' shares of their cells."""
    rows, hectares, count = metrics.trees["row"], measured.hectares, len(measured.stands)
    tree, square = measured.stands.members(measured.trees.x[rows], measured.trees.y[rows])
    cell, stems = metrics.plot[tree], metrics.trees["stems"][tree]
    amounts = {q: np.nan_to_num(stems * _tree_shares(model, q, metrics, values[q])[tree]) for q in values}
    by_square = {
        quantity: uncertainty.intervals(
            ratio(np.bincount(square, amounts[quantity], count), hectares),
            hectares,
            np.arange(count),
            count,
            model.plot_ha,
        )
        for quantity, (_, uncertainty, _) in model.quantities.items()
    }
    unlike = np.nan_to_num(weighted_means(square, model.outside_range(metrics)[cell], stems, count))
    table = _sparse(amounts.get(STEMS, 0 * stems), square, cell, (count, len(metrics)))
    # Where the area is a guess, cells cover only the wooded ground, and squares the open ground too.
    total_ha = hectares.sum() if measured.area_is_inferred else _hectares_seen(metrics).sum()
    outside = np.where(hectares > 0, unlike, np.nan)
    return StandEstimates(
        model, metrics, values, measured.cells.stand, by_square, hectares, outside, table, total_ha
    )


def calibrated_trees(
    trees: Trees, model: BiomassModel, options: StandOptions, canopy: CanopyData, job: Job
) -> dict[str, np.ndarray]:
    """Each tree's `agb_kg` and `volume_m3`, as far as the model has them. They add up to its estimates."""
    if not weighs_trees(model):
        raise CrownwiseError(
            f"{model.name} estimates neither biomass nor volume. Train it with TREES or BIOMASS_FIELD, or "
            "use EQUATION."
        )
    model = replace(model, quantities={q: model.quantities[q] for q in _SHARED if q in model.quantities})
    model.require_inputs(canopy.kinds)
    columns = {quantity.tree_column: np.full(len(trees), np.nan) for quantity in model.quantities}
    if not len(trees):
        return columns
    job.info("Each tree's figures include its share of the undetected stems that the field plots counted.")
    equations = {q: e for q, fitted in model.quantities.items() if (e := fitted.estimator.tree_equation)}
    # Without the term of density, a tree's value is the same wherever it stands.
    are_local = len(equations) == len(columns) and not any("density" in e.terms for e in equations.values())
    if are_local and all(map(trees.knows, model.needs)):
        model.check_trees(trees, job)
        everything = Members(np.arange(len(trees)), np.zeros(len(trees), np.int64))
        metrics = PlotMetrics.from_trees(trees, everything, np.ones(1), {})
        return {
            q.tree_column: _SHARED[q] * equation.tree_values(metrics) for q, equation in equations.items()
        }

    metrics = options.measure(trees, canopy, model, job).cell_metrics()
    model.check_metrics(trees, metrics, job)
    for quantity, (estimator, _, _) in model.quantities.items():
        shares = _tree_shares(model, quantity, metrics, estimator.predict(metrics))
        columns[quantity.tree_column][metrics.trees["row"]] = _SHARED[quantity] * shares
    if Members(metrics.trees["row"], metrics.plot).overlap:
        job.warn("Some stands overlap, so their shared trees add up exactly in only one of them.")
    if not options.layer:
        job.info(
            "This model works on cells, so the trees add up exactly over the whole area and any grid, and "
            "closely over large stands. Give STANDS to make them add up exactly in each."
        )
    return columns


def weighs_trees(model: BiomassModel) -> bool:
    return not _SHARED.keys().isdisjoint(model.quantities)


def _tree_shares(
    model: BiomassModel, quantity: Quantity, metrics: PlotMetrics, values: np.ndarray
) -> np.ndarray:
    """The cells' `values` per hectare, shared among their trees by size."""
    equation = model.quantities[quantity].estimator.tree_equation or usual_equation(metrics, quantity)
    sizes = equation.tree_values(metrics) if len(metrics.plot) else np.empty(0)
    scale = np.where(metrics.has_canopy, ratio(values, metrics.per_hectare(sizes)), np.nan)
    return sizes * scale[metrics.plot]


def _hectares_seen(metrics: PlotMetrics) -> np.ndarray:
    return metrics.hectares * metrics.has_canopy


def _sparse(values: np.ndarray, rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_matrix

    return csr_matrix((values, (rows, cols)), shape)
