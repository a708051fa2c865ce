"""Chooses a method by grouped cross-validation, and fits it to all paired trees."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..ml import metrics
from ..ml.validation import cross_validate, grouped_folds
from ..runtime.dependencies import require
from ..runtime.errors import CrownwiseError
from ..runtime.job import DEFAULT_SEED, Job
from .estimators import AttributeEstimator, fit_forest, fit_linear
from .model import AttributeModel, InputColumn, ModelInputs, eligible_columns
from .pairs import PairedTrees

_FOLDS = 5
_MAX_CLASS_WEIGHT = 6.0
_MAX_PERMUTED_ROWS = 1000
# Under this gain over the baseline, a model is of no use.
_MIN_SKILL = 0.1


@dataclass(frozen=True)
class ValidatedMethod:
    """One method's model for each fold, and their predictions for the trees that they had not seen."""

    models: list[AttributeModel]
    held_out: np.ndarray
    scores: dict[str, float]

    @property
    def loss(self) -> float:
        if "rmse" in self.scores:
            return self.scores["rmse"]
        return 1 - (self.scores["balanced_accuracy"] + self.scores["accuracy"]) / 2


@dataclass(frozen=True)
class AttributeTraining:
    """`methods` start with the chosen one. `importance` is the error's rise when a column is shuffled."""

    model: AttributeModel
    pairs: PairedTrees
    methods: list[ValidatedMethod]
    importance: dict[InputColumn, float]


def train_attribute(
    pairs: PairedTrees, job: Job, method: str = "auto", balance: bool = True, seed: int = DEFAULT_SEED
) -> AttributeTraining:
    """`method` is `linear`, `forest` or `auto`. With `balance`, a rare class counts as much as a common one."""
    if not balance and not pairs.classes:
        job.warn("A model of a number has no use for BALANCE.")
    folds = grouped_folds(pairs.groups, _FOLDS, seed)
    methods = []
    for name in _available_methods(job) if method == "auto" else [method]:
        validation = cross_validate(
            partial(_fit, pairs, name, balance, seed),
            lambda model, rows: _predict(model, pairs.columns, pairs.matrix[rows]),
            folds,
            job.part(0, 0.05) if name == "linear" else job.part(0.05, 0.75),
        )
        held_out = np.array(validation.held_out)
        methods.append(ValidatedMethod(validation.models, held_out, _scores(pairs, held_out)))
    methods.sort(key=lambda validated: validated.loss)
    best = methods[0]
    model = _fit(pairs, best.models[0].method, balance, seed, np.ones(len(pairs), bool), job.part(0.75, 0.9))
    _log_result(pairs, best, job)
    importance = _permutation_importance(pairs, best, folds, seed, job.part(0.9, 1))
    scores = {**best.scores, "trees": len(pairs)}
    return AttributeTraining(replace(model, scores=scores), pairs, methods, importance)


def _fit(
    pairs: PairedTrees, method: str, balance: bool, seed: int, rows: np.ndarray, job: Job
) -> AttributeModel:
    """A model of some rows. They alone choose its inputs, and how those are imputed, clipped and scaled."""
    matrix, y, classes = pairs.matrix[rows], pairs.observed[rows], len(pairs.classes)
    eligible = eligible_columns(pairs.columns, matrix)
    inputs = ModelInputs.from_matrix(pairs.columns, matrix)
    # A fold in which every column is mostly NULL still needs something to read.
    if len(eligible):
        inputs, matrix = inputs.take(eligible), matrix.take(eligible, axis=1)
    estimator: AttributeEstimator
    if method == "linear":
        estimator, used = fit_linear(inputs.transform(matrix), y, classes)
        inputs = inputs.take(used)
    else:
        estimator = fit_forest(inputs.transform(matrix), y, classes, seed, job)
    weights = _class_weights(y, classes) if balance and classes else np.ones(classes)
    return AttributeModel(pairs.target, inputs, estimator, pairs.classes, weights, _limits(y))


def _predict(model: AttributeModel, columns: list[InputColumn], matrix: np.ndarray) -> np.ndarray:
    return model.predict(matrix[:, [columns.index(column) for column in model.inputs.columns]])


def _scores(pairs: PairedTrees, held_out: np.ndarray) -> dict[str, float]:
    if pairs.classes:
        confusion = metrics.confusion_matrix(pairs.observed, held_out.argmax(axis=1), len(pairs.classes))
        return {
            "balanced_accuracy": metrics.balanced_accuracy(confusion),
            "accuracy": metrics.accuracy(confusion),
        }
    return {
        "rmse": metrics.rmse(pairs.observed, held_out),
        "bias": metrics.bias(pairs.observed, held_out),
        "r2": metrics.r2(pairs.observed, held_out),
        "equivalence": metrics.equivalence_margin(pairs.observed, held_out),
    }


def _permutation_importance(
    pairs: PairedTrees, validated: ValidatedMethod, folds: list[np.ndarray], seed: int, job: Job
) -> dict[InputColumn, float]:
    """By what share the held-out error grows when each column is shuffled among the trees."""
    rng = np.random.default_rng(seed)
    sample = rng.permutation(len(pairs)) < _MAX_PERMUTED_ROWS

    def error(predicted: np.ndarray) -> float:
        if pairs.classes:
            return math.sqrt(metrics.balanced_brier_score(pairs.observed[sample], predicted[sample]))
        return metrics.rmse(pairs.observed[sample], predicted[sample])

    before, importance = max(error(validated.held_out), 1e-12), {}
    for index in eligible_columns(pairs.columns, pairs.matrix):
        column, shuffled, predicted = pairs.columns[index], pairs.matrix.copy(), validated.held_out.copy()
        shuffled[:, index] = rng.permutation(pairs.matrix[:, index])
        for fold, model in zip(folds, validated.models):
            if column in model.inputs.columns:
                predicted[fold & sample] = _predict(model, pairs.columns, shuffled[fold & sample])
        importance[column] = error(predicted) / before - 1
        job.advance((index + 1) / len(pairs.columns))
    return importance


def _class_weights(y: np.ndarray, classes: int) -> np.ndarray:
    """Moves the cut-offs to where classes are found equally often, but stops a very rare one flooding the rest."""
    counts = np.bincount(y, minlength=classes)
    return np.minimum(counts.max() / np.maximum(counts, 1), _MAX_CLASS_WEIGHT)


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Half the range beyond each end, but a quantity that is never negative stays so."""
    low, high = float(values.min()), float(values.max())
    reach = (high - low) / 2
    return max(low - reach, low / 2) if low >= 0 else low - reach, high + reach


def _available_methods(job: Job) -> list[str]:
    try:
        require("sklearn.ensemble")
    except CrownwiseError as error:
        job.info(f"No random forest is tried. {error}")
        return ["linear"]
    return ["linear", "forest"]


def _log_result(pairs: PairedTrees, best: ValidatedMethod, job: Job) -> None:
    scores, classes = best.scores, len(pairs.classes)
    if classes:
        result = f"a balanced accuracy of {scores['balanced_accuracy']:.2f}"
        skill = (classes * scores["balanced_accuracy"] - 1) / (classes - 1)
    else:
        result, skill = f"an RMSE of {scores['rmse']:.3g}", scores["r2"]
    job.info(
        f"The model is {best.models[0].title}, with {result} "
        f"on {len(pairs):,} trees held out in {pairs.grouping}."
    )
    if skill < _MIN_SKILL:
        job.warn(
            f"The model predicts {pairs.target} hardly better than a guess. Do not rely on it; "
            "check that stems and crowns line up, or add stems."
        )
