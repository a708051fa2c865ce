"""Cross-validation folds that keep groups together."""

from __future__ import annotations

import numpy as np

from ..errors import CrownwiseError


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
