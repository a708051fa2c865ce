"""The outer surface of a cloud, which is all that a camera and a laser both see."""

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
_SKIN_M = 0.5
_POINTS_PER_READ = 1_000_000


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
    parts = (_skin(cloud.read(grid.cropped(window).bounds), grid, window) for window in windows)
    cells, points, firm = map(np.concatenate, zip(*parts))
    order = np.argsort(cells)
    return Surface(points[order], firm[order])


def _skin(points: Points, grid: Grid, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Any point near each cell's top. The very highest would ride on the noise of a dense cloud."""
    rows, cols = (np.floor(along).astype(np.int64) for along in grid.locate(points.x, points.y))
    inside = np.flatnonzero(window.holds(rows, cols))
    cells = ((rows - window.row) * window.cols + cols - window.col)[inside]
    order, _ = counting_sort(cells, window.cells)
    runs, order = GroupedArray(cells[order], window.cells), inside[order]
    z = points.z[order]
    chosen = order[runs.argmax(z >= runs.spread(runs.max(z)) - _SKIN_M)[runs.sizes > 0]]
    places = np.column_stack([points.x[chosen], points.y[chosen], points.z[chosen]])
    return (
        rows[chosen] * grid.cols + cols[chosen],
        places,
        np.isin(points.classification[chosen], _FIRM_CLASSES),
    )
