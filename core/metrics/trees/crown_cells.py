"""The cells of a grid that lie in each crown, and smoothing that sees nothing beyond a crown's outline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...filters.grouped import GroupedArray
from ...filters.smoothing import convolve, gaussian_reach
from ...geometry.grid import Grid, Window
from ...geometry.planar import points_inside
from ...geometry.shapes import Shapes
from ...runtime.jit import kernel


@dataclass(frozen=True)
class CrownCells:
    """The `rows` and `cols` of cells, grouped by crown. Crowns may overlap, and cells lie beyond the grid."""

    grouped: GroupedArray
    rows: np.ndarray
    cols: np.ndarray

    @classmethod
    def from_shapes(cls, shapes: Shapes, grid: Grid) -> CrownCells:
        """The cells whose centres a shape holds or, if there are none, the one under its centroid."""
        in_cells = shapes.mapped(grid.locate)
        boxes = np.floor(in_cells.bounds()).astype(np.int64) + np.array([0, 0, 1, 1])
        middles = np.floor(np.column_stack(in_cells.centroids())).astype(np.int64)
        # The centroid of an outline that crosses itself can lie anywhere.
        middles = np.clip(middles, boxes[:, :2], boxes[:, 2:] - 1)
        outlines = in_cells.xy, in_cells.ring_starts, in_cells.shape_starts
        rows, cols, sizes = _cells_inside(*outlines, boxes, middles)
        return cls(GroupedArray.from_lengths(sizes), rows, cols)

    @property
    def window(self) -> Window:
        top, left, bottom, right = self.rows.min(), self.cols.min(), self.rows.max(), self.cols.max()
        return Window.between(int(top), int(left), int(bottom) + 1, int(right) + 1)

    def where(self, keep: np.ndarray) -> CrownCells:
        return CrownCells(self.grouped.where(keep), self.rows[keep], self.cols[keep])

    def smooth(self, layers: np.ndarray, sigma: float) -> np.ndarray:
        """For float32 (layer, cell): the Gaussian-weighted mean of each crown's own cells. `sigma` is in cells."""
        if sigma < 0.05:
            return layers
        reach = gaussian_reach(sigma)
        weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2).astype(np.float32)
        return _smooth_each(np.ascontiguousarray(layers), self.rows, self.cols, self.grouped.starts, weights)


@kernel
def _cells_inside(
    outlines: np.ndarray,
    ring_starts: np.ndarray,
    shape_starts: np.ndarray,
    boxes: np.ndarray,
    middles: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Everything is in cells, with rows before columns."""
    capacity = 0
    for shape in range(len(boxes)):
        capacity += (boxes[shape, 2] - boxes[shape, 0]) * (boxes[shape, 3] - boxes[shape, 1])
    rows, cols = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    sizes, found = np.zeros(len(boxes), np.int64), 0
    for shape in range(len(boxes)):
        top, left, width = boxes[shape, 0], boxes[shape, 1], boxes[shape, 3] - boxes[shape, 1]
        count, first = (boxes[shape, 2] - top) * width, found
        down, across = np.empty(count), np.empty(count)
        for i in range(count):
            down[i], across[i] = top + i // width + 0.5, left + i % width + 0.5
        rings = ring_starts[shape_starts[shape] : shape_starts[shape + 1] + 1]
        inside = points_inside(outlines, rings, down, across)
        for i in range(count):
            if inside[i]:
                rows[found], cols[found] = down[i] - 0.5, across[i] - 0.5
                found += 1
        if found == first:
            rows[found], cols[found] = middles[shape, 0], middles[shape, 1]
            found += 1
        sizes[shape] = found - first
    return rows[:found], cols[:found], sizes


@kernel
def _smooth_each(
    layers: np.ndarray, rows: np.ndarray, cols: np.ndarray, starts: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    smoothed, middle = np.empty(layers.shape, np.float32), len(weights) // 2
    for crown in range(len(starts) - 1):
        first, last = starts[crown], starts[crown + 1]
        if first == last:
            continue
        top, bottom, left, right = rows[first], rows[last - 1], cols[first], cols[first]
        for i in range(first, last):
            left, right = min(left, cols[i]), max(right, cols[i])
        # Weights beyond the crown's width would meet only zeros.
        reach = min(middle, max(bottom - top, right - left))
        near = weights[middle - reach : middle + reach + 1]
        box = np.zeros((bottom - top + 1, right - left + 1), np.float32)
        for i in range(first, last):
            box[rows[i] - top, cols[i] - left] = 1
        totals = convolve(box, near)
        for layer in range(len(layers)):
            for i in range(first, last):
                box[rows[i] - top, cols[i] - left] = layers[layer, i]
            sums = convolve(box, near)
            for i in range(first, last):
                row, col = rows[i] - top, cols[i] - left
                smoothed[layer, i] = sums[row, col] / totals[row, col]
    return smoothed
