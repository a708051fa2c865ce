"""What training minimises, and the scores that it reports."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..allometry.plot_sums import SumFit, fit_height_density, height_density_biomass
from ..data.trees import Trees
from ..detectors.training_plots import TrainingPlot
from ..ml.metrics import ConfusionCounts


class Outcome(NamedTuple):
    """What a detector found in one plot: the heights of the trees inside it, and how they paired."""

    example: TrainingPlot
    heights: np.ndarray
    tally: ConfusionCounts

    @classmethod
    def of(cls, example: TrainingPlot, found: Trees, inside: np.ndarray | None = None) -> Outcome:
        inside = example.outline.contains(0, found.x, found.y) if inside is None else inside
        tally = example.reference.match(found, inside).counts if example.reference else ConfusionCounts()
        return cls(example, found.height[inside], tally)

    @property
    def detected(self) -> int:
        return len(self.heights)

    def biomass(self, coefficients: np.ndarray) -> float:
        """The plot's t/ha by the height and density equation."""
        density = np.full(self.detected, self.detected / self.example.hectares)
        return float(height_density_biomass(coefficients, self.heights, density).sum()) / _kg_per_t_ha(
            self.example
        )


@dataclass(frozen=True)
class Objective:
    """`name` is `trees` (100 × (1 − F1)), `counts` (the sum of squared errors) or `counts_and_biomass`."""

    name: str
    biomass_weight: float = 0.5

    @classmethod
    def suiting(cls, examples: Sequence[TrainingPlot], biomass_weight: float = 0.5) -> Objective:
        for_counts = "counts" if math.isnan(examples[0].biomass) else "counts_and_biomass"
        return cls("trees" if examples[0].reference else for_counts, biomass_weight)

    def loss(self, outcomes: Sequence[Outcome]) -> float:
        if self.name == "trees":
            f1 = ConfusionCounts.total(outcome.tally for outcome in outcomes).f1
            return 0.0 if math.isnan(f1) else 100 * (1 - f1)
        kg = fit_biomass(outcomes).totals if self.name == "counts_and_biomass" else None
        return self.totals_loss(outcomes, kg)

    def totals_loss(self, outcomes: Sequence[Outcome], predicted_kg: np.ndarray | None) -> float:
        """Squared errors in trees, to which those of biomass are scaled by the ratio of the two ranges."""
        loss = sum((outcome.detected - outcome.example.count) ** 2 for outcome in outcomes)
        if predicted_kg is None:
            return loss
        kg = observed_kg(outcomes)
        count_range = np.ptp([outcome.example.count for outcome in outcomes])
        kg_per_tree = (np.ptp(kg) or kg.max() or 1.0) / (count_range or 1.0)
        return loss + self.biomass_weight * float(np.square((kg - predicted_kg) / kg_per_tree).sum())

    @property
    def figure_name(self) -> str:
        return {"trees": "F1", "counts": "count RMSE"}.get(self.name, "joint RMSE")

    def figure(self, loss: float, plots: int) -> float:
        """A loss on some plots in the terms of `figure_name`."""
        return 1 - loss / 100 if self.name == "trees" else math.sqrt(loss / plots)

    def fault(self, figure: float) -> float:
        """A figure turned so that less is better."""
        return 1 - figure if self.name == "trees" else figure


def fit_biomass(outcomes: Sequence[Outcome]) -> SumFit:
    """The height and density equation that best fits the plots' biomass."""
    plot = np.repeat(np.arange(len(outcomes)), [outcome.detected for outcome in outcomes])
    hectares = np.array([outcome.example.hectares for outcome in outcomes])
    heights = np.concatenate([outcome.heights for outcome in outcomes])
    return fit_height_density(heights, plot, hectares, observed_kg(outcomes))


def observed_kg(outcomes: Sequence[Outcome]) -> np.ndarray:
    return plot_kg(outcomes, [outcome.example.biomass for outcome in outcomes])


def plot_kg(outcomes: Sequence[Outcome], t_ha: Sequence[float]) -> np.ndarray:
    return np.array([value * _kg_per_t_ha(outcome.example) for outcome, value in zip(outcomes, t_ha)])


def _kg_per_t_ha(example: TrainingPlot) -> float:
    return 1000 * example.hectares
