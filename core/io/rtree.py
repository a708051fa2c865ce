"""Packs boxes into the nodes of an SQLite R*Tree, many times faster than inserting them one by one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

ROOT = 1

# The layout that SQLite documents for the blobs of its `_node` table.
_CELL = np.dtype([("id", ">i8"), ("box", ">f4", 4)])
_HEADER_BYTES = 4


class Level(NamedTuple):
    """One level of the tree: its nodes' numbers and blobs, and which node holds each child."""

    numbers: np.ndarray
    blobs: list[bytes]
    children: np.ndarray
    holders: np.ndarray


def rounded_outwards(bounds: np.ndarray) -> np.ndarray:
    """Rows of west, south, east and north as the tree's float32 boxes: west, east, south, north."""
    outwards = np.array([-np.inf, np.inf, -np.inf, np.inf], np.float32)
    return np.nextafter(bounds[:, [0, 2, 1, 3]].astype(np.float32), outwards)


def pack(ids: np.ndarray, boxes: np.ndarray, node_bytes: int) -> Iterator[Level]:
    """The levels from the leaves up to the root, by sort-tile-recursive packing."""
    capacity = (node_bytes - _HEADER_BYTES) // _CELL.itemsize
    next_number, depth = ROOT + 1, 0
    while True:
        count = math.ceil(len(ids) / capacity)
        numbers = np.arange(count) + (next_number if count > 1 else ROOT)
        order = _tile_order(boxes, capacity * math.ceil(math.sqrt(count)))
        holders = np.empty(len(ids), np.int64)
        holders[order] = numbers.repeat(capacity)[: len(ids)]
        cells = np.empty(len(ids), _CELL)
        cells["id"], cells["box"] = ids[order], boxes[order]
        starts = np.arange(0, len(ids), capacity)
        blobs = [
            _blob(cells[start : start + capacity], depth if count == 1 else 0, node_bytes) for start in starts
        ]
        yield Level(numbers, blobs, ids, holders)
        if count == 1:
            return
        least, most = np.minimum.reduceat(boxes[order], starts), np.maximum.reduceat(boxes[order], starts)
        ids, boxes = numbers, np.where([True, False, True, False], least, most)
        next_number, depth = next_number + count, depth + 1


def _tile_order(boxes: np.ndarray, per_strip: int) -> np.ndarray:
    strips = np.empty(len(boxes), np.int32)
    strips[np.argsort(boxes[:, 2], kind="stable")] = np.arange(len(boxes)) // per_strip
    return np.lexsort((boxes[:, 0], strips))


def _blob(cells: np.ndarray, depth: int, size: int) -> bytes:
    return (depth.to_bytes(2, "big") + len(cells).to_bytes(2, "big") + cells.tobytes()).ljust(size, b"\0")
