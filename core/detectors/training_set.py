"""What training hands to a method that fits itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..io.source import Source
from ..ml.validation import grouped_folds
from ..runtime.job import DEFAULT_SEED
from .training_plots import TrainingPlot


@dataclass(frozen=True)
class TrainingSet:
    """The plots to learn from, and the names of the settings that the user has `fixed`.

    `purpose` lets a slow method save work. Only a `final` fit becomes the model. A `validation` fit is
    scored on other plots, so it must not do better than a final one would. A `trial` only decides whether
    the method deserves validation, and should take about a tenth of the work.
    """

    plots: Sequence[TrainingPlot]
    seed: int = DEFAULT_SEED
    fixed: frozenset[str] = frozenset()
    purpose: Literal["trial", "validation", "final"] = "final"

    @property
    def source(self) -> Source:
        return self.plots[0].source

    @property
    def has_trees(self) -> bool:
        return self.plots[0].reference is not None

    @property
    def has_heights(self) -> bool:
        return self.source.kind == "chm" or self.source.chm is not None

    @property
    def groups(self) -> np.ndarray:
        return np.array([plot.group for plot in self.plots])

    def take(self, mask: np.ndarray) -> TrainingSet:
        return replace(self, plots=[plot for plot, kept in zip(self.plots, mask) if kept])

    def tuning_splits(self, max_splits: int) -> list[np.ndarray]:
        """Masks of plots to set aside in turn, for a method that tunes a threshold on plots it was not fitted to.

        Groups stay together if there are several. A single plot cannot be split, and gives none.
        """
        if len(self.plots) < 2:
            return []
        groups = self.groups if np.ptp(self.groups) else np.arange(len(self.plots))
        return grouped_folds(groups, max_splits, self.seed)
