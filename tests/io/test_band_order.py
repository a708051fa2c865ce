"""Bands that are not named are told apart by their pixels."""

import numpy as np
import pytest
from photos_support import forest_photo
from support import write_raster

from crownwise.core.detectors.model import DetectorModel
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.io.raster_opening import RasterOptions, open_raster
from crownwise.core.io.source import Source

PHOTO = forest_photo()
BANDS = dict(zip(("red", "green", "blue", "nir"), PHOTO), rededge=PHOTO[0] // 2 + PHOTO[3] // 2)
UNTAGGED, TAGGED = ["PHOTOMETRIC=MINISBLACK"], ["PHOTOMETRIC=RGB", "ALPHA=UNSPECIFIED"]


@pytest.fixture
def opened(tmp_path, job):
    def open_bands(bands, options=UNTAGGED, chosen=None, **file):
        values = np.array([BANDS[name] for name in bands.split()]) if isinstance(bands, str) else bands
        path = write_raster(tmp_path / "p.tif", values, options=options, **file)
        return open_raster(path, "auto", job, RasterOptions(bands=chosen or {}))

    return open_bands


def order_of(photo):
    return " ".join(name for _, name in sorted(zip(photo.file.numbers, photo.bands)))


@pytest.mark.parametrize(
    ("order", "options", "is_guess"),
    [
        ("red green blue", UNTAGGED, False),
        ("blue green red", UNTAGGED, False),
        ("blue green red", TAGGED, True),
        ("nir red green", UNTAGGED, False),
        ("nir red green", TAGGED, False),
        ("red green blue nir", UNTAGGED, False),
        ("blue green red nir", UNTAGGED, False),
        ("nir red green blue", TAGGED, False),
        ("green red rededge nir", UNTAGGED, True),
        ("blue green red rededge nir", UNTAGGED, False),
        ("red green blue nir rededge", UNTAGGED, False),
    ],
)
def test_the_order_comes_from_the_pixels(opened, job, order, options, is_guess):
    photo = opened(order, options)
    assert order_of(photo) == order
    assert photo.read(photo.grid.extent).values[0] * 255 == pytest.approx(BANDS["red"], abs=0.01)
    assert f"red is band {order.split().index('red') + 1}" in job.feedback.text
    assert ["order is a guess" in warning for warning in job.warnings] == [True] * is_guess


@pytest.mark.parametrize(
    ("leaves", "soil", "roofs"),
    [
        ((190, 70, 40, 0), (150, 128, 104, 0), None),
        ((200, 140, 40, 0), (90, 110, 60, 0), None),
        ((70, 85, 55, 0), (200, 105, 75, 0), None),
        ((62, 98, 52, 0), (150, 128, 104, 0), (185, 60, 60)),
        ((62, 98, 52, 0), (150, 128, 104, 0), (170, 45, 65)),
    ],
)
def test_autumn_red_soil_and_red_roofs_are_not_infrared(opened, job, leaves, soil, roofs):
    photo = forest_photo(leaves, soil)[:3]
    if roofs:
        photo[:, 20:60, 20:80] = np.array(roofs)[:, None, None] + np.random.default_rng(0).normal(
            0, 3, (3, 40, 60)
        )
    assert order_of(opened(photo, TAGGED)) == "red green blue"
    assert not job.warnings


def test_names_and_the_users_numbers_win(opened, job):
    assert order_of(opened("nir red green", names=["red", "green", "blue"])) == "red green blue"
    assert order_of(opened("blue green red nir", chosen={"red": 1})) == "red green blue nir"
    assert order_of(opened("red green blue", TAGGED, {"nir": 1})) == "nir red green"
    assert order_of(opened("blue green red nir", chosen={"nir": 4})) == "blue green red nir"
    assert not job.warnings


def test_more_bands_than_can_be_told_apart_get_a_warning(opened, job):
    opened("blue blue green green red rededge nir nir")
    assert "NIR_BAND" in job.warnings[0]


@pytest.mark.parametrize("order", ["nir red green", "blue green red nir", "blue green red rededge nir"])
def test_a_model_keeps_the_reading_that_it_was_trained_on(opened, job, order):
    photo, method = opened(order), DETECTORS["local_maxima"].method("photo")
    assert photo.as_labelled().file.numbers == tuple(range(1, len(photo.bands) + 1))
    for reading in (photo.as_labelled(), photo):
        model = DetectorModel.from_method(method, Source(reading))
        source = model.source_for(Source(photo), job)
        assert order_of(source.raster) == order_of(reading)
        model.method_for(source, job)
