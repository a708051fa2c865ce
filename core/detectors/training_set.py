"""What training hands to a method that fits itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..io.source import Source
from ..runtime.job import DEFAULT_SEED
from .training_plots import TrainingPlot


@dataclass(frozen=True)
class TrainingSet:
    """The examples to learn from. Each of `folds` is a mask of the examples held out in turn.

    A `trial` only decides whether the method deserves a full run: it has few examples and one fold,
    nothing but the detections on that fold is used, and it should take about a tenth of the work.
    """

    examples: Sequence[TrainingPlot]
    folds: Sequence[np.ndarray] = ()
    seed: int = DEFAULT_SEED
    trial: bool = False

    @property
    def source(self) -> Source:
        return self.examples[0].source

    @property
    def has_trees(self) -> bool:
        return self.examples[0].reference is not None

    def without(self, fold: np.ndarray) -> TrainingSet:
        """The study of the examples that a fold leaves to learn from. It has no folds of its own."""
        return replace(self, examples=[e for e, out in zip(self.examples, fold) if not out], folds=())
