import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from osgeo import ogr

from crownwise.core.geometry.planar import paired_box_iou, point_inside
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.geometry.wkb import from_wkb


@settings(deadline=None)
@given(st.integers(0, 10_000), st.integers(3, 60), st.integers(0, 300))
def test_many_points_are_tested_as_each_is_alone_even_on_edges(seed, corners, count):
    rng = np.random.default_rng(seed)
    shape = Shapes.from_rings(rng.integers(0, 20, (1, corners, 2)) / 2)
    x, y = rng.integers(-2, 42, (2, count)) / 4
    alone = [point_inside(shape.xy, shape.ring_starts, *point) for point in zip(x, y)]
    assert shape.contains(0, x, y).tolist() == alone


def test_holes_and_islands_agree_with_gdal():
    polygon = ogr.CreateGeometryFromWkt(
        "MULTIPOLYGON(((0 0,9 1,5 4,8 9,1 7,0 0),(2 2,4 3,2 5,2 2)),((8 4,10 4,9 6,8 4)))"
    )
    x, y = np.random.default_rng(0).uniform(-1, 11, (2, 500))
    expected = [polygon.Contains(ogr.CreateGeometryFromWkt(f"POINT({a} {b})")) for a, b in zip(x, y)]
    assert from_wkb([bytes(polygon.ExportToIsoWkb(ogr.wkbNDR))]).contains(0, x, y).tolist() == expected


def test_a_point_on_a_border_lies_in_one_neighbour_and_an_unknown_point_in_none():
    squares = Shapes.boxes([[0, 0, 1, 1], [1, 0, 2, 1], [0, 1, 1, 2], [1, 1, 2, 2]])
    x, y = np.array([1, 0.5, 1, np.nan, 0.5]), np.array([0.5, 1, 1, 0.5, np.nan])
    assert [np.flatnonzero(squares.contains(i, x, y)).tolist() for i in range(4)] == [[], [0], [1], [2]]


def test_points_and_missing_shapes_contain_nothing():
    for shapes in (Shapes.points(np.zeros(1), np.zeros(1)), from_wkb([None])):
        assert not shapes.contains(0, np.zeros(1), np.zeros(1)).any()


def test_box_iou():
    first = np.array([[0, 0, 2, 2], [0, 0, 2, 2], [0, 0, 1, 1], [1, 1, 1, 1]], float)
    second = np.array([[0, 0, 2, 2], [1, 1, 3, 3], [2, 2, 3, 3], [1, 1, 1, 1]], float)
    assert paired_box_iou(first, second) == pytest.approx([1, 1 / 7, 0, 0])
