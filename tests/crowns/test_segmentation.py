import numpy as np
import pytest
from scipy import ndimage

from crownwise.core.crowns.watershed import grow_crowns
from crownwise.core.filters.maxima import find_maxima
from crownwise.core.filters.smoothing import smooth
from crownwise.core.runtime.errors import CrownwiseError

NOISE = np.random.default_rng(0).random((50, 60), np.float32)
EVERYWHERE = np.ones(NOISE.shape, bool)
ROWS, COLS = np.indices(NOISE.shape)


def cone(row, col, height, slope=1.0):
    return (height - slope * np.hypot(ROWS - row, COLS - col)).astype(np.float32)


def test_smoothing_agrees_with_scipy_and_ignores_voids():
    inner = np.s_[6:-6, 6:-6]
    assert smooth(NOISE, EVERYWHERE, 2)[inner] == pytest.approx(
        ndimage.gaussian_filter(NOISE, 2, truncate=3)[inner], 1e-5
    )
    valid = NOISE > 0.4
    assert smooth(np.where(valid, 7, np.nan), valid, 2)[valid] == pytest.approx(7)


@pytest.mark.parametrize("radius", [1.5, 3.2])
def test_maxima_agree_with_a_maximum_filter(radius):
    disc = np.hypot(*np.mgrid[-4:5, -4:5]) <= radius
    expected = np.nonzero(ndimage.maximum_filter(NOISE, footprint=disc, mode="constant") == NOISE)
    assert np.array_equal(find_maxima(NOISE, EVERYWHERE, np.full_like(NOISE, radius)), expected)


def test_a_plateau_gives_one_top_at_its_middle_and_a_terrace_gives_none():
    stepped = np.minimum(cone(20, 30, 12, 0.3).round(), 9)
    assert np.array_equal(find_maxima(stepped, EVERYWHERE, np.ones_like(NOISE)), [[20], [30]])


def test_crowns_meet_in_the_valley():
    tall, short = cone(25, 15, 40), cone(25, 45, 32)
    labels = grow_crowns(np.maximum(tall, short), EVERYWHERE, np.array([25, 25]), np.array([15, 45]), 99)
    assert (labels[tall > short + 1.5] == 1).all()
    assert (labels[short > tall + 1.5] == 2).all()


def test_crowns_are_bounded_by_radius_and_floor():
    surface, top = cone(25, 30, 20), (np.array([25]), np.array([30]))
    assert np.array_equal(grow_crowns(surface, EVERYWHERE, *top, 6.5) == 1, surface >= 13.5)
    assert np.array_equal(grow_crowns(surface, EVERYWHERE, *top, 99, 15.5) == 1, surface > 15.5)
    with pytest.raises(CrownwiseError, match="over the limit"):
        grow_crowns(surface, EVERYWHERE, *top, 10_000)
