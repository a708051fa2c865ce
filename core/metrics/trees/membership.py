"""Which points lie in which crown."""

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
            capacity += (
                bucket_starts[row * width + boxes[shape, 2]] - bucket_starts[row * width + boxes[shape, 0]]
            )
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
