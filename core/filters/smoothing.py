"""Gaussian smoothing that nodata does not darken, and morphological closing."""

from __future__ import annotations

import math

import numpy as np

from ..runtime.jit import kernel

_REACH_SIGMAS = 3.0


def gaussian_reach(sigma: float, sigmas: float = _REACH_SIGMAS) -> int:
    """How many cells to each side `smooth` reads."""
    return math.ceil(sigmas * sigma)


def smooth(values: np.ndarray, valid: np.ndarray, sigma: float, sigmas: float = _REACH_SIGMAS) -> np.ndarray:
    """The Gaussian-weighted mean of the valid cells around each cell, as float32; 0 at nodata.

    `sigma` is in cells, and the kernel is cut off at `sigmas` of them.
    """
    values = np.where(valid, values, 0).astype(np.float32, copy=False)
    if sigma < 0.05:
        return values
    reach = gaussian_reach(sigma, sigmas)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    weights = (weights / weights.sum()).astype(np.float32)
    totals = convolve(valid.astype(np.float32), weights)
    return np.divide(convolve(values, weights), totals, out=values, where=valid)


@kernel
def convolve(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Applies symmetric float32 weights down and across, with zeros beyond the array."""
    rows, cols = values.shape
    reach = len(weights) // 2
    result = np.zeros((rows, cols), np.float32)
    line = np.zeros(cols + 2 * reach, np.float32)
    middle = line[reach : reach + cols]
    for row in range(rows):
        for col in range(cols):
            middle[col] = 0
        for other in range(max(row - reach, 0), min(row + reach + 1, rows)):
            _add_scaled(middle, values[other], weights[other - row + reach])
        for tap in range(len(weights)):
            _add_scaled(result[row], line[tap : tap + cols], weights[tap])
    return result


@kernel
def _add_scaled(total: np.ndarray, values: np.ndarray, weight: float) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


def closing(values: np.ndarray, radius: int) -> np.ndarray:
    """Bridges the gaps of a mask, or the hollows of a surface, that are up to twice `radius` cells across.

    It equals SciPy's `grey_closing` with a square of 2 × `radius` + 1 cells, and is several times as fast.
    """
    if values.dtype == bool and (values.all() or not values.any()):
        return values.copy()
    return _spread(_spread(values, radius, np.maximum), radius, np.minimum)


def dilation(values: np.ndarray, radius: int) -> np.ndarray:
    """The highest value in a square of 2 × `radius` + 1 cells around each cell."""
    return _spread(values, radius, np.maximum)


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
