"""Treetops as the local maxima of a surface."""

from __future__ import annotations

import numpy as np

from ..runtime.jit import kernel

RIM_REACH = 3


@kernel
def on_rim(valid: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Which tops adjoin nodata of 3 × 3 cells or more. Such a top is only where the data ends on a slope.

    Single missing cells, which are common inside crowns, do not count.
    """
    rim = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        for row in range(rows[i] - RIM_REACH + 1, rows[i] + RIM_REACH):
            for col in range(cols[i] - RIM_REACH + 1, cols[i] + RIM_REACH):
                if not (0 <= row < valid.shape[0] and 0 <= col < valid.shape[1] and valid[row, col]):
                    rim[i] |= not valid[
                        max(row - 1, 0) : max(row + 2, 0), max(col - 1, 0) : max(col + 2, 0)
                    ].any()
    return rim


@kernel
def find_maxima(
    surface: np.ndarray, eligible: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, in reading order, of the eligible cells that are highest within their `radius`.

    `radius` gives each cell's window in cells; the eight neighbours always count. Cells that are not
    eligible take no part. A flat summit gives one top, the cell nearest its middle.
    """
    rows, cols = surface.shape
    is_top = np.zeros((rows, cols), np.bool_)
    seen = np.zeros((rows, cols), np.bool_)
    plateau = np.empty(rows * cols, np.int32)
    has_higher = np.empty(cols, np.bool_)
    for row in range(rows):
        # Nearly every cell has a higher one beside it, which whole rows can be tested for at once.
        here, above, below = surface[row], max(row - 1, 0), min(row + 1, rows - 1)
        has_higher.fill(False)
        _mark_lower(has_higher, here, surface[above], eligible[above])
        _mark_lower(has_higher, here, surface[below], eligible[below])
        _mark_lower(has_higher[1:], here[1:], here[:-1], eligible[row, :-1])
        _mark_lower(has_higher[:-1], here[:-1], here[1:], eligible[row, 1:])
        for col in range(cols):
            if not has_higher[col] and eligible[row, col] and not seen[row, col]:
                summit = _summit(surface, eligible, seen, plateau, row, col)
                if summit >= 0:
                    is_top[summit // cols, summit % cols] = True
    top_rows, top_cols = np.nonzero(is_top)
    kept = 0
    for i in range(len(top_rows)):
        row, col = top_rows[i], top_cols[i]
        if _dominates(surface, eligible, is_top, row, col, radius[row, col]):
            top_rows[kept], top_cols[kept] = row, col
            kept += 1
    return top_rows[:kept].copy(), top_cols[:kept].copy()


@kernel
def _mark_lower(marks: np.ndarray, values: np.ndarray, others: np.ndarray, counted: np.ndarray) -> None:
    for i in range(len(marks)):
        marks[i] |= (others[i] > values[i]) & counted[i]


@kernel
def _summit(
    surface: np.ndarray, eligible: np.ndarray, seen: np.ndarray, plateau: np.ndarray, row: int, col: int
) -> int:
    """The flat index of the middle of the level patch at a cell, or -1 if higher ground adjoins it."""
    rows, cols = surface.shape
    value, size, visited, is_summit = surface[row, col], 1, 0, True
    plateau[0], seen[row, col] = row * cols + col, True
    sum_row = sum_col = 0
    while visited < size:
        row, col = plateau[visited] // cols, plateau[visited] % cols
        sum_row, sum_col, visited = sum_row + row, sum_col + col, visited + 1
        for r in range(max(row - 1, 0), min(row + 2, rows)):
            for c in range(max(col - 1, 0), min(col + 2, cols)):
                if eligible[r, c] and surface[r, c] >= value:
                    if surface[r, c] > value:
                        is_summit = False
                    elif not seen[r, c]:
                        plateau[size], seen[r, c] = r * cols + c, True
                        size += 1
    best, nearest = -1, np.inf
    for i in range(size if is_summit else 0):
        distance = (
            float(plateau[i] // cols * size - sum_row) ** 2 + float(plateau[i] % cols * size - sum_col) ** 2
        )
        if distance < nearest:
            best, nearest = plateau[i], distance
    return best


@kernel
def _dominates(
    surface: np.ndarray, eligible: np.ndarray, is_top: np.ndarray, row: int, col: int, radius: float
) -> bool:
    """Whether nothing within the radius is higher, and no earlier summit is as high."""
    reach, value = int(radius), surface[row, col]
    for r in range(max(row - reach, 0), min(row + reach + 1, surface.shape[0])):
        for c in range(max(col - reach, 0), min(col + reach + 1, surface.shape[1])):
            if (
                surface[r, c] >= value
                and eligible[r, c]
                and (r - row) ** 2 + (c - col) ** 2 <= radius * radius
            ):
                earlier = r < row or (r == row and c < col)
                if surface[r, c] > value or (earlier and is_top[r, c]):
                    return False
    return True


@kernel
def snap_to_summits(
    heights: np.ndarray, eligible: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Moves each top found on a smoothed surface to the highest of its nine cells, unless that is taken."""
    taken = np.zeros(heights.shape, np.bool_)
    rows, cols = rows.copy(), cols.copy()
    for i in range(len(rows)):
        taken[rows[i], cols[i]] = True
    for i in range(len(rows)):
        row, col = rows[i], cols[i]
        for r in range(max(row - 1, 0), min(row + 2, heights.shape[0])):
            for c in range(max(col - 1, 0), min(col + 2, heights.shape[1])):
                if eligible[r, c] and not taken[r, c] and heights[r, c] > heights[rows[i], cols[i]]:
                    rows[i], cols[i] = r, c
        taken[rows[i], cols[i]] = True
    return rows, cols
