"""From the network's outputs to the possible trees: the peaks of its heatmap, each with an ellipse and a top."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...data.scene import Scene
from ...filters.maxima import find_maxima
from ...runtime.jit import kernel
from ..heatmaps import OFFSET_UNIT, SIZE_UNIT
from .outputs import CellOutputs

# All lengths are in cells.
MAX_RADIUS = 30
# Lower peaks are never trees.
_MIN_LOGIT = -2.0
# A peak is read as a Gaussian mean, whose sigma is this share of the crown's half-side, within these limits.
_MEAN_SHARE, _MEAN_LIMITS = 0.175, (0.5, 2.0)
_MAX_OFFSET = 2.0
# Of two centres within this share of the larger ellipse, and within this distance, the weaker is a duplicate.
_DUPLICATE_SHARE, _DUPLICATE_REACH = 0.85, 20.0
# A top is sought within this share of the ellipse, and within these distances.
_TOP_SHARE, _TOP_LIMITS = 0.6, (1.5, 10.0)
_BESIDE_NODATA = 0.5
# A crown stands free if most of a ring of this share of its ellipse lies under this share of its height. It is
# then a tree whatever its shape, and has at least this peak.
_RING, _OPEN_SHARE, _FREE_PEAK, _LEAST_FREE_RADIUS = 1.3, 0.2, 0.45, 3.0

TOP_REACH = math.ceil(_TOP_LIMITS[1]) + 1
# How far from a centre the outputs decide whether it is one, and what its ellipse is.
CENTRE_REACH = math.ceil(_DUPLICATE_REACH + _MAX_OFFSET + 2 * _MEAN_LIMITS[1])


class Centres(NamedTuple):
    """The cell of each top, the height of its peak, and its ellipse.

    `ellipses` has the middle's distance down and across from the top's centre, and the two half-sides.
    """

    rows: np.ndarray
    cols: np.ndarray
    peak: np.ndarray
    ellipses: np.ndarray

    @property
    def radius(self) -> np.ndarray:
        return np.sqrt(self.ellipses[:, 2] * self.ellipses[:, 3])

    def take(self, which: np.ndarray) -> Centres:
        return Centres(*(column[which] for column in self))


def find_centres(outputs: CellOutputs, logits: np.ndarray, scene: Scene) -> Centres:
    """`logits` is the heatmap of the outputs."""
    heights, valid, allowed = scene.canopy, scene.valid, scene.allowed
    rows, cols = find_maxima(logits, valid & (logits > _MIN_LOGIT), np.zeros(valid.shape, np.float32))
    read = _read_peaks(outputs.blocks, *outputs.before, valid, rows, cols, OFFSET_UNIT, SIZE_UNIT)
    found = Centres(rows, cols, read[:, 0].copy(), read[:, 1:].copy())
    found = found.take(_are_strongest(*found))
    _raise_free_crowns(*found, heights, valid)
    _move_to_tops(found.rows, found.cols, found.ellipses, heights, valid, allowed)
    # Where two have come to one top, the stronger keeps it.
    cells = found.rows * valid.shape[1] + found.cols
    order = np.lexsort((-found.peak, cells))
    found = found.take(order[np.diff(cells[order], prepend=-1) > 0])
    return found.take(allowed[found.rows, found.cols])


@kernel
def _read_peaks(
    blocks: np.ndarray,
    top: int,
    left: int,
    valid: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    offset_unit: float,
    size_unit: float,
) -> np.ndarray:
    """For each peak: its height, and its ellipse, on which the cells around it vote by their heat."""
    read = np.zeros((len(rows), 5))
    for i in range(len(rows)):
        r, c = top + rows[i], left + cols[i]
        size = (blocks[r >> 1, c >> 1, r & 1, c & 1, 3] + blocks[r >> 1, c >> 1, r & 1, c & 1, 4]) / 2
        sigma = min(max(_MEAN_SHARE * size_unit * math.exp(size), _MEAN_LIMITS[0]), _MEAN_LIMITS[1])
        reach, weights, votes = int(2 * sigma + 0.5), 0.0, 0.0
        for down in range(max(-reach, -rows[i]), min(reach + 1, valid.shape[0] - rows[i])):
            for across in range(max(-reach, -cols[i]), min(reach + 1, valid.shape[1] - cols[i])):
                if valid[rows[i] + down, cols[i] + across]:
                    cell = ((r + down) >> 1, (c + across) >> 1, (r + down) & 1, (c + across) & 1)
                    weight = math.exp(np.float32(-0.5 * (down * down + across * across) / sigma**2))
                    heat = 1 / (1 + math.exp(-blocks[(*cell, 0)]))
                    vote = weight * heat * heat
                    weights, votes = weights + weight, votes + vote
                    read[i, 0] += weight * heat
                    read[i, 1] += vote * (down + offset_unit * blocks[(*cell, 1)])
                    read[i, 2] += vote * (across + offset_unit * blocks[(*cell, 2)])
                    read[i, 3] += vote * blocks[(*cell, 3)]
                    read[i, 4] += vote * blocks[(*cell, 4)]
        read[i, 0] /= weights
        for axis in range(2):
            offset = min(max(read[i, 1 + axis] / votes, -_MAX_OFFSET), _MAX_OFFSET)
            half = min(max(size_unit * math.exp(read[i, 3 + axis] / votes), 1.0), MAX_RADIUS)
            read[i, 1 + axis], read[i, 3 + axis] = offset, half
    return read


@kernel
def _are_strongest(rows: np.ndarray, cols: np.ndarray, peak: np.ndarray, ellipses: np.ndarray) -> np.ndarray:
    """Which centres, in reading order, are no duplicates."""
    kept = np.ones(len(rows), np.bool_)
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            if rows[j] - rows[i] > _DUPLICATE_REACH:
                break
            if abs(cols[j] - cols[i]) <= _DUPLICATE_REACH:
                down = (rows[j] - rows[i] + ellipses[j, 0] - ellipses[i, 0]) / max(
                    ellipses[i, 2], ellipses[j, 2]
                )
                across = (cols[j] - cols[i] + ellipses[j, 1] - ellipses[i, 1]) / max(
                    ellipses[i, 3], ellipses[j, 3]
                )
                if down * down + across * across < _DUPLICATE_SHARE**2:
                    kept[i if peak[i] < peak[j] else j] = False
    return kept


@kernel
def _raise_free_crowns(
    rows: np.ndarray,
    cols: np.ndarray,
    peak: np.ndarray,
    ellipses: np.ndarray,
    heights: np.ndarray,
    valid: np.ndarray,
) -> None:
    for i in range(len(rows)):
        if peak[i] < _FREE_PEAK and min(ellipses[i, 2], ellipses[i, 3]) >= _LEAST_FREE_RADIUS:
            level, known, clear = _OPEN_SHARE * heights[rows[i], cols[i]], 0, 0
            for side in range(12):
                row = rows[i] + round(ellipses[i, 0] + _RING * ellipses[i, 2] * math.sin(side * math.pi / 6))
                col = cols[i] + round(ellipses[i, 1] + _RING * ellipses[i, 3] * math.cos(side * math.pi / 6))
                if 0 <= row < len(valid) and 0 <= col < valid.shape[1] and valid[row, col]:
                    known, clear = known + 1, clear + (heights[row, col] < level)
            peak[i] = _FREE_PEAK if clear >= max(0.7 * known, 5) else peak[i]


@kernel
def _move_to_tops(
    rows: np.ndarray,
    cols: np.ndarray,
    ellipses: np.ndarray,
    heights: np.ndarray,
    valid: np.ndarray,
    allowed: np.ndarray,
) -> None:
    """To the highest summit near the middle. A crown that leans on a taller one has none, and keeps its peak."""
    for i in range(len(rows)):
        y, x, best, down, across = ellipses[i, 0], ellipses[i, 1], 0.0, 0, 0
        tall = min(max(_TOP_SHARE * ellipses[i, 2], _TOP_LIMITS[0]), _TOP_LIMITS[1] - _MAX_OFFSET)
        wide = min(max(_TOP_SHARE * ellipses[i, 3], _TOP_LIMITS[0]), _TOP_LIMITS[1] - _MAX_OFFSET)
        for r in range(math.ceil(y - tall), math.floor(y + tall) + 1):
            for c in range(math.ceil(x - wide), math.floor(x + wide) + 1):
                row, col, distance = rows[i] + r, cols[i] + c, ((r - y) / tall) ** 2 + ((c - x) / wide) ** 2
                if (
                    distance <= 1
                    and 0 <= row < len(valid)
                    and 0 <= col < valid.shape[1]
                    and allowed[row, col]
                ):
                    # On a plateau, the cell nearest the middle wins.
                    merit = heights[row, col] - 1e-3 * distance
                    if merit > best:
                        merit *= _summit_weight(heights, valid, row, col)
                    if merit > best:
                        best, down, across = merit, r, c
        if best == 0:
            down, across = _way_to_border(heights, valid, rows[i], cols[i])
        rows[i], cols[i] = rows[i] + down, cols[i] + across
        ellipses[i, 0], ellipses[i, 1] = y - down, x - across


@kernel
def _way_to_border(heights: np.ndarray, valid: np.ndarray, row: int, col: int) -> tuple[int, int]:
    """The steps up a slope that ends at nodata, beyond which its tree stands. None for any other slope."""
    here = row, col
    for _ in range(int(_TOP_LIMITS[1])):
        higher = here
        for r in range(max(here[0] - 1, 0), min(here[0] + 2, len(valid))):
            for c in range(max(here[1] - 1, 0), min(here[1] + 2, valid.shape[1])):
                higher = (r, c) if heights[r, c] > heights[higher] else higher
        if higher == here:
            break
        here = higher
    is_cut = _summit_weight(heights, valid, *here) == _BESIDE_NODATA
    return (here[0] - row, here[1] - col) if is_cut else (0, 0)


@kernel
def _summit_weight(heights: np.ndarray, valid: np.ndarray, row: int, col: int) -> float:
    """1 for a summit, and 0 for a slope. One beside nodata may be a slope, so it is only the last resort."""
    weight = 1.0
    for r in range(row - 1, row + 2):
        for c in range(col - 1, col + 2):
            if not (0 <= r < len(valid) and 0 <= c < valid.shape[1] and valid[r, c]):
                weight = _BESIDE_NODATA
            elif heights[r, c] > heights[row, col]:
                return 0.0
    return weight
