"""Means over the neighbourhood of each point, which put a tree's height and intensity in context."""

from __future__ import annotations

import numpy as np

from ...runtime.arithmetic import ratio

# A neighbourhood is a square of 7 by 7 cells, on a grid that all tiles share.
_CELL_M, _REACH_CELLS = 5.0, 3
REACH_M = _CELL_M * (_REACH_CELLS + 1)


class Surroundings:
    """The neighbourhoods of some points. With `strips`, each holds only points of the same flight strip."""

    def __init__(self, x: np.ndarray, y: np.ndarray, strips: np.ndarray | None = None) -> None:
        rows, cols = (np.floor(along / _CELL_M).astype(np.int64) for along in (y, x))
        rows, cols = rows - rows.min(), cols - cols.min()
        # The spare rows and columns keep a neighbourhood from wrapping into the next row or strip.
        height, width = rows.max() + 1 + _REACH_CELLS, cols.max() + 1 + _REACH_CELLS
        keys = rows * width + cols
        if strips is not None:
            keys += strips.astype(np.int64) * (height * width)
        cells, self._cell_of = _distinct(keys)
        middles = cells + width * np.arange(-_REACH_CELLS, _REACH_CELLS + 1)[:, None]
        self._first = np.searchsorted(cells, middles - _REACH_CELLS)
        self._last = np.searchsorted(cells, middles + _REACH_CELLS, side="right")

    def mean(self, values: np.ndarray, counted: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Around the points `at`, the mean of the `counted` points' values.

        Give whole numbers, whose sums are exact however the tiles fall.
        """
        cells = self._cell_of[counted]
        return ratio(self._sums(cells, values[counted]), self._sums(cells, None))[self._cell_of[at]]

    def _sums(self, cells: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        running = np.concatenate([[0], np.bincount(cells, values, self._first.shape[1]).cumsum()])
        return (running[self._last] - running[self._first]).sum(axis=0)


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but quicker where, as in a scan, neighbours tend to be equal."""
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    distinct, inverse = np.unique(keys[starts], return_inverse=True)
    return distinct, np.repeat(inverse, np.diff(starts, append=len(keys)))
