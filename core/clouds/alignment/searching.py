"""A first shift between two surfaces, from trying every one on a coarse grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...geometry.grid import Grid

_CELL_M = 1.5
_LEAST_CELLS = 100


class Offset(NamedTuple):
    """`clarity` is the share by which this shift fits better than a usual one."""

    shift: np.ndarray
    clarity: float


def best_offset(moving: np.ndarray, fixed: np.ndarray, reach: float) -> Offset | None:
    """The shift, of up to `reach` across and any height, that leaves the least variance between two surfaces.

    None where they share too little ground.
    """
    from scipy import fft

    both = np.vstack([moving, fixed])
    grid = Grid.covering((*both[:, :2].min(axis=0), *both[:, :2].max(axis=0)), _CELL_M)
    cells = grid.cells_in(reach)
    shape, steps = [fft.next_fast_len(n + cells) for n in grid.extent.shape], np.arange(-cells, cells + 1)
    (a_known, a, a_square), (b_known, b, b_square) = (
        [fft.rfft2(layer, shape) for layer in _layers(points, grid)] for points in (moving, fixed)
    )

    def at_shifts(spectrum: np.ndarray) -> np.ndarray:
        return fft.irfft2(spectrum, shape)[np.ix_(steps % shape[0], steps % shape[1])]

    count = at_shifts(b_known * a_known.conj()).round()
    if count.max() < _LEAST_CELLS:
        return None
    count[count < count.max() / 2] = np.nan
    rise = at_shifts(b * a_known.conj() - b_known * a.conj()) / count
    square = at_shifts(b_square * a_known.conj() - 2 * b * a.conj() + b_known * a_square.conj()) / count
    variance = np.maximum(square - rise**2, 1e-6)
    row, col = np.unravel_index(np.nanargmin(variance), variance.shape)
    up = rise[row, col] + fixed[:, 2].mean() - moving[:, 2].mean()
    shift = np.array([steps[col] * _CELL_M, -steps[row] * _CELL_M, up])
    return Offset(shift, float(1 - variance[row, col] / np.nanmedian(variance)))


def _layers(points: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where there are points, their mean height about that of all, and its square."""
    rows, cols = grid.locate(points[:, 0], points[:, 1])
    cells = np.ravel_multi_index((rows.astype(int), cols.astype(int)), grid.extent.shape, mode="clip")
    count, total = (
        np.bincount(cells, w, grid.extent.cells) for w in (None, points[:, 2] - points[:, 2].mean())
    )
    mean = (total / np.maximum(count, 1)).reshape(grid.extent.shape)
    return (count > 0).reshape(mean.shape).astype(float), mean, mean**2
