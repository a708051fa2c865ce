"""Kernels of plane geometry: areas, centroids, the overlap of boxes, and points in polygons."""

from __future__ import annotations

import numpy as np

from ..runtime.jit import kernel


@kernel
def ring_area(xy: np.ndarray, start: int, stop: int) -> float:
    """The signed area of a closed ring: positive when it runs anticlockwise."""
    twice = 0.0
    for i in range(start + 1, stop - 1):
        twice += (xy[i, 0] - xy[start, 0]) * (xy[i + 1, 1] - xy[start, 1])
        twice -= (xy[i + 1, 0] - xy[start, 0]) * (xy[i, 1] - xy[start, 1])
    return twice / 2


@kernel
def measure_shapes(xy: np.ndarray, ring_starts: np.ndarray, shape_starts: np.ndarray) -> np.ndarray:
    """For each shape: area, centroid x and y, west, south, east, north."""
    measures = np.full((len(shape_starts) - 1, 7), np.nan)
    for shape in range(len(measures)):
        first, last = ring_starts[shape_starts[shape]], ring_starts[shape_starts[shape + 1]]
        if first == last:
            measures[shape, 0] = 0
            continue
        # Sums are taken about the first vertex, since map coordinates are large.
        x0, y0 = xy[first, 0], xy[first, 1]
        west, south, east, north = x0, y0, x0, y0
        twice = moment_x = moment_y = sum_x = sum_y = 0.0
        for ring in range(shape_starts[shape], shape_starts[shape + 1]):
            for i in range(ring_starts[ring], ring_starts[ring + 1]):
                west, east = min(west, xy[i, 0]), max(east, xy[i, 0])
                south, north = min(south, xy[i, 1]), max(north, xy[i, 1])
                x, y = xy[i, 0] - x0, xy[i, 1] - y0
                sum_x, sum_y = sum_x + x, sum_y + y
                if i + 1 < ring_starts[ring + 1]:
                    next_x, next_y = xy[i + 1, 0] - x0, xy[i + 1, 1] - y0
                    cross = x * next_y - next_x * y
                    twice += cross
                    moment_x, moment_y = moment_x + cross * (x + next_x), moment_y + cross * (y + next_y)
        x = moment_x / (3 * twice) if twice else sum_x / (last - first)
        y = moment_y / (3 * twice) if twice else sum_y / (last - first)
        for column, value in enumerate((abs(twice) / 2, x0 + x, y0 + y, west, south, east, north)):
            measures[shape, column] = value
    return measures


@kernel
def box_iou(a: np.ndarray, b: np.ndarray) -> float:
    """The intersection over union of two boxes (west, south, east, north); 0 if neither has an area."""
    common = max(min(a[2], b[2]) - max(a[0], b[0]), 0) * max(min(a[3], b[3]) - max(a[1], b[1]), 0)
    union = (a[2] - a[0]) * (a[3] - a[1]) + (b[2] - b[0]) * (b[3] - b[1]) - common
    return common / union if union > 0 else 0.0


@kernel
def paired_box_iou(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`box_iou` of each row of `first` with the same row of `second`."""
    iou = np.empty(len(first))
    for i in range(len(first)):
        iou[i] = box_iou(first[i], second[i])
    return iou


@kernel
def point_inside(xy: np.ndarray, ring_starts: np.ndarray, x: float, y: float) -> bool:
    """The even-odd rule over the rings that `ring_starts` bounds.

    A point on an edge belongs to just one of two neighbours: the one to its east, or north.
    """
    inside = False
    for ring in range(len(ring_starts) - 1):
        for i in range(ring_starts[ring], ring_starts[ring + 1] - 1):
            inside ^= _passes_east(xy[i, 0], xy[i, 1], xy[i + 1, 0], xy[i + 1, 1], x, y)
    return inside


@kernel
def points_inside(xy: np.ndarray, ring_starts: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`point_inside` for many points. Each is tested only against the few edges of its horizontal strip."""
    inside = np.zeros(len(x), np.bool_)
    south, north, travel = np.inf, -np.inf, 0.0
    for ring in range(len(ring_starts) - 1):
        for i in range(ring_starts[ring], ring_starts[ring + 1] - 1):
            south, north = min(south, xy[i, 1]), max(north, xy[i, 1])
            travel += abs(xy[i + 1, 1] - xy[i, 1])
    if not 0 < travel < np.inf:
        return inside
    # An outline that zigzags gets fewer strips, so that an edge lies in few of them.
    vertices = ring_starts[-1] - ring_starts[0]
    strips = int(min(4 * vertices * (north - south) / travel, len(x) // 16)) + 1
    scale = (strips - 1) / (north - south)
    edges, starts = _edges_by_strip(xy, ring_starts, south, scale, strips)
    for point in range(len(x)):
        if south <= y[point] < north:
            strip, odd = int((y[point] - south) * scale), False
            for i in range(starts[strip], starts[strip + 1]):
                odd ^= _passes_east(edges[i, 0], edges[i, 1], edges[i, 2], edges[i, 3], x[point], y[point])
            inside[point] = odd
    return inside


@kernel
def _edges_by_strip(
    xy: np.ndarray, ring_starts: np.ndarray, south: float, scale: float, strips: int
) -> tuple[np.ndarray, np.ndarray]:
    """The edges (x0, y0, x1, y1) that reach into each strip, and where each strip starts among them."""
    starts = np.zeros(strips + 2, np.int64)
    for ring in range(len(ring_starts) - 1):
        for i in range(ring_starts[ring], ring_starts[ring + 1] - 1):
            for strip in _strips_between(xy[i, 1], xy[i + 1, 1], south, scale, strips):
                starts[strip + 2] += 1
    for strip in range(strips):
        starts[strip + 2] += starts[strip + 1]
    edges = np.empty((starts[-1], 4))
    for ring in range(len(ring_starts) - 1):
        for i in range(ring_starts[ring], ring_starts[ring + 1] - 1):
            for strip in _strips_between(xy[i, 1], xy[i + 1, 1], south, scale, strips):
                at = starts[strip + 1]
                edges[at, 0], edges[at, 1] = xy[i, 0], xy[i, 1]
                edges[at, 2], edges[at, 3] = xy[i + 1, 0], xy[i + 1, 1]
                starts[strip + 1] += 1
    return edges, starts


@kernel
def _strips_between(y0: float, y1: float, south: float, scale: float, strips: int) -> range:
    first, last = int((min(y0, y1) - south) * scale), int((max(y0, y1) - south) * scale)
    return range(max(first, 0), min(last + 1, strips) if y0 != y1 else 0)


@kernel
def _passes_east(x0: float, y0: float, x1: float, y1: float, x: float, y: float) -> bool:
    """Whether an edge crosses the ray from a point to the east."""
    if (y0 > y) == (y1 > y):
        return False
    # Always from the lower end, so that neighbours compute a shared edge alike.
    if y0 > y1:
        x0, y0, x1, y1 = x1, y1, x0, y0
    return x < x0 + (y - y0) * (x1 - x0) / (y1 - y0)
