"""The outer surface of a cloud, which a camera and a laser both see, and a first shift between two of them."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...filters.grouped import GroupedArray, counting_sort
from ...geometry.grid import Bounds, Grid, Window
from ..cloud import Cloud, Points

CELL_M = 0.5

# Ground, buildings, railways and roads neither grow nor sway.
_FIRM_CLASSES = (2, 6, 10, 11)
_TOP_LAYER_M = 0.5
_POINTS_PER_READ = 1_000_000

_SEARCH_CELL_M = 1.5
_MIN_CELLS = 100


class Surface(NamedTuple):
    """Rows of x, y and z, and whether each is on something `firm`."""

    points: np.ndarray
    firm: np.ndarray


def read_surface(cloud: Cloud, bounds: Bounds, tile_size: int) -> Surface:
    """One point for each cell, in reading order. The cloud is read a square at a time."""
    grid = Grid.covering(bounds, CELL_M)
    side = min(tile_size, math.ceil(math.sqrt(_POINTS_PER_READ / cloud.density) / CELL_M))
    corners = itertools.product(range(0, grid.rows, side), range(0, grid.cols, side))
    windows = (Window(row, col, side, side) & grid.extent for row, col in corners)
    parts = (_top_points(cloud.read(grid.cropped(window).bounds), grid, window) for window in windows)
    cells, points, firm = map(np.concatenate, zip(*parts))
    order = np.argsort(cells)
    return Surface(points[order], firm[order])


def _top_points(points: Points, grid: Grid, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Any point near each cell's top. The very highest would ride on the noise of a dense cloud."""
    rows, cols = (np.floor(along).astype(np.int64) for along in grid.locate(points.x, points.y))
    inside = np.flatnonzero(window.holds(rows, cols))
    cells = ((rows - window.row) * window.cols + cols - window.col)[inside]
    order, _ = counting_sort(cells, window.cells)
    groups, order = GroupedArray(cells[order], window.cells), inside[order]
    z = points.z[order]
    chosen = order[groups.argmax(z >= groups.spread(groups.max(z)) - _TOP_LAYER_M)[groups.sizes > 0]]
    places = np.column_stack([points.x[chosen], points.y[chosen], points.z[chosen]])
    firm = np.isin(points.classification[chosen], _FIRM_CLASSES)
    return rows[chosen] * grid.cols + cols[chosen], places, firm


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
    grid = Grid.covering((*both[:, :2].min(axis=0), *both[:, :2].max(axis=0)), _SEARCH_CELL_M)
    cells = grid.cells_in(reach)
    shape, steps = [fft.next_fast_len(n + cells) for n in grid.extent.shape], np.arange(-cells, cells + 1)
    (a_known, a, a_square), (b_known, b, b_square) = (
        [fft.rfft2(layer, shape) for layer in _layers(points, grid)] for points in (moving, fixed)
    )

    def at_shifts(spectrum: np.ndarray) -> np.ndarray:
        return fft.irfft2(spectrum, shape)[np.ix_(steps % shape[0], steps % shape[1])]

    count = at_shifts(b_known * a_known.conj()).round()
    if count.max() < _MIN_CELLS:
        return None
    count[count < count.max() / 2] = np.nan
    rise = at_shifts(b * a_known.conj() - b_known * a.conj()) / count
    square = at_shifts(b_square * a_known.conj() - 2 * b * a.conj() + b_known * a_square.conj()) / count
    variance = np.maximum(square - rise**2, 1e-6)
    row, col = np.unravel_index(np.nanargmin(variance), variance.shape)
    up = rise[row, col] + fixed[:, 2].mean() - moving[:, 2].mean()
    shift = np.array([steps[col] * _SEARCH_CELL_M, -steps[row] * _SEARCH_CELL_M, up])
    return Offset(shift, float(1 - variance[row, col] / np.nanmedian(variance)))


def _layers(points: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where there are points, their mean height about that of all, and its square."""
    rows, cols = grid.locate(points[:, 0], points[:, 1])
    cells = np.ravel_multi_index((rows.astype(int), cols.astype(int)), grid.extent.shape, mode="clip")
    count = np.bincount(cells, minlength=grid.extent.cells)
    total = np.bincount(cells, points[:, 2] - points[:, 2].mean(), grid.extent.cells)
    mean = (total / np.maximum(count, 1)).reshape(grid.extent.shape)
    return (count > 0).reshape(mean.shape).astype(float), mean, mean**2
