"""Finds the cells of a height raster that hold a number but no height: spikes, and seams of zeros.

Arrays are float32 metres, with NaN in empty cells.
"""

from __future__ import annotations

import numpy as np

from ..runtime.jit import kernel

# In metres, a spike stands at least this far above all around it. Dead stems and narrow tops reach less.
_SPIKE_RISE = 10.0
# A wide cell can hold a whole crown, so this many cell widths are added.
_SPIKE_SLOPE, _NARROWEST_CELL = 20.0, 0.5
_SPIKE_CELLS = 4

_CANOPY = 2.0
# In cells: how far a seam is followed each way, how long it must be, and how far each find is extended.
_FOLLOWED, _SEAM_LENGTH, _EXTENDED = 16, 24, 6
_MIN_CUTS = 4
NOISE_REACH = _FOLLOWED + _EXTENDED


def find_noise(heights: np.ndarray, cell: float) -> np.ndarray:
    """Which cells are spikes or seams, given cells of `cell` metres.

    A spike is up to four cells that tower over all others within two cells. A seam is a straight line of zeros,
    one or two cells wide, that cuts through crowns rather than passes between them.
    """
    noise = np.zeros(heights.shape, bool)
    _mark_noise(heights, np.float32(_SPIKE_RISE + _SPIKE_SLOPE * max(cell, _NARROWEST_CELL)), noise)
    return noise


@kernel
def _mark_noise(heights: np.ndarray, rise: float, noise: np.ndarray) -> None:
    rows, cols = heights.shape
    suspect = np.ones(cols, np.bool_)
    for i in range(rows):
        line, above = heights[i], heights[max(i - 1, 0)]
        # Free of branches, this clears nearly all cells several at a time.
        here, left, second_left, up, doubt = line[2:], line[1:], line, above[2:], suspect[2:]
        for j in range(cols - 2):
            is_edge = (here[j] == 0) & ((up[j] > _CANOPY) | (left[j] > _CANOPY))
            doubt[j] = is_edge | ((here[j] == here[j]) & ~(second_left[j] > here[j] - rise))
        for j in range(cols):
            if not suspect[j]:
                continue
            if line[j] != 0:
                noise[i, j] |= _is_spike(heights, i, j, rise)
                continue
            if 3 <= i < rows - 3 and above[j] > _CANOPY and (heights[i + 1, j] > 0 or heights[i + 2, j] > 0):
                _follow_seam(heights, i, j, noise)
            if 3 <= j < cols - 3 and line[j - 1] > _CANOPY and (line[j + 1] > 0 or line[j + 2] > 0):
                _follow_seam(heights.T, j, i, noise.T)


@kernel
def _is_spike(heights: np.ndarray, i: int, j: int, rise: float) -> bool:
    level, high, low = heights[i, j] - rise, 0, 0
    for row in range(max(i - 2, 0), min(i + 3, heights.shape[0])):
        for col in range(max(j - 2, 0), min(j + 3, heights.shape[1])):
            if heights[row, col] <= level:
                low += 1
            elif heights[row, col] > level:
                if max(abs(row - i), abs(col - j)) == 2 or heights[row, col] < level + rise / 2:
                    return False
                high += 1
    return high <= _SPIKE_CELLS and low >= 8


@kernel
def _follow_seam(heights: np.ndarray, row: int, col: int, seams: np.ndarray) -> None:
    """Marks the seam, if any, that runs along a row from this cell."""
    for width in (1, 2):
        if row + width + 3 > heights.shape[0] or _cut(heights, row, col, width) <= 0:
            continue
        first, last = col, col
        while first > max(col - _FOLLOWED, 0) and _is_blank(heights, row, first - 1, width):
            first -= 1
        while last < min(col + _FOLLOWED, heights.shape[1] - 1) and _is_blank(heights, row, last + 1, width):
            last += 1
        through, between = 0, 0
        for other in range(first, last + 1):
            cut = _cut(heights, row, other, width)
            through, between = through + (cut > 0), between + (cut < 0)
        reaches_edge = first == 0 or last == heights.shape[1] - 1
        if last - first >= (_FOLLOWED if reaches_edge else _SEAM_LENGTH) and through >= max(
            _MIN_CUTS, between
        ):
            seams[row : row + width, max(first, col - _EXTENDED) : min(last, col + _EXTENDED) + 1] = True


@kernel
def _is_blank(heights: np.ndarray, row: int, col: int, width: int) -> bool:
    return not (abs(heights[row, col]) > 0 or abs(heights[row + width - 1, col]) > 0)


@kernel
def _cut(heights: np.ndarray, row: int, col: int, width: int) -> int:
    """1 where a line cuts through a crown, -1 where the canopy falls to it from both sides, and else 0."""
    below = row + width
    if not _is_blank(heights, row, col, width):
        return 0
    if not (heights[row - 1, col] > _CANOPY and heights[below, col] > _CANOPY):
        return 0
    # Narrow rows of trees have no slope to judge by.
    is_wide_above = heights[row - 2, col] > _CANOPY and heights[row - 3, col] > _CANOPY
    if not (is_wide_above or (heights[below + 1, col] > _CANOPY and heights[below + 2, col] > _CANOPY)):
        return 0
    rises = heights[row - 1, col] > heights[row - 2, col] or heights[below, col] > heights[below + 1, col]
    return 1 if rises else -1
