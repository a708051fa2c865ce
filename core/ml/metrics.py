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

    true_positives: int = 0
    false_negatives: int = 0
    false_positives: int = 0

    @classmethod
    def total(cls, counts: Iterable[ConfusionCounts]) -> ConfusionCounts:
        return cls(*map(sum, zip(*counts)))

    @property
    def positives(self) -> int:
        return self.true_positives + self.false_negatives

    @property
    def precision(self) -> float:
        return _share(self.true_positives, self.true_positives + self.false_positives)

    @property
    def recall(self) -> float:
        return _share(self.true_positives, self.positives)

    @property
    def f1(self) -> float:
        return _share(
            2 * self.true_positives, 2 * self.true_positives + self.false_negatives + self.false_positives
        )

    @property
    def omission(self) -> float:
        return 1 - self.recall

    @property
    def commission(self) -> float:
        """The share of the detections that is false."""
        return 1 - self.precision

    @property
    def quality(self) -> float:
        return _share(self.true_positives, self.positives + self.false_positives)

    @property
    def accuracy_index(self) -> float:
        """Pouliot's index, in percent. It can be negative."""
        return 100 * _share(self.true_positives - self.false_positives, self.positives)


def _share(part: float, whole: float) -> float:
    return part / whole if whole else math.nan
