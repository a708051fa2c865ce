"""Lowe's variable-kernel nearest-neighbour classifier, with its learned metric and feature elimination."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....runtime.jit import kernel
from ....runtime.json_fields import JsonField
from ..correlate.features import read_feature_names

_MAX_NEIGHBOURS, _MAX_SAMPLES = 100, 50_000

_WIDTH_NEIGHBOURS = 3
_START_WIDTH = 0.8
# In standard deviations; it matters only where samples coincide.
_MIN_WIDTH = 1e-3
# Lowe's stabiliser: a penalty on moving a weight, against overfitting.
_REGULARISATION = 0.5
_GRADIENT_STEPS = 12
_MIN_FEATURES = 2
_HELD_OUT_SHARE = 0.2
# The metric is learned on at most this many samples, since the work grows with their square.
_MAX_METRIC_SAMPLES = 2500
_BATCH_ROWS = 20_000


@dataclass(frozen=True)
class VariableKernelKNN:
    """`samples` has a column for each of `features`; `labels` run from 0 (wrong) to 1 (right).

    `weights` multiply the features as they are, and `width` scales the kernel.
    """

    features: tuple[str, ...]
    weights: np.ndarray
    width: float
    neighbours: int
    samples: np.ndarray
    labels: np.ndarray

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        """The probability that each row is a tree."""
        probabilities = [np.empty(0)]
        for start in range(0, len(table), _BATCH_ROWS):
            points = table[start : start + _BATCH_ROWS] * self.weights
            nearest, squares = _nearest(points, self.samples * self.weights, self.neighbours)
            probabilities.append(_vote(squares, self.labels[nearest], self.width)[0])
        return np.concatenate(probabilities)

    @property
    def importance(self) -> np.ndarray:
        """The weights of the features in units of their standard deviations."""
        return self.weights * self.samples.std(axis=0)

    def to_dict(self) -> dict[str, Any]:
        return {
            "features": self.features,
            "weights": self.weights,
            "width": self.width,
            "neighbours": self.neighbours,
            "examples": self.samples,
            "labels": self.labels,
        }

    @classmethod
    def from_dict(cls, saved: JsonField) -> VariableKernelKNN:
        features = read_feature_names(saved["features"])
        samples = saved["examples"].array(None, len(features), low=-1e6, high=1e6)
        if not 2 <= len(samples) <= _MAX_SAMPLES:
            saved["examples"].refuse(f"should hold 2 to {_MAX_SAMPLES} rows")
        return cls(
            features,
            saved["weights"].array(len(features), low=0, high=1e9),
            saved["width"].number(1e-3, 1e3),
            saved["neighbours"].integer(1, min(_MAX_NEIGHBOURS, len(samples))),
            samples,
            saved["labels"].array(len(samples), low=0, high=1),
        )


def fit_knn(
    features: Sequence[str],
    table: np.ndarray,
    labels: np.ndarray,
    groups: np.ndarray,
    neighbours: int,
    seed: int,
    check: Callable[[], None] = lambda: None,
) -> VariableKernelKNN:
    """Learns the metric, then drops the least important features for as long as the errors do not grow.

    Samples with the same number in `groups` are left out together, since they show the same tree.
    """
    table, labels = table.astype(float).round(5), labels.astype(float).round(3)
    std = np.maximum(table.std(axis=0), 1e-4)
    subset = np.random.default_rng(seed).permutation(len(labels))[:_MAX_METRIC_SAMPLES]
    held_out = np.arange(len(subset)) < _HELD_OUT_SHARE * len(subset)
    largest_group = np.unique(groups[subset][~held_out], return_counts=True)[1].max()
    neighbours = int(max(min(neighbours, np.count_nonzero(~held_out) - largest_group), 1))
    standardised = (table - table.mean(axis=0)) / std
    learner = _MetricLearner(standardised[subset], labels[subset], groups[subset], held_out, neighbours)

    columns: np.ndarray = np.arange(len(features))
    log_params = np.log(np.append(np.ones(len(features)), _START_WIDTH))
    for _ in range(3):
        check()
        log_params = learner.fit(columns, log_params)
    best = learner.errors(columns, log_params)
    step = max(len(columns) // 4, 1)
    while step and len(columns) > _MIN_FEATURES:
        check()
        # Many at a time while that does no harm, and then one by one.
        kept = np.sort(np.argsort(log_params[:-1], kind="stable")[min(step, len(columns) - _MIN_FEATURES) :])
        refitted = learner.fit(columns[kept], log_params[[*kept, -1]])
        errors = learner.errors(columns[kept], refitted)
        if all(map(_no_worse, errors, best)):
            columns, log_params = columns[kept], refitted
            best = errors if errors[0].sum() < best[0].sum() else best
        else:
            step //= 2
    weights, width = np.exp(log_params[:-1]) / std[columns], math.exp(log_params[-1])
    selected = tuple(features[i] for i in columns)
    return VariableKernelKNN(selected, weights, width, neighbours, table[:, columns], labels)


@dataclass(frozen=True)
class _MetricLearner:
    """Standardised samples. `log_params` are the logarithms of the weights of the `columns`, and then of the width."""

    points: np.ndarray
    labels: np.ndarray
    groups: np.ndarray
    held_out: np.ndarray
    neighbours: int

    def fit(self, columns: np.ndarray, log_params: np.ndarray) -> np.ndarray:
        """Conjugate gradients on the leave-one-out error, with each sample's neighbours fixed."""
        from scipy.optimize import minimize

        points, labels = self.points[~self.held_out][:, columns], self.labels[~self.held_out]
        scaled = points * np.exp(log_params[:-1])
        nearest, _ = _nearest(scaled, scaled, self.neighbours, self.groups[~self.held_out])
        differences = np.square(points[nearest] - points[:, None], dtype=np.float32)
        loss = functools.partial(leave_one_out_loss, differences, labels[nearest], labels, log_params)
        options = {"maxiter": _GRADIENT_STEPS, "gtol": 0.02}
        return np.clip(minimize(loss, log_params, jac=True, method="CG", options=options).x, -6, 6)

    def errors(self, columns: np.ndarray, log_params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The squared leave-one-out error of each sample, and 1 for each held-out one that is misclassified."""
        scaled = self.points[:, columns] * np.exp(log_params[:-1])
        nearest, squares = _nearest(scaled, scaled, self.neighbours, self.groups)
        probability = _vote(squares, self.labels[nearest], math.exp(log_params[-1]))[0]
        misclassified = (probability >= 0.5) != (self.labels >= 0.5)
        return (probability - self.labels) ** 2, misclassified[self.held_out].astype(float)


def _no_worse(errors: np.ndarray, before: np.ndarray) -> bool:
    """Whether the errors have grown by at most one standard error, as chance alone could make them."""
    growth = errors - before
    return bool(growth.mean() <= growth.std() / math.sqrt(len(growth)) + 1e-9)


def leave_one_out_loss(
    differences: np.ndarray, votes: np.ndarray, labels: np.ndarray, start: np.ndarray, log_params: np.ndarray
) -> tuple[float, np.ndarray]:
    """The loss and its gradient, given the squared differences (sample, neighbour, feature).

    `votes` are the labels of each sample's neighbours.
    """
    weights2, width = np.exp(2 * np.clip(log_params[:-1], -8, 8)), math.exp(np.clip(log_params[-1], -8, 8))
    squares = (differences @ weights2.astype(differences.dtype)).astype(float)
    probability, shares, kernel_width = _vote(squares, votes, width)
    residual = probability - labels
    # By the exponent of each neighbour's kernel, and from there by its squared distance and by the width.
    by_exponent = 2 * residual[:, None] * shares * (votes - probability[:, None])
    by_square = -by_exponent / (2 * kernel_width[:, None] ** 2)
    by_log_width = -2 * (by_square * squares).sum(axis=1) * (kernel_width > _MIN_WIDTH)
    closest = np.sqrt(squares[:, :_WIDTH_NEIGHBOURS]) + 1e-9
    by_square[:, :_WIDTH_NEIGHBOURS] += (by_log_width / closest.sum(axis=1))[:, None] / (2 * closest)
    by_pair = differences.reshape(-1, differences.shape[2])
    by_log_weight = 2 * weights2 * (by_square.astype(differences.dtype).ravel() @ by_pair)
    moved = log_params - start
    gradient = np.append(by_log_weight, by_log_width.sum()) + 2 * _REGULARISATION * moved
    return float(residual @ residual + _REGULARISATION * moved @ moved), gradient


def _vote(squares: np.ndarray, votes: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's probability, its neighbours' shares in that, and its kernel's width."""
    kernel_width = np.maximum(width * np.sqrt(squares[:, :_WIDTH_NEIGHBOURS]).mean(axis=1), _MIN_WIDTH)
    shares = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * kernel_width[:, None] ** 2))
    shares /= shares.sum(axis=1, keepdims=True)
    return (shares * votes).sum(axis=1), shares, kernel_width


def _nearest(
    points: np.ndarray, samples: np.ndarray, count: int, groups: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each point's nearest samples, nearest first, and their squared distances.

    With `groups`, the points are the samples themselves, and none is a neighbour within its own group.
    """
    columns = np.ascontiguousarray(samples.T, np.float32)
    groups = np.empty(0, np.int64) if groups is None else groups.astype(np.int64)
    return _scan(np.ascontiguousarray(points, np.float32), columns, int(count), groups)


@kernel
def _scan(
    points: np.ndarray, columns: np.ndarray, count: int, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A brute-force search, which in ten dimensions or more is faster than a k-d tree."""
    nearest, min_squares = np.zeros((len(points), count), np.int64), np.zeros((len(points), count))
    squares = np.zeros(columns.shape[1], np.float32)
    for i in range(len(points)):
        for j in range(len(squares)):
            squares[j] = 0
        for feature in range(len(columns)):
            value, column = points[i, feature], columns[feature]
            for j in range(len(squares)):
                squares[j] += (column[j] - value) * (column[j] - value)
        filled, bound = 0, np.float32(np.inf)
        for j in range(len(squares)):
            if squares[j] < bound and not (len(groups) and groups[j] == groups[i]):
                place = min(filled, count - 1)
                while place and min_squares[i, place - 1] > squares[j]:
                    nearest[i, place] = nearest[i, place - 1]
                    min_squares[i, place] = min_squares[i, place - 1]
                    place -= 1
                nearest[i, place], min_squares[i, place], filled = j, squares[j], filled + 1
                if filled >= count:
                    bound = np.float32(min_squares[i, count - 1])
    return nearest, min_squares
