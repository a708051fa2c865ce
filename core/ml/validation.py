"""Folds and cross-validation. A model fits the rows that it is given; only this module splits them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ..runtime.errors import CrownwiseError
from ..runtime.job import Job

Model = TypeVar("Model")
Estimate = TypeVar("Estimate")
Result = TypeVar("Result")


@dataclass(frozen=True)
class CrossValidation(Generic[Model, Estimate]):
    """The model of each fold, and an estimate for each held-out row, in the order of the rows."""

    models: list[Model]
    held_out: list[Estimate]


def _in_turn(task: Callable[[int, Job], Result], count: int, job: Job) -> Iterator[Result]:
    for i in range(count):
        yield task(i, job.part(i / count, (i + 1) / count))
        job.advance((i + 1) / count)


def cross_validate(
    fit: Callable[[np.ndarray, Job], Model],
    predict: Callable[[Model, np.ndarray], Iterable[Estimate]],
    folds: Sequence[np.ndarray],
    job: Job,
    run: Callable[[Callable[[int, Job], Any], int, Job], Iterable[Any]] = _in_turn,
) -> CrossValidation[Model, Estimate]:
    """Holds out each fold. `fit` gets the mask of the other rows, and `predict` that of the fold.

    `run` does a task for each fold's number and yields the results in order. It may use threads.
    """

    def hold_out(number: int, job: Job) -> tuple[Model, list[Estimate]]:
        model = fit(~folds[number], job)
        return model, list(predict(model, folds[number]))

    models: list[Model] = []
    estimates: dict[int, Estimate] = {}
    for (model, held_out), fold in zip(list(run(hold_out, len(folds), job)), folds):
        models.append(model)
        estimates.update(zip(map(int, np.flatnonzero(fold)), held_out))
    return CrossValidation(models, [estimates[row] for row in sorted(estimates)])


def grouped_folds(groups: np.ndarray, max_folds: int, seed: int) -> list[np.ndarray]:
    """Masks of the held-out rows of up to `max_folds` folds of like size. No group is split."""
    _, member_of, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise CrownwiseError(
            "All plots or stems are in one group, so none can be held out to measure the error. "
            "Give GROUP_FIELD at least two values, or leave it empty."
        )
    shuffled = np.random.default_rng(seed).permutation(len(sizes))
    fold_of, filled = np.empty(len(sizes), int), np.zeros(min(max_folds, len(sizes)), int)
    for group in sorted(shuffled, key=lambda group: -sizes[group]):
        fold_of[group] = filled.argmin()
        filled[fold_of[group]] += sizes[group]
    return [fold_of[member_of] == fold for fold in range(len(filled))]


def steady_argmax(scores: np.ndarray) -> int:
    """Where a noisy curve is highest once each score is averaged with its neighbours; the middle of any tie."""
    smoothed = np.convolve(np.pad(np.nan_to_num(scores), 2, "edge"), [1, 2, 3, 2, 1], "valid")
    highest = np.flatnonzero(smoothed == smoothed.max())
    return int(highest[len(highest) // 2])
