"""Logistic regression by Newton's method, with no need of scikit-learn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_MAX_STEPS = 100
_MAX_HALVINGS = 30
_TOLERANCE = 1e-10


def sigmoid(logit: np.ndarray) -> np.ndarray:
    """1 / (1 + exp(−logit)), in a form that cannot overflow. Single precision stays single."""
    return 0.5 + 0.5 * np.tanh(logit / 2)


class Logistic(NamedTuple):
    """P(true | x) = 1 / (1 + exp(−intercept − x · slopes))."""

    intercept: float
    slopes: np.ndarray

    def probability(self, x: np.ndarray) -> np.ndarray:
        return sigmoid(self.intercept + _as_rows(x) @ self.slopes)


def fit_logistic(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None, ridge: float = 1e-3
) -> Logistic:
    """Fits true-or-false `y` to finite `x`, which holds one row, or one number, for each sample.

    `ridge` penalises the slopes of the standardised features, which keeps the answer finite where the
    classes separate or features repeat.
    """
    x, y = _as_rows(x), np.asarray(y, float)
    weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    mean = np.average(x, axis=0, weights=weights)
    scale = np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))
    scale[scale <= 1e-12 * abs(mean)] = np.inf
    design = np.column_stack([np.ones(len(y)), (x - mean) / scale])
    penalty = np.array([1e-9, *[max(ridge, 1e-9)] * x.shape[1]])

    def likelihood(beta: np.ndarray) -> float:
        logit = design @ beta
        return float(weights @ (y * logit - np.logaddexp(0, logit)))

    beta = np.zeros(len(penalty))
    best = likelihood(beta)
    for _ in range(_MAX_STEPS):
        probability = sigmoid(design @ beta)
        gradient = design.T @ (weights * (y - probability)) - penalty * beta
        hessian = (design.T * (weights * probability * (1 - probability))) @ design + np.diag(penalty)
        step = np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        if gradient @ step < _TOLERANCE * (1 + abs(best)):
            break
        for _ in range(_MAX_HALVINGS):
            reached = likelihood(beta + step) - penalty @ (beta + step) ** 2 / 2
            if reached >= best:
                break
            step /= 2
        beta, best = beta + step, reached
    slopes = beta[1:] / scale
    return Logistic(float(beta[0] - mean @ slopes), slopes)


def _as_rows(x: np.ndarray) -> np.ndarray:
    x = np.asarray(x, float)
    return x[:, None] if x.ndim == 1 else x
