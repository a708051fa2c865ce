"""The ways of turning one tile's points into canopy heights. Each gives NaN where it has no answer."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..clouds.cloud import Points
from ..geometry.delaunay import MAX_SPAN, Triangulation
from ..geometry.grid import Grid, Window
from ..runtime.jit import kernel

# Cell indices get this nudge, so that a point on a cell's edge falls the same way in every tile.
_NUDGE = 1e-6
# Points are triangulated on a lattice this many times finer than the cells.
_SUBCELLS = MAX_SPAN // 2**15
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


@dataclass(frozen=True)
class Returns:
    """Points by their fractional row and column in a grid, and the window that is wanted."""

    rows: np.ndarray
    cols: np.ndarray
    heights: np.ndarray
    window: Window

    @classmethod
    def from_points(cls, points: Points, grid: Grid, window: Window) -> Returns:
        rows, cols = grid.locate(points.x, points.y)
        rows -= _NUDGE
        cols += _NUDGE
        return cls(rows, cols, np.maximum(points.z, 0), window)

    def take(self, chosen: np.ndarray) -> Returns:
        return Returns(self.rows[chosen], self.cols[chosen], self.heights[chosen], self.window)

    def highest(self, radius: float = 0.0) -> np.ndarray:
        """The highest return in each cell, or within `radius` cells of its centre."""
        surface = np.full(self.window.shape, -1, np.float32)
        _raise_cells(
            self.rows, self.cols, self.heights, self.window.row, self.window.col, float(radius), surface
        )
        return np.where(surface < 0, np.nan, surface)


def triangulated(returns: Returns, max_radius: float) -> np.ndarray:
    """Linear between the highest returns of the cells, on triangles up to `max_radius` cells in radius."""
    window = returns.window
    rows, cols = np.floor(returns.rows).astype(np.int64), np.floor(returns.cols).astype(np.int64)
    inside = np.flatnonzero(window.holds(rows, cols))
    highest = returns.highest()[rows[inside] - window.row, cols[inside] - window.col]
    tops = returns.take(inside[returns.heights[inside] == highest])
    y, x = (np.floor(axis * _SUBCELLS).astype(np.int64) for axis in (tops.rows, tops.cols))
    centre = (window.col + window.cols // 2) * _SUBCELLS, (window.row + window.rows // 2) * _SUBCELLS
    cells = np.mgrid[window.row : window.bottom, window.col : window.right]
    down, across = cells * _SUBCELLS + _SUBCELLS // 2
    surface = Triangulation(centre).add(x, y, tops.heights)
    heights = surface.interpolate(across.ravel(), down.ravel(), max_radius * _SUBCELLS)
    return heights.reshape(window.shape).astype(np.float32)


@kernel
def _raise_cells(
    rows: np.ndarray,
    cols: np.ndarray,
    heights: np.ndarray,
    top: int,
    left: int,
    radius: float,
    surface: np.ndarray,
) -> None:
    reach = max(radius - 0.5, 0.0)
    bottom, right = top + surface.shape[0], left + surface.shape[1]
    for k in range(len(heights)):
        row, col = rows[k], cols[k]
        own_row, own_col = math.floor(row), math.floor(col)
        for i in range(max(math.floor(row - reach), top), min(math.floor(row + reach) + 1, bottom)):
            for j in range(max(math.floor(col - reach), left), min(math.floor(col + reach) + 1, right)):
                down, across = i + 0.5 - row, j + 0.5 - col
                covered = (i == own_row and j == own_col) or down * down + across * across <= radius * radius
                if covered:
                    surface[i - top, j - left] = max(surface[i - top, j - left], heights[k])


@kernel
def fill_gaps(surface: np.ndarray, wanted: np.ndarray, reach: int) -> np.ndarray:
    """Interpolates the `wanted` empty cells along rows, columns and diagonals, up to `reach` cells."""
    filled = surface.copy()
    rows, cols = surface.shape
    for i in range(rows):
        for j in range(cols):
            if not wanted[i, j] or not math.isnan(surface[i, j]):
                continue
            total, weights = 0.0, 0.0
            for di, dj in _DIRECTIONS:
                # Weights of 1 / distance interpolate linearly between the two ends of a line.
                line, nearness, ends = 0.0, 0.0, 0
                for sign in (-1, 1):
                    for step in range(1, reach + 1):
                        row, col = i + sign * step * di, j + sign * step * dj
                        if 0 <= row < rows and 0 <= col < cols and not math.isnan(surface[row, col]):
                            line += surface[row, col] / step
                            nearness += 1 / step
                            ends += 1
                            break
                if ends:
                    # A line with one end counts only where none has two.
                    weight = nearness * nearness / (di * di + dj * dj) * (1.0 if ends == 2 else 1e-6)
                    total, weights = total + weight * line / nearness, weights + weight
            if weights:
                filled[i, j] = total / weights
    return filled
