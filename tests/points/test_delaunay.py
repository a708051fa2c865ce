import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator

from crownwise.core.geometry.delaunay import MAX_SPAN, Triangulation


@pytest.mark.parametrize("span", [100_000, MAX_SPAN])
def test_agrees_with_qhull(span):
    rng = np.random.default_rng(0)
    (x, y), z = rng.integers(-span // 2, span // 2, (2, 3000)), rng.normal(size=3000)
    at = rng.integers(-span // 3, span // 3, (2, 5000))
    ours = Triangulation((0, 0)).add(x, y, z).interpolate(*at)
    np.testing.assert_allclose(ours, LinearNDInterpolator(np.c_[x, y], z)(*at), atol=1e-9)


@given(st.lists(st.tuples(*[st.integers(0, 6)] * 3), min_size=1, max_size=40), st.randoms())
def test_ties_and_repeats_do_not_depend_on_order(points, random):
    at = np.mgrid[-4:29, -4:29].reshape(2, -1)
    x, y, z = np.array(points).T
    whole = Triangulation((0, 0)).add(4 * x, 4 * y, z)
    stepwise = Triangulation((77, -5))
    for east, north, up in random.sample(points, len(points)):
        stepwise.add(np.array([4 * east]), np.array([4 * north]), np.array([up]))
    np.testing.assert_allclose(whole.interpolate(*at), stepwise.interpolate(*at), atol=1e-9)


def test_the_lowest_of_repeated_points_stands():
    surface = Triangulation((0, 0)).add(
        np.array([0, 9, 0, 3, 3]), np.array([0, 0, 9, 3, 3]), np.array([0, 0, 0, 7, 2])
    )
    assert surface.interpolate(np.array([3]), np.array([3])) == pytest.approx(2)


def test_nothing_is_given_outside_the_hull_or_on_large_triangles():
    surface = Triangulation((0, 0)).add(np.array([0, 60, 0]), np.array([0, 0, 80]), np.ones(3))
    x, y = np.array([10, 70]), np.array([10, 70])
    np.testing.assert_equal(surface.interpolate(x, y, max_radius=50), [1, np.nan])
    np.testing.assert_equal(surface.interpolate(x, y, max_radius=49), [np.nan, np.nan])
