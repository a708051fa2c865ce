"""Local maxima in a photo, whose colours and scale it estimates."""

import numpy as np
import pytest
from simulation_support import canopy_heights, photo_bands
from support import write_raster

from crownwise.core.accuracy.matching import match
from crownwise.core.accuracy.rules import Rule
from crownwise.core.data.trees import Trees
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.runtime.job import Job
from crownwise.core.simulation.growing import simulate_stand

CELL = 0.4
RGB = ("red", "green", "blue")
SOIL, LAWN = (0.45, 0.38, 0.3), (0.25, 0.42, 0.18)


@pytest.fixture(scope="module")
def stand():
    return simulate_stand("touching", size=60, seed=2)


@pytest.fixture(scope="module")
def bands(stand):
    return photo_bands(stand, cell=CELL)


def source_of(folder, bands, cell=CELL, heights=None):
    photo = write_raster(folder / "photo.tif", np.array(list(bands.values())), cell, names=list(bands))
    chm = (
        None
        if heights is None
        else open_raster(write_raster(folder / "chm.tif", heights, cell), "chm", Job())
    )
    return Source(open_raster(photo, "photo", Job()), chm)


def adapted(source, job):
    return DETECTORS["local_maxima"].method("photo").adapted(source, job)


def tops(source, job):
    parts = list(map_trees(source, adapted(source, job), job))
    return Trees.from_tops(Trees.join(parts).x, Trees.join(parts).y) if parts else Trees.from_tops([], [])


def f1(found, truth, metres=2.0):
    return 2 * len(match(found, truth, Rule("distance", max_distance=metres))[0]) / (len(found) + len(truth))


@pytest.mark.parametrize(
    ("colours", "least"),
    [((*RGB, "nir"), 0.85), (RGB, 0.8), (("nir", "red", "green"), 0.85), (("nir",), 0.7)],
)
def test_a_simulated_stand_is_found_in_any_bands(tmp_path, job, stand, bands, colours, least):
    found = tops(source_of(tmp_path, {colour: bands[colour] for colour in colours}), job)
    assert f1(found, Trees.from_tops(stand.x, stand.y)) > least
    assert ("unreliable" in job.feedback.text) == (len(colours) == 1)


@pytest.mark.parametrize(("gain", "dtype"), [(37, np.uint16), (257, np.uint16), (0.0013, np.float32)])
def test_the_gain_changes_nothing(tmp_path_factory, job, bands, gain, dtype):
    clean = {colour: (255 * bands[colour]).astype(np.uint8) for colour in RGB}
    copy = {colour: band.astype(dtype) * dtype(gain) for colour, band in clean.items()}
    first, second = (tops(source_of(tmp_path_factory.mktemp("gain"), each), job) for each in (clean, copy))
    assert f1(first, second, CELL) > 0.98


@pytest.mark.parametrize(
    ("left", "right", "noise"),
    [((0.5,) * 3, (0.5,) * 3, 0), (SOIL, SOIL, 0.03), (LAWN, LAWN, 0.02), (SOIL, LAWN, 0.01)],
)
def test_a_treeless_photo_has_no_trees(tmp_path, job, left, right, noise):
    grain = np.random.default_rng(0).normal(1, noise, (150, 150))
    bands = {colour: grain * np.repeat(pair, 75) for colour, *pair in zip(RGB, left, right)}
    assert len(tops(source_of(tmp_path, bands), job)) == 0


def test_the_smoothing_follows_the_size_of_the_crowns(tmp_path_factory, job, bands):
    small, large = (
        adapted(source_of(tmp_path_factory.mktemp("scale"), bands, cell), job).settings.smoothing
        for cell in (CELL, 2 * CELL)
    )
    assert large / small == pytest.approx(2, rel=0.2)


def test_heights_rule_out_low_plants(tmp_path, job, stand, bands):
    heights = canopy_heights(stand, CELL)
    heights[:, 75:] = 0.5
    found = tops(source_of(tmp_path, bands, heights=heights), job)
    assert len(found) > len(stand) / 3
    assert found.x.max() < stand.grid(CELL).west + 75 * CELL + 4


def test_tiles_change_nothing(tmp_path, bands):
    source = source_of(tmp_path, bands)
    whole, tiled = (tops(source, Job(tile_size=size)) for size in (1024, 40))
    np.testing.assert_array_equal([whole.x, whole.y], [tiled.x, tiled.y])
