"""The areas that crown outlines share."""

from __future__ import annotations

import numpy as np
from osgeo import ogr

from ..geometry.shapes import Shapes
from ..geometry.wkb import to_wkb


def common_areas(
    first: Shapes, second: Shapes, i: np.ndarray, j: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair of shapes `first[i]` and `second[j]`: the area in both, in the first and in the second."""
    a, b = _polygons(first, i), _polygons(second, j)
    common = [_area(a[m].Intersection(b[n])) if m in a and n in b else 0.0 for m, n in zip(i, j)]
    return np.array(common, float), first.areas()[i], second.areas()[j]


def _polygons(shapes: Shapes, which: np.ndarray) -> dict[int, ogr.Geometry]:
    which = np.unique(which[shapes.areas()[which] > 0])
    # A zero buffer mends the self-crossings of drawn outlines, which would make the intersection fail.
    polygons = (ogr.CreateGeometryFromWkb(wkb).Buffer(0) for wkb in to_wkb(shapes.take(which)))
    return dict(zip(which.tolist(), polygons))


def _area(geometry: ogr.Geometry | None) -> float:
    return geometry.GetArea() if geometry is not None and geometry.GetDimension() == 2 else 0.0
