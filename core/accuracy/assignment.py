"""Kernels for sparse one-to-one pairing. Training pairs each plot thousands of times, on all threads.

On 500 trees, `assign` is eight times as fast as either of SciPy's solvers, and more on larger plots.
"""

from __future__ import annotations

import heapq

import numpy as np

from ..filters.grouped import counting_sort
from ..runtime.jit import kernel


def touching_boxes(
    first: np.ndarray, second: np.ndarray, reach: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Indices into each of the boxes that come within `reach` metres on both axes, ordered by `second`."""
    from_west = np.argsort(first[:, 0], kind="stable")
    return _sweep(first, from_west, first[from_west, 0], second, float(reach))


@kernel
def _sweep(
    first: np.ndarray, from_west: np.ndarray, wests: np.ndarray, second: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    widest = 0.0
    for i in range(len(first)):
        widest = max(widest, first[i, 2] - first[i, 0])
    firsts, seconds = np.empty(0, np.int64), np.empty(0, np.int64)
    # The first round only counts.
    for filling in range(2):
        count = 0
        for j in range(len(second)):
            for i in from_west[np.searchsorted(wests, second[j, 0] - reach - widest) :]:
                if first[i, 0] > second[j, 2] + reach:
                    break
                same_rows = first[i, 1] <= second[j, 3] + reach and first[i, 3] >= second[j, 1] - reach
                if same_rows and first[i, 2] >= second[j, 0] - reach:
                    if filling:
                        firsts[count], seconds[count] = i, j
                    count += 1
        if not filling:
            firsts, seconds = np.empty(count, np.int64), np.empty(count, np.int64)
    return firsts, seconds


@kernel
def assign(
    rows: np.ndarray, cols: np.ndarray, cost: np.ndarray, row_count: int, col_count: int
) -> np.ndarray:
    """Each row's column, or -1: as many pairs as possible, and of those the cheapest.

    The allowed pairs come sorted by row, with costs from 0 to 1. This is the Hungarian method by
    shortest augmenting paths, in which column `col_count + row` stands for leaving a row unpaired.
    """
    _, starts = counting_sort(rows, row_count)
    columns, unpaired_cost = col_count + row_count, row_count + 1.0
    col_of, row_of = np.full(row_count, -1, np.int64), np.full(columns, -1, np.int64)
    row_price, col_price, distance = np.zeros(row_count), np.zeros(columns), np.zeros(columns)
    # Marked with the search that last reached or settled each column, so that nothing needs clearing.
    reached, settled = np.full(columns, -1, np.int64), np.full(columns, -1, np.int64)
    came_from, path = np.zeros(columns, np.int64), np.zeros(columns, np.int64)

    for start in range(row_count):
        if starts[start] == starts[start + 1]:
            continue
        frontier = [(np.inf, -1)]
        row, col, length, steps = start, -1, 0.0, 0
        while row >= 0:
            for edge in range(starts[row], starts[row + 1] + 1):
                real = edge < starts[row + 1]
                col = cols[edge] if real else col_count + row
                through = length + (cost[edge] if real else unpaired_cost) - row_price[row] - col_price[col]
                if settled[col] != start and (reached[col] != start or through < distance[col]):
                    reached[col], distance[col], came_from[col] = start, through, row
                    heapq.heappush(frontier, (through, col))
            length, col = heapq.heappop(frontier)
            while settled[col] == start:
                length, col = heapq.heappop(frontier)
            settled[col], path[steps], row = start, col, row_of[col]
            steps += 1
        row_price[start] += length
        for step in range(steps - 1):
            row_price[row_of[path[step]]] += length - distance[path[step]]
            col_price[path[step]] -= length - distance[path[step]]
        while col >= 0:
            row = came_from[col]
            row_of[col] = row
            col, col_of[row] = int(col_of[row]), col
    for row in range(row_count):
        if col_of[row] >= col_count:
            col_of[row] = -1
    return col_of
