"""Kernels on the flat arrays of `Shapes`."""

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
def point_inside(xy: np.ndarray, ring_starts: np.ndarray, x: float, y: float) -> bool:
    """The even-odd rule over the rings that `ring_starts` bounds."""
    inside = False
    for ring in range(len(ring_starts) - 1):
        for i in range(ring_starts[ring], ring_starts[ring + 1] - 1):
            if (xy[i, 1] > y) != (xy[i + 1, 1] > y):
                # Always from the lower end, so that neighbours compute a shared edge alike.
                a, b = (i, i + 1) if xy[i, 1] < xy[i + 1, 1] else (i + 1, i)
                if x < xy[a, 0] + (y - xy[a, 1]) * (xy[b, 0] - xy[a, 0]) / (xy[b, 1] - xy[a, 1]):
                    inside = not inside
    return inside


@kernel
def points_inside(xy: np.ndarray, ring_starts: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    inside = np.empty(len(x), np.bool_)
    for i in range(len(x)):
        inside[i] = point_inside(xy, ring_starts, x[i], y[i])
    return inside
