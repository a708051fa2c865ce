"""Fills the empty cells of a height raster: narrow gaps in a surface, and wide voids in a terrain.

Arrays are float32 metres, with NaN in empty cells.
"""

from __future__ import annotations

import numpy as np

from ..filters.smoothing import closing, dilation
from ..runtime.jit import kernel

CANOPY, PIT_DEPTH = 2.0, 2.0
PIT_REACH = 3


def bridged(known: np.ndarray, radius: int) -> np.ndarray:
    """A mask with its gaps of up to twice `radius` cells closed. It does not grow towards the array's edge."""
    return closing(np.pad(known, radius), radius)[radius:-radius, radius:-radius]


def without_gaps(heights: np.ndarray, radius: int) -> np.ndarray:
    """Fills gaps up to twice `radius` cells wide from their rims inwards. It reaches 3 × `radius` cells."""
    empty = np.isnan(heights)
    rows, cols = np.nonzero(bridged(~empty, radius) & empty)
    heights = heights.copy()
    for _ in range(radius):
        heights[rows, cols] = found = _medians_around(heights, rows, cols)
        rows, cols = rows[np.isnan(found)], cols[np.isnan(found)]
    return heights


def zeros_in_canopy(heights: np.ndarray) -> np.ndarray:
    """Cells of 0 in gaps of the canopy that are up to two cells wide."""
    return (heights == 0) & bridged(heights > CANOPY, 1)


def outer_canopy(gapped: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Raises the `filled` heights about the gaps, since few returns fall short of the canopy more than not.

    A gap takes its highest side, and pits near one are closed. It reaches `PIT_REACH` cells.
    """
    gaps, padded = np.isnan(gapped) & ~np.isnan(filled), np.pad(gapped, 1, constant_values=np.nan)
    sides = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    heights = np.where(gaps, np.fmax.reduce([filled, *sides]), filled)
    closed = closing(np.nan_to_num(heights, nan=-np.inf), 1)
    return np.where(dilation(gaps, 2) & (closed > heights + PIT_DEPTH), closed, heights)


def without_voids(terrain: np.ndarray, reach: int) -> np.ndarray:
    """Interpolates along rows, columns and diagonals that cross a void within `reach` cells.

    Near rims count most, and a plane stays a plane. Nothing is extrapolated.
    """
    totals, weights = np.zeros((2, *terrain.shape))
    for down, across in ((0, 1), (1, 0), (1, 1), (1, -1)):
        _add_crossings(terrain, down, across, reach, totals, weights)
    return np.divide(totals, weights, out=terrain.copy(), where=weights > 0, casting="same_kind")


@kernel
def _medians_around(heights: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Always one neighbour's own height, since a mean of crown and ground is neither."""
    medians = np.full(len(rows), np.nan, np.float32)
    ranked = np.empty(12, np.float32)
    for index in range(len(rows)):
        i, j, count = rows[index], cols[index], 0
        for row in range(max(i - 1, 0), min(i + 2, heights.shape[0])):
            for col in range(max(j - 1, 0), min(j + 2, heights.shape[1])):
                if np.isnan(heights[row, col]):
                    continue
                # Those that share a side count twice.
                for _ in range(2 if row == i or col == j else 1):
                    place = count
                    while place and ranked[place - 1] > heights[row, col]:
                        ranked[place] = ranked[place - 1]
                        place -= 1
                    ranked[place] = heights[row, col]
                    count += 1
        if count:
            medians[index] = ranked[count // 2]
    return medians


@kernel
def _add_crossings(
    terrain: np.ndarray, down: int, across: int, reach: int, totals: np.ndarray, weights: np.ndarray
) -> None:
    rows, cols = terrain.shape
    for i in range(rows):
        for j in range(cols):
            if np.isnan(terrain[i, j]):
                continue
            span, row, col = 1, i + down, j + across
            while span <= reach and row < rows and 0 <= col < cols and np.isnan(terrain[row, col]):
                span, row, col = span + 1, row + down, col + across
            if span > reach or row >= rows or not 0 <= col < cols:
                continue
            for step in range(1, span):
                weight = 1 / (step * (span - step) * (down**2 + across**2))
                height = terrain[i, j] + (terrain[row, col] - terrain[i, j]) * step / span
                totals[i + step * down, j + step * across] += weight * height
                weights[i + step * down, j + step * across] += weight
