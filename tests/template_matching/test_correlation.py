"""Masked correlation, its peaks, and the trees that come of pasted templates."""

from dataclasses import replace

import numpy as np
import pytest
from support import scene_of
from templates_support import SUN, pasted, under_the_sun

from crownwise.core.detectors.template_matching.correlate.correlation import Correlator, find_peaks, match_at
from crownwise.core.detectors.template_matching.render.views import Camera, Direction
from crownwise.core.detectors.template_matching.sun_view import SunViewGeometry


def library(view=None):
    return under_the_sun().library(0.5, view or Direction())


@pytest.mark.parametrize("view", [Direction(), Direction(16, 200)])
def test_the_fft_agrees_with_pearson_over_the_mask(view):
    family = library(view)[-1]
    padding = family.reach + 1
    image = np.random.default_rng(0).random((2 * padding + 7, 2 * padding + 9)).astype(np.float32)
    rows, cols = np.indices((7, 9)).reshape(2, -1) + padding
    windows = [image[tuple((family.offsets + cell).T)] for cell in np.column_stack([rows, cols])]
    expected = [max(np.corrcoef(window, values)[0, 1] for values in family.values) for window in windows]
    assert Correlator(image, padding).max_correlation(family).ravel() == pytest.approx(expected, abs=1e-6)
    assert match_at(image, family, rows, cols)[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("gain", "offset"), [(1.0, 0.3), (0.4, 0.55), (90.0, 700.0)])
def test_a_pasted_template_is_found_whatever_the_exposure(gain, offset):
    family, method = library()[2], under_the_sun(min_probability=0.98, min_contrast=0)
    found = method.detect(method.prepare(pasted(50, (family, 20, 27), gain=gain, offset=offset)))
    assert (found.rows.tolist(), found.cols.tolist(), found.score.tolist()) == ([20], [27], [1.0])
    assert found.columns["crown_d_m"] == pytest.approx([2 * family.radius])
    assert found.outlines.areas() == pytest.approx([np.pi * family.radius**2])


def test_contrast_is_the_span_of_the_pasted_template():
    family = library()[2]
    found = under_the_sun().prepare(pasted(50, (family, 20, 27), gain=0.5)).candidates
    best = found.take(found.correlation.argmax())
    assert best.features["contrast"] == pytest.approx(0.5 * np.ptp(family.values[0]), rel=1e-4)
    assert best.features["fit"] == pytest.approx(1)


def test_a_constant_picture_has_no_candidates_even_along_voids():
    image = np.full((60, 60), 0.37)
    image[20:30, 25:] = np.nan
    method = under_the_sun()
    matches = method.prepare(scene_of(0.5, bands={"grey": image}))
    assert len(matches.candidates) == len(method.detect(matches).rows) == 0


def test_a_peak_gives_way_only_within_its_own_mask_and_ties_go_to_the_first():
    correlation = np.zeros((9, 30))
    correlation[4, [3, 6, 12, 16, 24, 25]] = 0.8, 0.9, 0.5, 0.6, 0.7, 0.7
    _, cols = find_peaks(correlation, np.ones((9, 30), bool), library()[0], 0.0)
    assert cols.tolist() == [6, 12, 16, 24]


def test_a_crown_cut_by_the_border_is_found_and_a_masked_one_is_not():
    family, method = library()[2], under_the_sun(min_probability=0.9)
    whole = pasted(50, (family, 12, 25), (family, 36, 25)).bands["grey"]
    scene = scene_of(0.5, bands={"grey": whole[8:]})
    assert method.detect(method.prepare(scene)).rows.tolist() == [4, 28]
    masked = replace(scene, allowed=np.indices(scene.valid.shape)[0] > 20)
    assert method.detect(method.prepare(masked)).rows.tolist() == [28]


def test_each_zone_is_searched_with_templates_that_lean_its_way():
    camera = Camera(x=30.0, y=0.0, height=70.0, heading=0.0, zone_width=16.0)
    west, east = Direction(16, 90), Direction(16, 270)
    method = under_the_sun(
        SunViewGeometry(SUN, camera, [west, east], 20.0), min_probability=0.995, max_radius=2.5
    )
    families = [method.library(0.5, view)[-1] for view in (west, east)]
    scene = pasted(120, (families[0], 30, 20), (families[1], 30, 100), (families[1], 80, 20))
    found = method.detect(method.prepare(scene))
    assert sorted(zip(found.rows, found.cols)) == [(30, 20), (30, 100)]
    # The apex leans outwards, so the bulk of each crown lies towards the track.
    assert np.all(np.abs(found.outlines.centroids()[0] - 30) < 19.9)


def test_refined_diameters_fall_between_the_radii_of_the_library():
    between = under_the_sun(min_radius=2.6, max_radius=2.6, crown_shapes="broadleaf").library(
        0.5, Direction()
    )
    scene, diameters = pasted(50, (between[0], 25, 25)), []
    for refine in (False, True):
        method = under_the_sun(refine_diameter=refine, crown_shapes="broadleaf")
        found = method.detect(method.prepare(scene))
        diameters.append(found.columns["crown_d_m"][found.score.argmax()])
    assert abs(diameters[1] - 5.2) < abs(diameters[0] - 5.2)
