"""What a detector found in plots that it had not seen, and the scores that follow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.trees import Trees
from ..detectors.model import DetectorScores
from ..ml.metrics import ConfusionCounts
from .objectives import Objective, Outcome, plot_kg


@dataclass(frozen=True)
class Validation:
    """One entry for each held-out plot. `biomass` is the predicted t/ha, where that was trained too."""

    found: Sequence[Trees]
    outcomes: Sequence[Outcome]
    folds: np.ndarray
    biomass: Sequence[float] = ()

    def figure(self, objective: Objective) -> float:
        if objective.name == "counts_and_biomass":
            loss = objective.totals_loss(self.outcomes, plot_kg(self.outcomes, self.biomass))
        else:
            loss = objective.loss(self.outcomes)
        return objective.figure(loss, len(self.outcomes))

    @property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The true and the detected trees of each plot."""
        return np.array([o.example.count for o in self.outcomes]), np.array(
            [o.detected for o in self.outcomes]
        )

    @property
    def scores(self) -> DetectorScores:
        (true, detected), tally = (
            self.counts,
            ConfusionCounts.total(outcome.tally for outcome in self.outcomes),
        )
        figures = [tally.f1, tally.precision, tally.recall]
        figures += [_rmse(detected - true), float(np.mean(detected - true)), self._guess_rmse(true)]
        if len(self.biomass):
            weighed = np.array([outcome.example.biomass for outcome in self.outcomes])
            figures += [_rmse(self.biomass - weighed), self._guess_rmse(weighed)]
        return DetectorScores(*(round(figure, 4) for figure in figures))

    def _guess_rmse(self, totals: np.ndarray) -> float:
        return _rmse(totals - [totals[self.folds != fold].mean() for fold in self.folds])


def _rmse(errors: np.ndarray) -> float:
    return math.sqrt(np.square(errors).mean())
