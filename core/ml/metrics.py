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


def mae(observed: np.ndarray, estimated: np.ndarray) -> float:
    return float(np.mean(np.abs(estimated - observed)))


def r2(observed: np.ndarray, estimated: np.ndarray) -> float:
    """The share of the variance that is explained, about the 1:1 line. It can be negative."""
    return float(1 - np.mean(np.square(estimated - observed)) / observed.var())


def equivalence_margin(observed: np.ndarray, estimated: np.ndarray) -> float:
    """The smallest margin within which two one-sided paired t-tests at 5% put the bias."""
    from scipy.special import stdtrit

    standard_error = np.std(estimated - observed, ddof=1) / np.sqrt(len(observed))
    return float(abs(bias(observed, estimated)) + stdtrit(len(observed) - 1, 0.95) * standard_error)


def baseline_rmse(observed: np.ndarray, fold_of_row: np.ndarray | None = None) -> float:
    """The RMSE of estimating each row by the mean of the other folds or, with no folds, of the other rows."""
    if fold_of_row is None:
        return rmse(observed, (observed.sum() - observed) / (len(observed) - 1))
    return rmse(observed, np.array([observed[fold_of_row != fold].mean() for fold in fold_of_row]))


def confusion_matrix(observed: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """Counts with a row for each observed class and a column for each predicted one. Classes count from 0."""
    return np.bincount(observed * classes + predicted, minlength=classes**2).reshape(classes, classes)


def accuracy(confusion: np.ndarray) -> float:
    return float(np.trace(confusion) / confusion.sum())


def balanced_accuracy(confusion: np.ndarray) -> float:
    """The mean of the classes' recalls."""
    return float(np.mean(np.diag(confusion) / confusion.sum(axis=1)))


def balanced_brier_score(observed: np.ndarray, probabilities: np.ndarray) -> float:
    """The mean squared error of (row, class) probabilities, in which every class counts alike."""
    squares = np.square(probabilities - np.eye(probabilities.shape[1])[observed]).sum(axis=1)
    return float(np.average(squares, weights=1 / np.bincount(observed)[observed]))


class ConfusionCounts(NamedTuple):
    """Hits, misses and false detections. A score that has nothing to divide by is NaN."""

    true_positives: int = 0
    false_negatives: int = 0
    false_positives: int = 0

    @classmethod
    def total(cls, counts: Iterable[ConfusionCounts]) -> ConfusionCounts:
        return cls(*map(sum, zip(*counts)))

    @property
    def positives(self) -> int:
        """How many there were to find."""
        return self.true_positives + self.false_negatives

    @property
    def precision(self) -> float:
        return _share(self.true_positives, self.true_positives + self.false_positives)

    @property
    def recall(self) -> float:
        return _share(self.true_positives, self.positives)

    @property
    def f1(self) -> float:
        hits, misses, false = self
        return _share(2 * hits, 2 * hits + misses + false)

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
