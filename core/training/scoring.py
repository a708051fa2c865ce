"""What a detector found in each plot, the loss that training minimises, and the scores that it reports."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..allometry.plot_sums import SumFit, fit_height_density, height_density_biomass
from ..data.trees import Trees
from ..detectors.model import DetectorScores
from ..detectors.training_plots import TrainingPlot
from ..ml.metrics import ConfusionCounts, baseline_rmse, bias, rmse


class PlotResult(NamedTuple):
    """The `heights` (m) of the trees detected inside a plot, and how they `matched` its reference trees."""

    plot: TrainingPlot
    heights: np.ndarray
    matched: ConfusionCounts

    @classmethod
    def from_trees(cls, plot: TrainingPlot, trees: Trees, inside: np.ndarray | None = None) -> PlotResult:
        inside = plot.outline.contains(0, trees.x, trees.y) if inside is None else inside
        matched = plot.reference.match(trees, inside).counts if plot.reference else ConfusionCounts()
        return cls(plot, trees.height[inside], matched)

    @property
    def detected(self) -> int:
        return len(self.heights)

    def biomass(self, coefficients: np.ndarray) -> float:
        """The plot's t/ha by the height–density equation."""
        density = np.full(self.detected, self.detected / self.plot.hectares)
        kg = float(height_density_biomass(coefficients, self.heights, density).sum())
        return kg / (1000 * self.plot.hectares)


@dataclass(frozen=True)
class TrainingObjective:
    """`name` is `trees` (100 × (1 − F1)), `counts` (the sum of squared errors) or `counts_and_biomass`."""

    name: str
    biomass_weight: float = 0.5

    @property
    def has_biomass(self) -> bool:
        return self.name == "counts_and_biomass"

    def loss(self, results: Sequence[PlotResult], biomass: Sequence[float] | None = None) -> float:
        """`biomass` is each plot's estimated t/ha. Without it, the equation is fitted to these plots."""
        if self.name == "trees":
            f1 = ConfusionCounts.total(result.matched for result in results).f1
            return 0.0 if math.isnan(f1) else 100 * (1 - f1)
        loss = sum((result.detected - result.plot.count) ** 2 for result in results)
        if not self.has_biomass:
            return loss
        observed = _to_kg(results, observed_biomass(results))
        estimated = fit_biomass(results).totals if biomass is None else _to_kg(results, biomass)
        # Errors in biomass are scaled to trees by the ratio of the two ranges.
        count_range = np.ptp([result.plot.count for result in results])
        kg_per_tree = (np.ptp(observed) or observed.max() or 1.0) / (count_range or 1.0)
        return loss + self.biomass_weight * float(np.square((observed - estimated) / kg_per_tree).sum())

    @property
    def score_name(self) -> str:
        return {"trees": "F1", "counts": "count RMSE", "counts_and_biomass": "joint RMSE"}[self.name]

    def score(self, loss: float, plots: int) -> float:
        """The loss on this many plots, in the terms of `score_name`."""
        return 1 - loss / 100 if self.name == "trees" else math.sqrt(loss / plots)

    def error(self, score: float) -> float:
        """1 − F1, or the RMSE itself, so that less is better."""
        return 1 - score if self.name == "trees" else score


@dataclass(frozen=True)
class HeldOutPlots:
    """For each plot: its fold, and what a model that had not seen it found. `biomass` is in t/ha, if fitted."""

    trees: Sequence[Trees]
    results: Sequence[PlotResult]
    folds: np.ndarray
    biomass: Sequence[float] = ()

    def score(self, objective: TrainingObjective) -> float:
        return objective.score(objective.loss(self.results, self.biomass), len(self.results))

    @property
    def scores(self) -> DetectorScores:
        matched = ConfusionCounts.total(result.matched for result in self.results)
        counted, detected = plot_counts(self.results)
        scores = DetectorScores(
            matched.f1,
            matched.precision,
            matched.recall,
            count_rmse=rmse(counted, detected),
            count_bias=bias(counted, detected),
            count_baseline_rmse=baseline_rmse(counted, self.folds),
        )
        if self.biomass:
            observed = observed_biomass(self.results)
            scores = scores._replace(
                biomass_rmse=rmse(observed, np.array(self.biomass)),
                biomass_baseline_rmse=baseline_rmse(observed, self.folds),
            )
        return DetectorScores(*(round(score, 4) for score in scores))


def plot_counts(results: Sequence[PlotResult]) -> tuple[np.ndarray, np.ndarray]:
    """The trees counted in each plot, and those detected."""
    return np.array([result.plot.count for result in results]), np.array([r.detected for r in results])


def count_correlation(results: Sequence[PlotResult]) -> float:
    """Pearson's r between detected and counted trees; -1 where either does not vary."""
    counted, detected = plot_counts(results)
    return float(np.corrcoef(detected, counted)[0, 1]) if np.ptp(counted) and np.ptp(detected) else -1.0


def observed_biomass(results: Sequence[PlotResult]) -> np.ndarray:
    """Each plot's measured t/ha."""
    return np.array([result.plot.biomass for result in results])


def fit_biomass(results: Sequence[PlotResult]) -> SumFit:
    """The height–density equation, in kg, that best fits the plots' biomass."""
    plot = np.repeat(np.arange(len(results)), [result.detected for result in results])
    hectares = np.array([result.plot.hectares for result in results])
    heights = np.concatenate([result.heights for result in results])
    return fit_height_density(heights, plot, hectares, _to_kg(results, observed_biomass(results)))


def _to_kg(results: Sequence[PlotResult], t_ha: Iterable[float]) -> np.ndarray:
    return np.array([value * (1000 * result.plot.hectares) for result, value in zip(results, t_ha)])
