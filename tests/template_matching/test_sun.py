"""The sun from a date and from the photo, and the view's zones."""

import numpy as np
import pytest
from simulation_support import photo_bands
from support import scene_of, write_raster
from templates_support import QUICK, source_of, under_the_sun

from crownwise.core.detectors.template_matching.declaration import TEMPLATE_MATCHING
from crownwise.core.detectors.template_matching.render.views import Camera, Direction
from crownwise.core.detectors.template_matching.sun import estimate_azimuth, parse_time, solar_position
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.simulation.growing import simulate_stand
from crownwise.core.simulation.scenarios import Sun

SPEC = under_the_sun().library_spec(0.5)


def sunlit(scenario, azimuth, colours=("red", "green", "blue")):
    bands = photo_bands(simulate_stand(scenario, size=70, seed=azimuth), 0.5, Sun(azimuth, 45))
    return scene_of(0.5, bands={colour: bands[colour] for colour in colours})


def adapted(tmp_path, job, settings, **raster):
    path = write_raster(tmp_path / "photo.tif", np.full((3, 40, 40), 90, np.uint8), **raster)
    return TEMPLATE_MATCHING.method("photo", {**QUICK, **settings}).adapted(source_of(path, job), job)


@pytest.mark.parametrize(
    "text", ["1988-08-16 13:58:33 UTC", "1988-08-16T13:58:33Z", "1988-08-16 09:58:33 -04:00"]
)
def test_the_sun_over_petawawa_is_that_of_the_thesis(text):
    sun = solar_position(parse_time(text), 45 + 56 / 60 + 52 / 3600, -(77 + 20 / 60 + 46 / 3600))
    assert sun == pytest.approx((52.03, 111.93), abs=0.3)


def test_the_southern_noon_sun_stands_in_the_north():
    zenith, azimuth = solar_position(parse_time("2024-06-21 12:02 UTC"), -35, 0)
    assert zenith == pytest.approx(35 + 23.44, abs=0.1)
    assert min(azimuth, 360 - azimuth) < 0.3


def test_the_time_gives_the_sun_at_the_photos_own_place(tmp_path, job):
    # 45.15° N on the meridian of 9° E, where the sun culminates at 11:26 UTC.
    assert adapted(tmp_path, job, {"photo_time": "2024-06-21 13:26+02:00"}).geometry.sun == (22, 180)


def test_a_true_azimuth_is_turned_onto_the_grid(tmp_path, job):
    # 65.6° N and 4.35° east of the meridian, where the meridians converge by 3.96°.
    geometry = adapted(
        tmp_path, job, {"sun_azimuth": 150}, transform=(700_000, 0.5, 0, 7_280_000, 0, -0.5)
    ).geometry
    assert geometry.sun.azimuth == 146
    assert geometry.true_azimuth == pytest.approx(150, abs=0.5)


@pytest.mark.parametrize(
    ("scenario", "azimuth", "colours"),
    [
        ("mixed", 250, ("red", "green", "blue", "nir")),
        ("separate", 100, ("red", "green", "blue")),
        ("overlapping", 5, ("red", "green", "blue")),
        ("mixed", 170, ("green",)),
    ],
)
def test_the_azimuth_is_found_in_a_simulated_photo(scenario, azimuth, colours, job):
    curve = estimate_azimuth([sunlit(scenario, azimuth, colours)], SPEC, job)
    assert abs((curve.azimuth - azimuth + 180) % 360 - 180) <= 15
    assert not curve.unclear
    assert not curve.inconsistent


def test_a_mosaic_of_two_flights_is_noticed(job):
    assert estimate_azimuth([sunlit("separate", 100), sunlit("separate", 220)], SPEC, job).inconsistent


def test_a_photo_without_shading_is_noticed(tmp_path, job):
    adapted(tmp_path, job, {})
    assert "hardly shows where the sun stood" in job.feedback.text


def test_a_frame_camera_is_seen_radially_and_a_scanner_across_its_track():
    spot = [(99.9, 99.9, 100.1, 100.1)]
    assert Camera(0, 0, 500, None, 0.5).directions(spot) == [pytest.approx((15.8, 225), abs=0.3)]
    assert Camera(0, 0, 500, 0.0, 0.5).directions(spot) == [pytest.approx((11.3, 270), abs=0.3)]
    strips = Camera(0, 0, 518, 0.0, 2.0).directions([(-180, -500, 180, 500)])
    assert sorted(view.zenith for view in strips) == [0, *np.repeat(np.arange(2, 21, 2), 2)]


@pytest.mark.parametrize(
    ("settings", "raster", "message"),
    [
        ({"photo_time": "2024-06-21 23:00 UTC"}, {}, "below the horizon.*time zone"),
        ({"sun_elevation": -5}, {}, "SUN_ELEVATION of -5° puts the sun below the horizon"),
        ({"sun_elevation": 1}, {}, "too near the horizon"),
        ({"photo_time": "2024-06-21 10:00"}, {}, "with its zone"),
        ({"photo_time": "last June"}, {}, "must be a date"),
        ({"photo_time": "2024-06-21 10:00Z"}, {"crs": None}, "no CRS"),
        ({"photo_time": "2024-06-21 10:00Z", "sun_azimuth": 90}, {}, "given twice"),
        ({"camera_x": 500_000}, {}, "needs all of CAMERA_X"),
        ({"camera_x": 9, "camera_y": 45, "flying_height": 500}, {}, "in the photo's CRS"),
        ({"min_radius": 5}, {}, "MIN_RADIUS .* is larger"),
        ({}, {"cell": 2.0}, "Cells of 2 m are too coarse for crowns of up to 4 m"),
        ({"band": "nir"}, {}, "needs a nir band"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(settings, raster, message, tmp_path, job):
    with pytest.raises(CrownwiseError, match=message):
        adapted(tmp_path, job, settings, **raster)


def test_cells_too_coarse_for_the_smallest_crowns_are_named(tmp_path, job):
    method = adapted(tmp_path, job, {"min_radius": 0.5, "sun_azimuth": 90}, cell=1.0)
    assert "too coarse for crowns under 1.5 m" in job.feedback.text
    assert method.library(1.0, Direction())[0].radius == 1.5
