"""Lowe's variable-kernel nearest-neighbour classifier, with its learned metric and feature elimination."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...runtime.jit import kernel
from ...runtime.json_fields import JsonField
from .features import MEANINGS

MOST_NEIGHBOURS, MOST_EXAMPLES = 100, 50_000

_WIDTH_NEIGHBOURS = 3
_START_WIDTH = 0.8
# In standard deviations; it matters only where examples coincide.
_LEAST_WIDTH = 1e-3
# Lowe's stabiliser: the price of moving a weight, which keeps a few examples from being fitted to the letter.
_STABILITY = 0.5
_GRADIENT_STEPS = 12
_LEAST_FEATURES = 2
_HELD_OUT_SHARE = 0.2
# The metric is learned on at most this many examples, since the work grows with their square.
_METRIC_EXAMPLES = 2500
_QUERIES_AT_ONCE = 20_000


@dataclass(frozen=True)
class Classifier:
    """`examples` has a column for each of `features`; `labels` run from 0 (wrong) to 1 (right).

    `weights` multiply the features as they are, and `width` scales the kernel.
    """

    features: tuple[str, ...]
    weights: np.ndarray
    width: float
    neighbours: int
    examples: np.ndarray
    labels: np.ndarray

    def probability(self, table: np.ndarray) -> np.ndarray:
        """The chance that each row is right."""
        chances = [np.empty(0)]
        for start in range(0, len(table), _QUERIES_AT_ONCE):
            points = table[start : start + _QUERIES_AT_ONCE] * self.weights
            nearest, squares = _nearest(points, self.examples * self.weights, self.neighbours)
            chances.append(_vote(squares, self.labels[nearest], self.width)[0])
        return np.concatenate(chances)

    @property
    def importance(self) -> np.ndarray:
        """The weights of the features in units of their standard deviations."""
        return self.weights * self.examples.std(axis=0)

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, entry: JsonField) -> Classifier:
        features = tuple(name.text(MEANINGS) for name in entry["features"].items(1, len(MEANINGS)))
        examples = entry["examples"].array(None, len(features), low=-1e6, high=1e6)
        if not 2 <= len(examples) <= MOST_EXAMPLES:
            entry["examples"].refuse(f"should hold 2 to {MOST_EXAMPLES} rows")
        return cls(
            features,
            entry["weights"].array(len(features), low=0, high=1e9),
            entry["width"].number(1e-3, 1e3),
            entry["neighbours"].integer(1, min(MOST_NEIGHBOURS, len(examples))),
            examples,
            entry["labels"].array(len(examples), low=0, high=1),
        )


def fit_classifier(
    names: Sequence[str],
    table: np.ndarray,
    labels: np.ndarray,
    sites: np.ndarray,
    neighbours: int,
    seed: int,
    check: Callable[[], None] = lambda: None,
) -> Classifier:
    """Learns the metric, then drops the lightest features for as long as the errors do not grow.

    Examples with the same number in `sites` are left out together, since they show the same tree.
    """
    table, labels = table.astype(float).round(5), labels.astype(float).round(3)
    spread = np.maximum(table.std(axis=0), 1e-4)
    some = np.random.default_rng(seed).permutation(len(labels))[:_METRIC_EXAMPLES]
    held = np.arange(len(some)) < _HELD_OUT_SHARE * len(some)
    others = np.count_nonzero(~held) - np.unique(sites[some][~held], return_counts=True)[1].max()
    neighbours = int(max(min(neighbours, others), 1))
    lesson = _Lesson(
        ((table - table.mean(axis=0)) / spread)[some], labels[some], sites[some], held, neighbours
    )

    columns = np.arange(len(names))
    metric = np.log(np.append(np.ones(len(names)), _START_WIDTH))
    for _ in range(3):
        check()
        metric = lesson.improved(columns, metric)
    best = lesson.judged(columns, metric)
    step = max(len(columns) // 4, 1)
    while step and len(columns) > _LEAST_FEATURES:
        check()
        # Many at a time while that does no harm, and then one by one.
        kept = np.sort(np.argsort(metric[:-1], kind="stable")[min(step, len(columns) - _LEAST_FEATURES) :])
        refitted = lesson.improved(columns[kept], metric[[*kept, -1]])
        errors = lesson.judged(columns[kept], refitted)
        if all(map(_no_worse, errors, best)):
            columns, metric = columns[kept], refitted
            best = errors if errors[0].sum() < best[0].sum() else best
        else:
            step //= 2
    weights, width = np.exp(metric[:-1]) / spread[columns], math.exp(metric[-1])
    return Classifier(tuple(names[i] for i in columns), weights, width, neighbours, table[:, columns], labels)


@dataclass(frozen=True)
class _Lesson:
    """Standardised examples, of which some are `held` out. A metric is the logarithms of the weights and the width."""

    points: np.ndarray
    labels: np.ndarray
    sites: np.ndarray
    held: np.ndarray
    neighbours: int

    def improved(self, columns: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Conjugate gradients on the leave-one-out error, with each example's neighbours fixed."""
        from scipy.optimize import minimize

        points, labels = self.points[~self.held][:, columns], self.labels[~self.held]
        scaled = points * np.exp(metric[:-1])
        nearest, _ = _nearest(scaled, scaled, self.neighbours, self.sites[~self.held])
        gaps = np.square(points[nearest] - points[:, None], dtype=np.float32)
        loss = functools.partial(leave_one_out_loss, gaps, labels[nearest], labels, metric)
        found = minimize(
            loss, metric, jac=True, method="CG", options={"maxiter": _GRADIENT_STEPS, "gtol": 0.02}
        )
        return np.clip(found.x, -6, 6)

    def judged(self, columns: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The squared leave-one-out error of each example, and 1 for each held-out one that is misjudged."""
        scaled = self.points[:, columns] * np.exp(metric[:-1])
        nearest, squares = _nearest(scaled, scaled, self.neighbours, self.sites)
        chance = _vote(squares, self.labels[nearest], math.exp(metric[-1]))[0]
        misjudged = (chance >= 0.5) != (self.labels >= 0.5)
        return (chance - self.labels) ** 2, misjudged[self.held].astype(float)


def _no_worse(errors: np.ndarray, before: np.ndarray) -> bool:
    """Whether the errors have grown by at most one standard error, as chance alone could make them."""
    growth = errors - before
    return bool(growth.mean() <= growth.std() / math.sqrt(len(growth)) + 1e-9)


def leave_one_out_loss(
    gaps: np.ndarray, votes: np.ndarray, labels: np.ndarray, start: np.ndarray, metric: np.ndarray
) -> tuple[float, np.ndarray]:
    """The loss and its gradient, given the squared differences (example, neighbour, feature)."""
    weights2, width = np.exp(2 * np.clip(metric[:-1], -8, 8)), math.exp(np.clip(metric[-1], -8, 8))
    squares = (gaps @ weights2.astype(gaps.dtype)).astype(float)
    chance, shares, kernel_width = _vote(squares, votes, width)
    miss = chance - labels
    # By the exponent of each neighbour's kernel, and from there by its squared distance and by the width.
    by_exponent = 2 * miss[:, None] * shares * (votes - chance[:, None])
    by_square = -by_exponent / (2 * kernel_width[:, None] ** 2)
    by_log_width = -2 * (by_square * squares).sum(axis=1) * (kernel_width > _LEAST_WIDTH)
    closest = np.sqrt(squares[:, :_WIDTH_NEIGHBOURS]) + 1e-9
    by_square[:, :_WIDTH_NEIGHBOURS] += (by_log_width / closest.sum(axis=1))[:, None] / (2 * closest)
    by_log_weight = 2 * weights2 * (by_square.astype(gaps.dtype).ravel() @ gaps.reshape(-1, gaps.shape[2]))
    moved = metric - start
    gradient = np.append(by_log_weight, by_log_width.sum()) + 2 * _STABILITY * moved
    return float(miss @ miss + _STABILITY * moved @ moved), gradient


def _vote(squares: np.ndarray, votes: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's probability, its neighbours' shares in that, and its kernel's width."""
    kernel_width = np.maximum(width * np.sqrt(squares[:, :_WIDTH_NEIGHBOURS]).mean(axis=1), _LEAST_WIDTH)
    shares = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * kernel_width[:, None] ** 2))
    shares /= shares.sum(axis=1, keepdims=True)
    return (shares * votes).sum(axis=1), shares, kernel_width


def _nearest(
    points: np.ndarray, examples: np.ndarray, count: int, sites: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each point's nearest examples, nearest first, and their squared distances.

    With `sites`, the points are the examples themselves, and none is a neighbour within its own site.
    """
    columns = np.ascontiguousarray(examples.T, np.float32)
    sites = np.empty(0, np.int64) if sites is None else sites.astype(np.int64)
    return _scan(np.ascontiguousarray(points, np.float32), columns, int(count), sites)


@kernel
def _scan(
    points: np.ndarray, columns: np.ndarray, count: int, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Measures the way to every example, which in ten dimensions or more is faster than a k-d tree."""
    nearest, least = np.zeros((len(points), count), np.int64), np.zeros((len(points), count))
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
            if squares[j] < bound and not (len(sites) and sites[j] == sites[i]):
                place = min(filled, count - 1)
                while place and least[i, place - 1] > squares[j]:
                    nearest[i, place], least[i, place] = nearest[i, place - 1], least[i, place - 1]
                    place -= 1
                nearest[i, place], least[i, place], filled = j, squares[j], filled + 1
                if filled >= count:
                    bound = np.float32(least[i, count - 1])
    return nearest, least
