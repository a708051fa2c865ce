"""Groups crowns that stand together, so that each group is one task that reads one small area."""

from __future__ import annotations

import numpy as np

from ...runtime.errors import CrownwiseError

_MAX_CROWN_WIDTH_M = 200.0


def crowns_by_square(bounds: np.ndarray, side: float) -> list[np.ndarray]:
    """The rows of the crowns whose corners share a square of `side` metres. NaN bounds are left out."""
    if np.any(bounds[:, 2:] - bounds[:, :2] > _MAX_CROWN_WIDTH_M):
        raise CrownwiseError(
            f"A polygon is over {_MAX_CROWN_WIDTH_M:.0f} m wide, so it is no crown. Give the output of a detector."
        )
    rows = np.flatnonzero(np.isfinite(bounds).all(axis=1))
    square = np.unique(bounds[rows, :2] // side, axis=0, return_inverse=True)[1].ravel()
    return np.split(rows[np.argsort(square, kind="stable")], np.bincount(square).cumsum())[:-1]
