"""Fits a linear model or a random forest to numbers, or to classes numbered from 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Union

import numpy as np

from ..ml.forest import Forest
from ..ml.least_squares import stepwise, usable_columns
from ..ml.logistic import fit_logistic, sigmoid
from ..runtime.dependencies import require
from ..runtime.job import Job
from ..runtime.json_fields import JsonField

# Metrics repeat one another, so the slopes of the standardised ones are shrunk a little.
_RIDGE = 8.0
# AIC falls when an input whose chi-square is below this is dropped.
_AIC_PENALTY = 2.0
_ROWS_PER_INPUT = 8
_FOREST_TREES, _TREES_AT_A_TIME = 150, 15
_MAX_SAMPLES_PER_TREE = 2000


@dataclass(frozen=True)
class LinearEstimator:
    """One linear function for a number, or one for the log-odds of each class against the rest."""

    intercepts: np.ndarray
    slopes: np.ndarray

    def predict(self, x: np.ndarray) -> np.ndarray:
        sums = self.intercepts + x @ self.slopes
        if len(self.intercepts) == 1:
            return sums[:, 0]
        probabilities = np.maximum(sigmoid(sums), 1e-300)
        return probabilities / probabilities.sum(axis=1, keepdims=True)

    @classmethod
    def from_dict(cls, saved: JsonField, inputs: int, outputs: int) -> LinearEstimator:
        return cls(saved["intercepts"].array(outputs), saved["slopes"].array(inputs, outputs))


AttributeEstimator = Union[LinearEstimator, Forest]


def fit_linear(x: np.ndarray, y: np.ndarray, classes: int) -> tuple[LinearEstimator, np.ndarray]:
    """The fit, and the columns of `x` that it reads. With no `classes`, `y` is a number."""
    if classes == 2:
        intercept, slopes = _backward_logistic(x, y == 1)
        fits = [(-intercept, -slopes), (intercept, slopes)]
    elif classes:
        fits = [_backward_logistic(x, y == one) for one in range(classes)]
    else:
        line, slopes = stepwise(x, y, max_columns=max(len(y) // _ROWS_PER_INPUT, 1)), np.zeros(x.shape[1])
        slopes[line.columns] = line.slopes
        fits = [(line.intercept, slopes)]
    intercepts, matrix = np.array([fit[0] for fit in fits]), np.column_stack([fit[1] for fit in fits])
    # A model that found nothing of use still names one input, with a slope of 0.
    used = np.flatnonzero(matrix.any(axis=1)) if matrix.any() else np.zeros(1, int)
    return LinearEstimator(intercepts, matrix[used]), used


def fit_forest(x: np.ndarray, y: np.ndarray, classes: int, seed: int, job: Job) -> Forest:
    ensemble = require("sklearn.ensemble")
    kind = ensemble.RandomForestClassifier if classes else ensemble.RandomForestRegressor
    forest = kind(
        min_samples_leaf=3 if classes else 5,
        max_features="sqrt" if classes else 1 / 3,
        max_samples=min(len(y), _MAX_SAMPLES_PER_TREE),
        random_state=seed,
        warm_start=True,
    )
    # One row of no weight of each class keeps the outputs the same where a fold lacks a class.
    absent = np.setdiff1d(np.arange(classes), y)
    weights = np.append(np.ones(len(y)), np.zeros(len(absent)))
    x, y = np.vstack([x, np.repeat(x[:1], len(absent), axis=0)]), np.append(y, absent)
    for trees in range(_TREES_AT_A_TIME, _FOREST_TREES + 1, _TREES_AT_A_TIME):
        forest.set_params(n_estimators=trees).fit(x, y, weights)
        job.advance(trees / _FOREST_TREES)
    return Forest.from_sklearn(forest)


def _backward_logistic(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Drops the weakest column while AIC falls, by Lawless and Singhal's update instead of a refit."""
    kept, slopes = usable_columns(x), np.zeros(x.shape[1])
    spread = x[:, kept].std(axis=0)
    full = fit_logistic(x[:, kept], y, ridge=_RIDGE)
    probability = full.probability(x[:, kept])
    design = np.column_stack([np.ones(len(y)), (x[:, kept] - x[:, kept].mean(axis=0)) / spread])
    hessian = (design.T * (probability * (1 - probability))) @ design + np.diag([1e-9, *[_RIDGE] * len(kept)])
    covariance, beta = np.linalg.inv(hessian)[1:, 1:], full.slopes * spread
    while len(kept):
        wald = beta**2 / np.diag(covariance)
        weakest = wald.argmin()
        if wald[weakest] >= _AIC_PENALTY:
            break
        others, gain = np.arange(len(kept)) != weakest, covariance[weakest] / covariance[weakest, weakest]
        beta = (beta - gain * beta[weakest])[others]
        covariance = (covariance - np.outer(gain, covariance[weakest]))[others][:, others]
        kept = kept[others]
    final = fit_logistic(x[:, kept], y, ridge=_RIDGE)
    slopes[kept] = final.slopes
    return final.intercept, slopes
