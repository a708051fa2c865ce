"""The plane geometry of a crown's points: which lie in its outline, and their convex hull."""

from __future__ import annotations

import numpy as np

from ...filters.grouped import GroupedArray, counting_sort
from ...geometry.planar import points_inside
from ...geometry.shapes import Shapes
from ...runtime.jit import kernel

_BUCKET_M = 1.0


def points_in_shapes(shapes: Shapes, x: np.ndarray, y: np.ndarray) -> tuple[GroupedArray, np.ndarray]:
    """The indices of the points within each shape, grouped by shape. Shapes may overlap."""
    if not len(x):
        return GroupedArray(np.empty(0, int), len(shapes)), np.empty(0, int)
    west, south = x.min(), y.min()
    rows, cols = ((y - south) / _BUCKET_M).astype(int), ((x - west) / _BUCKET_M).astype(int)
    width, height = cols.max() + 1, rows.max() + 1
    order, bucket_starts = counting_sort(rows * width + cols, width * height)

    corners = np.nan_to_num((shapes.bounds() - [west, south, west, south]) / _BUCKET_M, nan=-2)
    boxes = np.clip(np.floor(corners) + np.array([0, 0, 1, 1]), 0, [width, height, width, height]).astype(int)
    outlines = shapes.xy, shapes.ring_starts, shapes.shape_starts
    members, sizes = _gather(*outlines, boxes, bucket_starts, width, x[order], y[order])
    return GroupedArray.from_lengths(sizes), order[members]


@kernel
def _gather(
    xy: np.ndarray,
    ring_starts: np.ndarray,
    shape_starts: np.ndarray,
    boxes: np.ndarray,
    bucket_starts: np.ndarray,
    width: int,
    x: np.ndarray,
    y: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    capacity = 0
    for shape in range(len(boxes)):
        for row in range(boxes[shape, 1], boxes[shape, 3]):
            first, last = row * width + boxes[shape, 0], row * width + boxes[shape, 2]
            capacity += bucket_starts[last] - bucket_starts[first]
    members, sizes, found = np.empty(capacity, np.int64), np.zeros(len(boxes), np.int64), 0
    for shape in range(len(boxes)):
        # The points in the shape's box are put after the members so far, and then thinned in place.
        end = found
        for row in range(boxes[shape, 1], boxes[shape, 3]):
            first, last = row * width + boxes[shape, 0], row * width + boxes[shape, 2]
            for point in range(bucket_starts[first], bucket_starts[last]):
                members[end] = point
                end += 1
        near = members[found:end]
        rings = ring_starts[shape_starts[shape] : shape_starts[shape + 1] + 1]
        inside = points_inside(xy, rings, x[near], y[near])
        for i in range(len(near)):
            if inside[i]:
                members[found] = near[i]
                found += 1
                sizes[shape] += 1
    return members[:found], sizes


def convex_hulls(grouped: GroupedArray, x: np.ndarray, y: np.ndarray) -> tuple[Shapes, np.ndarray]:
    """The hull of each group, and its greatest width in metres. An empty group has a missing shape and no width."""
    corners, sizes, widths = _jarvis_march(x, y, grouped.starts)
    rings = np.concatenate([[0], np.cumsum(sizes[sizes > 0])])
    shapes = np.concatenate([[0], np.cumsum(sizes > 0)])
    return Shapes(np.column_stack([x[corners], y[corners]]), rings, shapes), widths


def greatest_widths(grouped: GroupedArray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The longest distance between two points of each group, in metres; 0 for an empty one."""
    return _jarvis_march(x, y, grouped.starts)[2]


@kernel
def _jarvis_march(
    x: np.ndarray, y: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Jarvis's march, which needs no sorting: closed rings of indices, their lengths, and their widths."""
    corners = np.empty(len(x) + len(starts), np.int64)
    sizes, widths, end = np.zeros(len(starts) - 1, np.int64), np.zeros(len(starts) - 1), 0
    for group in range(len(sizes)):
        start, stop, ring = starts[group], starts[group + 1], end
        if start == stop:
            continue
        first = start
        for i in range(start, stop):
            if x[i] < x[first] or (x[i] == x[first] and y[i] < y[first]):
                first = i
        corner = first
        for _ in range(stop - start):
            corners[end] = corner
            end += 1
            corner = _next_corner(x, y, start, stop, corner)
            if x[corner] == x[first] and y[corner] == y[first]:
                break
        for a in range(ring, end):
            for b in range(ring, a):
                span = (x[corners[a]] - x[corners[b]]) ** 2 + (y[corners[a]] - y[corners[b]]) ** 2
                widths[group] = max(widths[group], span)
        corners[end] = first
        end += 1
        sizes[group], widths[group] = end - ring, widths[group] ** 0.5
    return corners[:end], sizes, widths


@kernel
def _next_corner(x: np.ndarray, y: np.ndarray, start: int, stop: int, corner: int) -> int:
    """The point that has all others on its left, seen from a corner; the farthest of any in line."""
    best, east, north = corner, 0.0, 0.0
    for i in range(start, stop):
        dx, dy = x[i] - x[corner], y[i] - y[corner]
        turn = east * dy - north * dx
        # Coordinates come in steps of a millimetre or more, so a smaller turn than this is rounding.
        if turn < -1e-7 or (turn <= 1e-7 and dx * dx + dy * dy > east * east + north * north):
            best, east, north = i, dx, dy
    return best
