"""What all methods in one training share: the plots, their folds, the objective and the user's options."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..detectors.choosing import DEFAULT_MIN_HEIGHT
from ..detectors.training_plots import TrainingPlot, TrainingSet
from ..io.source import Source
from .options import TrainingOptions
from .scoring import TrainingObjective


@dataclass(frozen=True)
class TrainingTask:
    """Each of `folds` is a mask of the plots that are held out together. A trial has only one."""

    training_set: TrainingSet
    folds: Sequence[np.ndarray]
    options: TrainingOptions

    @property
    def plots(self) -> Sequence[TrainingPlot]:
        return self.training_set.plots

    @property
    def source(self) -> Source:
        return self.training_set.source

    @property
    def objective(self) -> TrainingObjective:
        if self.training_set.has_trees:
            return TrainingObjective("trees")
        name = "counts" if np.isnan(self.plots[0].biomass) else "counts_and_biomass"
        return TrainingObjective(name, self.options.biomass_weight)

    @property
    def min_height(self) -> float:
        """Lower detections are dropped, in metres. It may be given as MIN_HEIGHT, in SETTINGS, or in both."""
        given = (self.options.min_height, self.options.fixed.get("min_height"))
        # A photo's seedlings have heights too, but ones estimated from their crowns.
        usual = DEFAULT_MIN_HEIGHT if self.training_set.has_heights else 0.0
        return max((height for height in given if height is not None), default=usual)

    @property
    def fold_of_plot(self) -> np.ndarray:
        """The number of each plot's fold, or -1 for one that is never held out."""
        return np.where(np.any(self.folds, axis=0), np.argmax(self.folds, axis=0), -1)

    def shuffled_plots(self) -> list[TrainingPlot]:
        """A random order that takes from each fold in turn, so that any first few plots are a fair sample."""
        shuffled = np.random.default_rng(self.options.seed).permutation(len(self.plots))
        folds, turn = self.fold_of_plot[shuffled], np.zeros(len(shuffled), int)
        for fold in np.unique(folds):
            turn[folds == fold] = np.arange(np.count_nonzero(folds == fold))
        return [self.plots[i] for i in shuffled[np.argsort(turn, kind="stable")]]
