"""Morphological closing of masks and surfaces."""

from __future__ import annotations

import numpy as np


def closed(values: np.ndarray, radius: int) -> np.ndarray:
    """A mask or a surface with its gaps and hollows of up to twice `radius` cells across bridged."""
    return _spread(_spread(values, radius, np.maximum), radius, np.minimum)


def _spread(values: np.ndarray, radius: int, extreme: np.ufunc) -> np.ndarray:
    """The extreme of a square around each cell, gathered in steps that double."""
    values = values.copy()
    for view in (values, values.T):
        done = 0
        while done < radius:
            step = min(done + 1, radius - done)
            extreme(view[step:], view[:-step], out=view[step:])
            extreme(view[:-step], view[step:], out=view[:-step])
            done += step
    return values
