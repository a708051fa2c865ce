"""Each stage of the detector, on pictures whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import scene_of

from crownwise.core.detectors.regeneration.declaration import REGENERATION
from crownwise.core.detectors.regeneration.rays import diameters, ray_directions, without_spikes
from crownwise.core.detectors.regeneration.segmentation import (
    SIGMAS,
    ScaleCurve,
    climb,
    find_tops,
    smooth_in_mask,
)

DISTANCE = np.hypot(*(np.indices((41, 41)) - 20))
CROWN = np.where(DISTANCE <= 8, 200 - 5 * DISTANCE, 20) / 255


def detect(band, mask, **settings):
    method = REGENERATION.method("photo", {"masking": "given", **settings})
    return method.detect(method.prepare(replace(scene_of(0.06, bands={"grey": band}), allowed=mask)))


def test_the_scale_is_where_the_curve_leaves_its_line(job):
    bent, straight = (
        ScaleCurve(200 - 10 * SIGMAS + 400 * np.maximum(0, 2 - SIGMAS)),
        ScaleCurve(200 - 10 * SIGMAS),
    )
    assert REGENERATION.method("photo")._with_smoothing(bent, 0.06, job).settings.smoothing == pytest.approx(
        0.12
    )
    assert SIGMAS[bent.knee] == 2.0
    assert not job.warnings
    assert REGENERATION.method("photo")._with_smoothing(
        straight, 0.05, job
    ).settings.smoothing == pytest.approx(0.1)
    assert "no bend" in job.warnings[0]


@pytest.mark.parametrize(("sigma", "trees"), [(1, 2), (5, 1)])
def test_smoothing_merges_two_blobs(sigma, trees):
    rows, cols = np.indices((41, 41))
    blobs = sum(np.exp(-((rows - 20) ** 2 + (cols - col) ** 2) / 8) for col in (16, 24))
    mask = blobs > 0.01
    surface = smooth_in_mask(blobs, mask, sigma)
    labels = climb(surface, mask, *find_tops(surface, mask))
    assert labels.max() == trees
    assert np.array_equal(labels > 0, mask)


@given(st.integers(0, 10_000), st.sampled_from([2, 4, 1000]))
def test_every_pixel_climbs_to_one_summit_even_across_flats(seed, levels):
    rng = np.random.default_rng(seed)
    surface, mask = rng.integers(levels, size=(12, 15)).astype(np.float32), rng.random((12, 15)) < 0.8
    rows, cols = find_tops(surface, mask)
    labels = climb(surface, mask, rows, cols)
    assert np.array_equal(labels > 0, mask)
    for label, top in enumerate(zip(rows, cols), 1):
        assert surface[labels == label].max() == surface[top]
        assert ndimage.label(labels == label, np.ones((3, 3)))[1] == 1


def test_a_flat_drains_to_its_nearest_exit():
    surface, mask = np.float32([[9, 1, 1, 1, 1, 1, 1, 5]]), np.ones((1, 8), bool)
    assert climb(surface, mask, *find_tops(surface, mask)).tolist() == [[1, 1, 1, 1, 2, 2, 2, 2]]


def test_a_bright_spot_outside_the_mask_is_no_tree():
    band = CROWN.copy()
    band[2:5, 2:5] = 1
    found = detect(band, DISTANCE <= 9)
    assert (found.rows.tolist(), found.cols.tolist()) == ([20], [20])


@pytest.mark.parametrize("mask_radius", [9, 12])
def test_the_diameter_does_not_depend_on_the_mask(mask_radius):
    found = detect(CROWN, mask_radius >= DISTANCE)
    assert found.columns["crown_d_m"] == pytest.approx([1.02], abs=0.06)
    assert found.outlines.areas() == pytest.approx([np.count_nonzero(DISTANCE <= 8) * 0.06**2], rel=0.05)


def test_height_follows_diameter():
    found = detect(CROWN[::2, ::2], DISTANCE[::2, ::2] <= 12)
    diameter = found.columns["crown_d_m"][0]
    assert diameter == pytest.approx(0.5, abs=0.05)
    assert found.heights == pytest.approx([0.95 + 1.34 * (diameter - 0.5)])
    own = detect(CROWN, DISTANCE <= 9, height_slope=2.0, height_intercept=0.0)
    assert own.heights == pytest.approx(2 * own.columns["crown_d_m"])
    assert detect(CROWN, DISTANCE <= 9, estimate_height=False).heights is None


def test_a_diameter_is_the_mean_width_through_the_middle_of_the_box():
    off_centre_ellipse = ray_directions(36) * [5, 3] + [2, -1]
    notched = np.array([[0, 0], [2, 0], [2, 3], [4, 3], [4, 0], [6, 0], [6, 4], [0, 4]], float)
    assert diameters(off_centre_ellipse[None]) == pytest.approx([8])
    assert diameters(notched[None]) == pytest.approx([(6 + 1) / 2])


def test_a_lone_spike_is_removed_even_on_the_first_ray():
    assert without_spikes(np.array([[9.0, 2, 2, 3, 3, 2]])).tolist() == [[2, 2, 2, 3, 3, 3]]
