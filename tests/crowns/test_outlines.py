import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from osgeo import ogr
from scipy import ndimage

from crownwise.core.crowns.outlines import crown_extents, trace_crowns
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.geometry.wkb import from_wkb, to_wkb


def traced(labels, smooth=False, valid=None):
    """Outlines from the last cell of each label, in a north-up plane."""
    tops = np.array([np.argwhere(labels == label)[-1] for label in np.unique(labels) if label], int).reshape(
        -1, 2
    )
    valid = np.ones(labels.shape, bool) if valid is None else valid
    shapes, cells, _, edge = trace_crowns(labels, *tops.T.copy(), valid, labels.astype(np.float32), smooth)
    shapes = shapes.mapped(lambda col, row: (col, -row))
    return [ogr.CreateGeometryFromWkb(wkb) for wkb in to_wkb(shapes)], cells, edge, tops


@given(st.integers(0, 10**6), st.integers(1, 14), st.floats(0.3, 0.9), st.booleans())
def test_outlines_of_random_cells_are_valid_disjoint_and_true_to_area(seed, size, share, smooth):
    rng = np.random.default_rng(seed)
    labels = np.where(rng.random((size, size)) < share, 1, rng.integers(0, 4, (size, size)))
    polygons, cells, _, tops = traced(labels, smooth)
    for polygon, count, (row, col) in zip(polygons, cells, tops):
        pieces = ndimage.label(labels == labels[row, col])[0]
        assert count == (pieces == pieces[row, col]).sum()
        assert polygon.GetGeometryName() == "POLYGON"
        assert polygon.IsValid()
        assert polygon.Contains(ogr.CreateGeometryFromWkt(f"POINT({col + 0.5} {-row - 0.5})"))
        # Smoothing takes half a cell from the outer ring, and from each hole.
        assert polygon.Area() == count + smooth * (polygon.GetGeometryCount() - 2) / 2
    for a, b in itertools.combinations(polygons, 2):
        assert a.Disjoint(b) or a.Touches(b)


def test_a_hole_that_touches_the_outside_at_a_corner_is_its_own_ring():
    (polygon,), *_ = traced(np.array([[1, 1, 1], [1, 0, 1], [1, 1, 0]]))
    assert (polygon.GetGeometryCount(), polygon.Area(), polygon.IsValid()) == (2, 7, True)


def test_crowns_beside_nodata_or_the_border_are_flagged():
    labels = np.array([[1, 0, 0, 0, 0, 0], [0, 2, 0, 3, 0, 0], [0, 0, 0, 0, 0, 0]])
    valid = np.ones(labels.shape, bool)
    valid[1, 4] = False
    assert traced(labels, valid=valid)[2].tolist() == [True, False, True]


@pytest.mark.parametrize(
    "wkt",
    [
        "POLYGON((0 0,0 4,6 4,6 0,0 0),(1 1,2 1,2 2,1 2,1 1))",
        "MULTIPOLYGON Z(((0 0 1,3 0 1,0 3 1,0 0 1)),((5 5 2,9 5 2,9 9 2,5 9 2,5 5 2),(6 6 0,7 6 0,7 7 0,6 6 0)))",
    ],
)
def test_shapes_agree_with_geos(wkt):
    geometry = ogr.CreateGeometryFromWkt(wkt)
    shapes = from_wkb([None, bytes(geometry.ExportToIsoWkb(ogr.wkbNDR))])
    assert shapes.areas().tolist() == [0, geometry.Area()]
    assert np.array(shapes.centroids())[:, 1] == pytest.approx(geometry.Centroid().GetPoint_2D())
    assert tuple(shapes.bounds()[1, [0, 2, 1, 3]]) == geometry.GetEnvelope()
    x, y = np.random.default_rng(0).uniform(0, 9, (2, 200))
    inside = [geometry.Contains(ogr.CreateGeometryFromWkt(f"POINT({a} {b})")) for a, b in zip(x, y)]
    assert shapes.contains(1, x, y).tolist() == inside
    missing, again = to_wkb(Shapes.join([shapes.take([0]), shapes.take([False, True])]))
    assert missing is None
    assert ogr.CreateGeometryFromWkb(again).SymDifference(geometry).IsEmpty()


def test_a_point_on_a_shared_edge_belongs_to_one_neighbour():
    squares = Shapes.boxes([[0, 0, 1, 1], [1, 0, 2, 1], [0, 1, 1, 2], [1, 1, 2, 2]])
    x, y = np.array([1, 1, 0.5]), np.array([1, 0.5, 1])
    assert sum(squares.contains(i, x, y) for i in range(4)).tolist() == [1, 1, 1]


@given(st.integers(0, 10**6), st.integers(1, 14), st.floats(0.3, 0.9))
def test_untraced_extents_are_those_of_the_outlines(seed, size, share):
    rng = np.random.default_rng(seed)
    labels = np.where(rng.random((size, size)) < share, 1, rng.integers(0, 4, (size, size))).astype(np.int32)
    peaks = np.where(rng.random(labels.shape) < 0.3, np.nan, rng.random(labels.shape)).astype(np.float32)
    rows, cols = traced(labels)[3].T.copy()
    outlines, _, highest, _ = trace_crowns(labels, rows, cols, np.ones(labels.shape, bool), peaks)
    top, left, bottom, right, untraced_highest = crown_extents(labels, rows, cols, peaks)
    assert np.array_equal(np.column_stack([left, top, right, bottom]), outlines.bounds())
    assert np.array_equal(untraced_highest, highest, equal_nan=True)
