"""Traces labelled cells as valid polygons that never overlap."""

from __future__ import annotations

import numpy as np

from ..geometry.shapes import Shapes
from ..runtime.jit import kernel

# Headings in anticlockwise order: west, south, east, north. The walk keeps the crown on its left, so
# it follows a cell's north, west, south and east side in turn, starting from these corners.
_DOWN, _ACROSS = np.array([0, 1, 0, -1]), np.array([-1, 0, 1, 0])
_START_ROW, _START_COL = np.array([0, 0, 1, 1]), np.array([1, 0, 0, 1])


def trace_crowns(
    labels: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    valid: np.ndarray,
    peaks: np.ndarray,
    smooth: bool = False,
) -> tuple[Shapes, np.ndarray, np.ndarray, np.ndarray]:
    """The crown of each top: the cells of its label that are joined to it side by side.

    Returns outlines as (column, row), cell counts, the highest of `peaks`, and whether nodata adjoins.
    `smooth` cuts every corner through the middle of its sides, as the neighbouring crown does too.
    """
    padded = np.pad(labels.astype(np.int32, copy=False), 1)
    crowns, members, member_starts, sides = _gather_crowns(padded, rows + 1, cols + 1)
    highest, edge = _inspect(
        members, member_starts, np.pad(valid, 1).ravel(), np.pad(peaks, 1).ravel(), padded.shape[1]
    )
    outlines = Shapes(*_trace(crowns, members, member_starts, sides, padded.shape[1], smooth))
    return outlines, np.diff(member_starts), highest, edge


@kernel
def crown_extents(labels: np.ndarray, rows: np.ndarray, cols: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """The crowns of `trace_crowns`, untraced: rows of their top, left, bottom and right edges, and highest peak.

    `peaks` may be empty. Training calls this for every evaluation, so it fills a run of cells at a time.
    """
    extents, unvisited = np.empty((5, len(rows))), labels.copy()
    stack = np.empty((2 * labels.size + 1, 2), np.int32)
    for i in range(len(rows)):
        label, peak = labels[rows[i], cols[i]], -np.inf
        top, left, bottom, right = rows[i], cols[i], rows[i] + 1, cols[i] + 1
        stack[0, 0], stack[0, 1], size = rows[i], cols[i], 1
        while size:
            size -= 1
            row, start, end = stack[size, 0], stack[size, 1], stack[size, 1]
            if unvisited[row, start] != label:
                continue
            while start > 0 and unvisited[row, start - 1] == label:
                start -= 1
            while end < labels.shape[1] and unvisited[row, end] == label:
                end += 1
            top, left, bottom, right = min(top, row), min(left, start), max(bottom, row + 1), max(right, end)
            for col in range(start, end):
                unvisited[row, col] = 0
                if peaks.size and peaks[row, col] > peak:
                    peak = peaks[row, col]
            for beside in (max(row - 1, 0), min(row + 1, len(labels) - 1)):
                for col in range(start, end):
                    if unvisited[beside, col] == label and (
                        col == start or unvisited[beside, col - 1] != label
                    ):
                        stack[size, 0], stack[size, 1], size = beside, col, size + 1
        extents[0, i], extents[1, i], extents[2, i], extents[3, i] = top, left, bottom, right
        extents[4, i] = peak if peak > -np.inf else np.nan
    return extents


@kernel
def _gather_crowns(
    labels: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Flat crown numbers, each crown's cells with its first in reading order leading, and the sides in all."""
    width, flat = labels.shape[1], labels.ravel()
    crowns = np.zeros(len(flat), np.int32)
    members = np.empty(len(flat), np.int32)
    starts = np.zeros(len(rows) + 1, np.int64)
    count = sides = 0
    for crown in range(len(rows)):
        top = rows[crown] * width + cols[crown]
        label, visited, first = flat[top], count, count
        crowns[top], members[count] = crown + 1, top
        count += 1
        while visited < count:
            cell = members[visited]
            if cell < members[first]:
                first = visited
            visited += 1
            for neighbour in (cell - width, cell - 1, cell + 1, cell + width):
                if flat[neighbour] != label:
                    sides += 1
                elif crowns[neighbour] == 0:
                    crowns[neighbour], members[count] = crown + 1, neighbour
                    count += 1
        members[starts[crown]], members[first] = members[first], members[starts[crown]]
        starts[crown + 1] = count
    return crowns, members, starts, sides


@kernel
def _inspect(
    members: np.ndarray, starts: np.ndarray, valid: np.ndarray, peaks: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    highest = np.empty(len(starts) - 1, np.float32)
    edge = np.empty(len(starts) - 1, np.bool_)
    for crown in range(len(edge)):
        peak, surrounded = -np.inf, True
        for i in range(starts[crown], starts[crown + 1]):
            cell = members[i]
            if peaks[cell] > peak:
                peak = peaks[cell]
            surrounded &= valid[cell - width] & valid[cell - 1] & valid[cell + 1] & valid[cell + width]
        highest[crown], edge[crown] = peak if peak > -np.inf else np.nan, not surrounded
    return highest, edge


@kernel
def _trace(
    crowns: np.ndarray, members: np.ndarray, starts: np.ndarray, sides: int, width: int, smooth: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    xy = np.empty((sides + sides // 4 + 1, 2))
    ring_starts = np.zeros(sides // 4 + 1, np.int64)
    shape_starts = np.zeros(len(starts), np.int64)
    walked = np.zeros(len(crowns), np.bool_)
    rings = 0
    for crown in range(len(starts) - 1):
        # Every ring runs along some cell's north side, and the leading cell's is on the outer ring.
        for i in range(starts[crown], starts[crown + 1]):
            cell = members[i]
            if crowns[cell - width] != crown + 1 and not walked[cell]:
                ring_starts[rings + 1] = _walk(crowns, walked, cell, width, smooth, xy, ring_starts[rings])
                rings += 1
        shape_starts[crown + 1] = rings
    return xy[: ring_starts[rings]], ring_starts[: rings + 1].copy(), shape_starts


@kernel
def _walk(
    crowns: np.ndarray, walked: np.ndarray, start: int, width: int, smooth: bool, xy: np.ndarray, at: int
) -> int:
    """Writes the closed ring through the north side of `start` into `xy` from row `at`; returns its end."""
    crown, first = crowns[start], at
    cell, row, col, heading = np.int64(start), start // width - 1, start % width - 1, 0
    turn = 0
    while True:
        if heading == 0:
            walked[cell] = True
        right = (heading + 3) & 3
        ahead = cell + _DOWN[heading] * width + _ACROSS[heading]
        diagonal = ahead + _DOWN[right] * width + _ACROSS[right]
        # Crossing to a cell that touches only at a corner keeps each hole a ring of its own.
        previous, turn = turn, -1 if crowns[diagonal] == crown else 0 if crowns[ahead] == crown else 1
        # Between opposite turns, or none, a side's middle lies on a straight line and is left out.
        if smooth and (turn + previous != 0 or at == first):
            xy[at, 0] = col + _START_COL[heading] + _ACROSS[heading] / 2
            xy[at, 1] = row + _START_ROW[heading] + _DOWN[heading] / 2
            at += 1
        elif turn != 0 and not smooth:
            xy[at, 0] = col + _START_COL[heading] + _ACROSS[heading]
            xy[at, 1] = row + _START_ROW[heading] + _DOWN[heading]
            at += 1
        if turn != 1:
            cell, row, col = ahead, row + _DOWN[heading], col + _ACROSS[heading]
        if turn == -1:
            cell, row, col = diagonal, row + _DOWN[right], col + _ACROSS[right]
        heading = (heading + turn) & 3
        if cell == start and heading == 0:
            xy[at, 0], xy[at, 1] = xy[first, 0], xy[first, 1]
            return at + 1
