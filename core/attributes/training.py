"""Chooses a kind of model by grouped cross-validation, and fits it to all examples."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..ml.validation import grouped_folds
from ..runtime.dependencies import require
from ..runtime.errors import CrownwiseError
from ..runtime.job import DEFAULT_SEED, Job
from .examples import Examples
from .inputs import Inputs
from .learners import Predictor, fit_forest, fit_linear
from .model import AttributeModel
from .scores import class_scores, loss, number_scores

_FOLDS = 5
_MOST_CLASS_WEIGHT = 6.0
_MOST_SHUFFLED_ROWS = 1000
# Under this gain over guessing, a model is of no use.
_LEAST_SKILL = 0.1


@dataclass(frozen=True)
class Trial:
    """One method's predictions for examples that it had not seen."""

    method: str
    held_out: np.ndarray
    scores: dict[str, float]
    # For each fold: the rows held out, the model of the others, and the columns that it reads.
    folds: list[tuple[np.ndarray, AttributeModel, np.ndarray]]

    @property
    def error(self) -> float:
        scores = self.scores
        return (
            scores["rmse"] if "rmse" in scores else 1 - (scores["balanced_accuracy"] + scores["accuracy"]) / 2
        )


@dataclass(frozen=True)
class Training:
    """`trials` start with the chosen one. `importance` is the error's rise when a column is shuffled."""

    model: AttributeModel
    examples: Examples
    trials: list[Trial]
    importance: np.ndarray


def train_attribute(
    examples: Examples, job: Job, method: str = "auto", balance: bool = True, seed: int = DEFAULT_SEED
) -> Training:
    """`method` is `linear`, `forest` or `auto`. With `balance`, a rare class counts as much as a common one."""
    if examples.groups.max() < 1:
        raise CrownwiseError(
            "All paired stems are in one group, so none can be held out to measure the error. "
            "Give GROUP_FIELD at least two values, or leave it empty."
        )
    learner = _Learner(examples, balance, seed)
    folds = grouped_folds(examples.groups, _FOLDS, seed)
    trials = [
        learner.trial(name, folds, job.part(0, 0.05) if name == "linear" else job.part(0.05, 0.75))
        for name in (_available_methods(job) if method == "auto" else [method])
    ]
    trials.sort(key=lambda trial: trial.error)
    best = trials[0]
    model, _ = learner.fit(best.method, np.ones(len(examples), bool), job.part(0.75, 0.9))
    _announce(examples, best, job)
    scores = {**best.scores, "trees": len(examples)}
    return Training(
        replace(model, scores=scores), examples, trials, learner.importance(best, job.part(0.9, 1))
    )


def method_title(method: str, classes: bool) -> str:
    linear = "logistic regression" if classes else "least squares"
    return "random forest" if method == "forest" else linear


@dataclass(frozen=True)
class _Learner:
    examples: Examples
    balance: bool
    seed: int

    def fit(self, method: str, rows: np.ndarray, job: Job) -> tuple[AttributeModel, np.ndarray]:
        """A model of some rows, and the columns that it reads."""
        examples, classes = self.examples, len(self.examples.classes)
        inputs = Inputs.of(examples.columns, examples.matrix[rows])
        x, y = inputs.tidied(examples.matrix[rows]), examples.values[rows]
        predictor: Predictor
        if method == "linear":
            predictor, used = fit_linear(x, y, classes)
        else:
            predictor, used = fit_forest(x, y, classes, self.seed, job), np.arange(x.shape[1])
        job.advance(1)
        weights = _class_weights(y, classes) if self.balance and classes else np.ones(classes)
        model = AttributeModel(
            examples.target, inputs.take(used), predictor, examples.classes, weights, _limits(y)
        )
        return model, used

    def trial(self, method: str, folds: list[np.ndarray], job: Job) -> Trial:
        examples = self.examples
        held_out = np.empty((len(examples), len(examples.classes)) if examples.classes else len(examples))
        fits = []
        for i, rows in enumerate(folds):
            model, used = self.fit(method, ~rows, job.part(i / len(folds), (i + 1) / len(folds)))
            held_out[rows] = model.predict(examples.matrix[rows][:, used])
            fits.append((rows, model, used))
        score = class_scores if examples.classes else number_scores
        return Trial(method, held_out, score(examples.values, held_out), fits)

    def importance(self, trial: Trial, job: Job) -> np.ndarray:
        """By what share the held-out error grows when each column is shuffled among the trees."""
        matrix, values = self.examples.matrix, self.examples.values
        rng, rises = np.random.default_rng(self.seed), np.zeros(matrix.shape[1])
        sample = rng.permutation(len(values)) < _MOST_SHUFFLED_ROWS
        before = max(loss(values[sample], trial.held_out[sample]), 1e-12)
        for column in range(len(rises)):
            shuffled, predicted = matrix.copy(), trial.held_out.copy()
            shuffled[:, column] = rng.permutation(matrix[:, column])
            for rows, model, used in trial.folds:
                if column in used:
                    predicted[rows & sample] = model.predict(shuffled[rows & sample][:, used])
            rises[column] = loss(values[sample], predicted[sample]) / before - 1
            job.advance((column + 1) / len(rises))
        return rises


def _class_weights(y: np.ndarray, classes: int) -> np.ndarray:
    """Moves the cut-offs to where classes are found equally often, but stops a very rare one flooding the rest."""
    counts = np.bincount(y, minlength=classes)
    return np.minimum(counts.max() / np.maximum(counts, 1), _MOST_CLASS_WEIGHT)


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Half the range beyond each end, but a quantity that is never negative stays so."""
    least, most = float(values.min()), float(values.max())
    reach = (most - least) / 2
    return max(least - reach, least / 2) if least >= 0 else least - reach, most + reach


def _available_methods(job: Job) -> list[str]:
    try:
        require("sklearn.ensemble")
    except CrownwiseError as error:
        job.info(f"No random forest is tried. {error}")
        return ["linear"]
    return ["linear", "forest"]


def _announce(examples: Examples, trial: Trial, job: Job) -> None:
    scores, classes = trial.scores, len(examples.classes)
    if classes:
        result = f"a balanced accuracy of {scores['balanced_accuracy']:.2f}"
        skill = (classes * scores["balanced_accuracy"] - 1) / (classes - 1)
    else:
        result, skill = f"an RMSE of {scores['rmse']:.3g}", scores["r2"]
    job.info(
        f"The model is {method_title(trial.method, bool(classes))}, with {result} "
        f"on {len(examples):,} trees held out in {examples.grouping}."
    )
    if skill < _LEAST_SKILL:
        job.warn(
            f"The model predicts {examples.target} hardly better than a guess. Do not rely on it; "
            "check that stems and crowns line up, or add stems."
        )
