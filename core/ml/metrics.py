"""Error metrics: how far estimates lie from observations, and how many detections are right."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


def rmse(observed: np.ndarray, estimated: np.ndarray) -> float:
    return math.sqrt(np.mean(np.square(estimated - observed)))


def bias(observed: np.ndarray, estimated: np.ndarray) -> float:
    """Above 0 where the estimates are too high."""
    return float(np.mean(estimated - observed))


def baseline_rmse(observed: np.ndarray, fold_of_row: np.ndarray | None = None) -> float:
    """The RMSE of estimating each row by the mean of the other folds or, with no folds, of the other rows."""
    if fold_of_row is None:
        return rmse(observed, (observed.sum() - observed) / (len(observed) - 1))
    return rmse(observed, np.array([observed[fold_of_row != fold].mean() for fold in fold_of_row]))


class ConfusionCounts(NamedTuple):
    """A score that has nothing to divide by is NaN."""

    hits: int = 0
    misses: int = 0
    false: int = 0

    @classmethod
    def total(cls, tallies: Iterable[ConfusionCounts]) -> ConfusionCounts:
        return cls(*map(sum, zip(*tallies)))

    @property
    def references(self) -> int:
        return self.hits + self.misses

    @property
    def precision(self) -> float:
        return _share(self.hits, self.hits + self.false)

    @property
    def recall(self) -> float:
        return _share(self.hits, self.references)

    @property
    def f1(self) -> float:
        return _share(2 * self.hits, 2 * self.hits + self.misses + self.false)

    @property
    def omission(self) -> float:
        return 1 - self.recall

    @property
    def commission(self) -> float:
        """The share of the detections that is false."""
        return 1 - self.precision

    @property
    def quality(self) -> float:
        return _share(self.hits, self.references + self.false)

    @property
    def accuracy_index(self) -> float:
        """Pouliot's index, in percent. It can be negative."""
        return 100 * _share(self.hits - self.false, self.references)


def _share(part: float, whole: float) -> float:
    return part / whole if whole else math.nan
