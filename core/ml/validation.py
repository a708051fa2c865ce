"""Folds and cross-validation. A model fits the rows that it is given; only this module splits them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..runtime.errors import CrownwiseError
from ..runtime.job import Job

Model = TypeVar("Model")
Estimate = TypeVar("Estimate")


@dataclass(frozen=True)
class CrossValidation(Generic[Model, Estimate]):
    """The model of each fold, and an estimate for each held-out row, in the order of the rows."""

    models: list[Model]
    held_out: list[Estimate]


def cross_validate(
    fit: Callable[[np.ndarray, Job], Model],
    predict: Callable[[Model, np.ndarray], Iterable[Estimate]],
    folds: Sequence[np.ndarray],
    job: Job,
) -> CrossValidation[Model, Estimate]:
    """Holds out each fold in turn. `fit` gets the mask of the other rows, and `predict` that of the fold."""
    models: list[Model] = []
    estimates: dict[int, Estimate] = {}
    for i, fold in enumerate(folds):
        models.append(fit(~fold, job.part(i / len(folds), (i + 1) / len(folds))))
        estimates.update(zip(map(int, np.flatnonzero(fold)), predict(models[-1], fold)))
        job.advance((i + 1) / len(folds))
    return CrossValidation(models, [estimates[row] for row in sorted(estimates)])


def grouped_folds(groups: np.ndarray, most: int, seed: int) -> list[np.ndarray]:
    """Masks of the held-out rows of up to `most` folds of like size. No group is split."""
    _, member_of, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise CrownwiseError(
            "All plots are in one group, so none can be held out to measure the error. "
            "Give GROUP_FIELD at least two values, or leave it empty."
        )
    shuffled = np.random.default_rng(seed).permutation(len(sizes))
    fold_of, filled = np.empty(len(sizes), int), np.zeros(min(most, len(sizes)), int)
    for group in sorted(shuffled, key=lambda group: -sizes[group]):
        fold_of[group] = filled.argmin()
        filled[fold_of[group]] += sizes[group]
    return [fold_of[member_of] == fold for fold in range(len(filled))]
