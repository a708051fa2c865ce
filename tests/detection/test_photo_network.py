"""Trees in a photo with no model."""

import numpy as np
import pytest
from orchard_support import LAWN, RGB, SOIL, orchard
from simulation_support import photo_bands
from support import CHECKOUT, NORTH, WEST, read_layer, write_raster

from crownwise import api
from crownwise.core.accuracy.matching import match
from crownwise.core.accuracy.rules import Rule
from crownwise.core.data.trees import Trees
from crownwise.core.detectors.choosing import choose_method
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.photo_network.model import PhotoModel
from crownwise.core.detectors.photo_network.weights import FILE, shipped_network
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.runtime.job import Job
from crownwise.core.simulation.growing import simulate_stand

CELL = 0.3


@pytest.fixture(scope="module")
def stand():
    return simulate_stand("touching", size=60, seed=2)


@pytest.fixture(scope="module")
def bands(stand):
    return photo_bands(stand, cell=CELL)


def source_of(folder, bands, dtype=np.uint8, white=255):
    values = (white * np.array(list(bands.values()))).astype(dtype)
    return Source(
        open_raster(write_raster(folder / "photo.tif", values, CELL, names=list(bands)), "photo", Job())
    )


def mapped(source, job, **given):
    parts = list(map_trees(source, choose_method(source, None, job, **given)[0], job, min_height=2.0))
    return Trees.join(parts) if parts else Trees.from_tops([], [])


def f1(found, truth, metres=2.0):
    pairs, _ = match(Trees.from_tops(found.x, found.y), truth, Rule("distance", max_distance=metres))
    return 2 * len(pairs) / (len(found) + len(truth))


def test_the_weights_are_small_and_inert():
    with np.load(FILE, allow_pickle=False) as saved:
        assert {saved[name].dtype for name in saved.files} == {np.dtype(np.float16)}
    assert FILE.stat().st_size < 10_000_000


def test_its_outputs_are_those_of_pytorch():
    with np.load(CHECKOUT / "tests/fixtures/pytorch_outputs.npz") as saved:
        outputs = shipped_network().forward(saved["images"].astype(np.float32), saved["valid"])
        kept = saved["valid"][:, 3::4, 3::4]
        np.testing.assert_allclose(outputs[kept], saved["outputs"][kept], atol=1e-3)


@pytest.mark.parametrize("colours", [(*RGB, "nir"), RGB, ("nir", "red", "green"), ("green",)], ids="-".join)
def test_a_simulated_stand_is_found_in_any_bands(tmp_path, job, stand, bands, colours):
    found = mapped(source_of(tmp_path, {colour: bands[colour] for colour in colours}), job)
    assert f1(found, Trees.from_tops(stand.x, stand.y)) > 0.88
    assert "Photo network" in job.feedback.text
    assert not job.warnings


def east_half(band, gain):
    return band * np.where(np.arange(band.shape[1]) < band.shape[1] / 2, 1, gain)


@pytest.mark.parametrize(
    "change",
    [
        lambda colour, band: 0.2 * band,
        lambda colour, band: 0.55 + 0.35 * band,
        lambda colour, band: band * {"red": 1.25, "green": 1.0, "blue": 0.6}[colour],
        lambda colour, band: east_half(band, {"red": 0.75, "green": 0.85, "blue": 1.2}[colour]),
        lambda colour, band: east_half(band, 0.5),
    ],
    ids=["dark", "hazy", "tinted", "half bluer", "half in shade"],
)
def test_the_light_hardly_matters(tmp_path_factory, job, bands, change):
    clean, changed = (
        mapped(source_of(tmp_path_factory.mktemp("light"), {c: each(c, bands[c]) for c in RGB}), job)
        for each in (lambda colour, band: band, change)
    )
    assert f1(changed, Trees.from_tops(clean.x, clean.y), 1.0) > 0.93


def test_the_number_type_changes_nothing(tmp_path_factory, job, bands):
    eight, sixteen = (
        mapped(source_of(tmp_path_factory.mktemp("bits"), bands, *kind), job)
        for kind in ((np.uint8, 255.001), (np.uint16, 255 * 37))
    )
    assert f1(sixteen, Trees.from_tops(eight.x, eight.y), CELL) > 0.99


@pytest.mark.parametrize(
    ("width", "pixel"),
    [(0.7, 0.02), (1.5, 0.05), (3, 0.2), (5, 0.1), (8, 0.6), (9, 1.0), (24, 0.25), (30, 0.5)],
)
def test_crowns_of_any_size_are_counted_and_measured(tmp_path, job, width, pixel):
    drawn = orchard(width, pixel, across=4)
    found = mapped(drawn.source(tmp_path), job)
    assert f1(found, drawn.trees, width / 4) == 1
    assert np.median(found.crown_diameter) == pytest.approx(width, rel=0.1)
    assert not job.warnings


def test_crown_size_overrides_the_scale(run, tmp_path):
    photo = orchard(5, 0.2).source(tmp_path).raster.paths[0]
    result = run("detecttrees", INPUT=photo, CROWN_SIZE=7.6, OUTPUT=tmp_path / "crowns.gpkg")
    assert "cells of 0.4 m" in result["log"]
    assert result["TREE_COUNT"] == 25 == len(api.find_trees(photo, crown_size=7.6)["x"])


@pytest.mark.parametrize(
    ("left", "right", "noise"),
    [((0.5,) * 3, (0.5,) * 3, 0), (SOIL, SOIL, 0.03), (LAWN, LAWN, 0.02), (SOIL, LAWN, 0.01)],
)
def test_a_treeless_photo_has_no_trees(tmp_path, job, left, right, noise):
    grain = np.random.default_rng(0).normal(1, noise, (150, 150))
    bands = {colour: grain * np.repeat(pair, 75) for colour, *pair in zip(RGB, left, right)}
    assert len(mapped(source_of(tmp_path, bands), job)) == 0


def test_a_sensors_noise_is_not_taken_for_tiny_trees(tmp_path, job):
    grain = np.random.default_rng(0).normal(120, 2, (3, 400, 400)).astype(np.uint8)
    photo = open_raster(write_raster(tmp_path / "field.tif", grain, 0.1, names=RGB), "photo", Job())
    assert len(mapped(Source(photo), job)) == 0
    assert len(job.warnings) == 1


def test_outlines_stay_off_a_lawn_and_a_roof(tmp_path, job):
    drawn = orchard(6, ground=LAWN, across=4)
    roof = np.s_[:, 32:60]
    drawn.picture[(slice(None), *roof)], drawn.owner[roof] = 0.8, -1
    found = mapped(drawn.source(tmp_path), job)
    x, y = (
        WEST + 0.2 * (np.indices(drawn.owner.shape)[1] + 0.5),
        NORTH - 0.2 * (np.indices(drawn.owner.shape)[0] + 0.5),
    )
    covered = np.any([found.outlines.contains(i, x, y) for i in range(len(found))], axis=0)
    assert len(found) == 16
    assert covered[drawn.owner >= 0].mean() > 0.9
    assert (drawn.owner[covered] >= 0).mean() > 0.93


def test_a_picture_of_something_else_is_named(tmp_path, job):
    noise = np.random.default_rng(0).random((3, 200, 200))
    mapped(source_of(tmp_path, dict(zip(RGB, noise))), job)
    assert "unlike the photos" in "".join(job.warnings)


def test_an_index_goes_to_local_maxima(run, tmp_path, bands):
    photo = source_of(tmp_path, bands).raster.paths[0]
    index = run("vegetationindex", INPUT=photo, INDEX="ndvi", OUTPUT=tmp_path / "ndvi.tif")["OUTPUT"]
    assert "Local maxima" in run("detecttrees", INPUT=index, OUTPUT=tmp_path / "crowns.gpkg")["log"]


def test_a_threshold_keeps_the_likelier_trees(run, tmp_path, bands):
    photo = source_of(tmp_path, bands).raster.paths[0]
    loose = read_layer(run("detecttrees", INPUT=photo, THRESHOLD=0.1, OUTPUT=tmp_path / "a.gpkg")["OUTPUT"])
    least = float(np.median(loose["score"])) + 5e-4
    strict = read_layer(
        run("detecttrees", INPUT=photo, THRESHOLD=least, OUTPUT=tmp_path / "b.gpkg")["OUTPUT"]
    )
    assert all(crown.IsValid() for crown in loose["geometry"])
    np.testing.assert_array_equal(strict["x"], loose["x"][loose["score"] >= least])


@pytest.mark.parametrize("with_heights", [False, True])
def test_tiles_and_threads_change_nothing(monkeypatch, tmp_path, with_heights):
    """The photo is longer than a tile and its margins, and hides every third crown that the heights show."""
    monkeypatch.setattr(PhotoModel, "views", lambda *_: 2)
    drawn = orchard(6, across=5, spacing=0.95)
    picture = np.where(drawn.owner % 3 == 0, np.reshape(SOIL, (3, 1, 1)), drawn.picture)
    noise = np.random.default_rng(0).normal(1, 0.03, (96, 9 * len(drawn.owner)))
    heights = np.tile(drawn.heights[:96], 9) * noise if with_heights else None
    source = drawn.source(tmp_path, np.tile(picture[:, :96], 9) * noise, heights)
    whole, tiled = (mapped(source, Job(tile_size=size, threads=n)) for size, n in ((2048, 1), (203, 2)))
    assert len(whole) > 50
    for column in ("x", "y", "crown_m2", "score", "height_m"):
        np.testing.assert_array_equal(tiled[column], whole[column])
    np.testing.assert_array_equal(tiled.outlines.xy, whole.outlines.xy)


def test_heights_rule_out_low_plants_but_not_those_that_they_do_not_reach(tmp_path, job):
    drawn = orchard()
    heights = np.where(drawn.owner < 10, drawn.heights / 10, drawn.heights)
    heights[-45:] = np.nan
    found = mapped(drawn.source(tmp_path, heights=heights), job)
    assert f1(found, drawn.trees.take(np.arange(10, 25))) == 1
    np.testing.assert_allclose(found.height, [10] * 10 + [np.nan] * 5, atol=0.05)


def test_heights_add_the_crowns_that_the_photo_does_not_show(tmp_path, job):
    drawn = orchard()
    picture = np.where(drawn.owner % 2 == 1, np.reshape(SOIL, (3, 1, 1)), drawn.picture)
    assert len(mapped(drawn.source(tmp_path, picture), job)) == 13
    found = mapped(drawn.source(tmp_path, picture, drawn.heights), job)
    assert f1(found, drawn.trees, 1.0) == 1
    assert np.isnan(found["score"]).sum() == 12
    np.testing.assert_allclose(found.crown_diameter, 5, rtol=0.08)


def test_heights_that_lie_two_metres_off_double_no_tree(tmp_path, job):
    drawn = orchard()
    found = mapped(drawn.source(tmp_path, heights=np.roll(drawn.heights, 10, axis=1)), job)
    assert f1(found, drawn.trees, 1.0) == 1


@pytest.mark.parametrize("structure", ["flat roof", "gable", "shed", "wire", "pole"])
def test_heights_add_nothing_that_was_built(tmp_path, job, structure):
    drawn = orchard(across=3, spacing=4)
    south, east = abs(np.indices(drawn.owner.shape) - 100) * drawn.pixel
    built = {
        "flat roof": 6.0 * ((south < 5) & (east < 6)),
        "gable": (7 - 0.7 * south) * ((south < 4) & (east < 6)),
        "shed": 3.0 * ((south < 1.8) & (east < 2)),
        "wire": (9 + 0.002 * east**2) * (south < 0.3),
        "pole": 10.0 * ((south < 0.5) & (east < 0.5)),
    }[structure]
    noise = np.random.default_rng(0).normal(0, 0.04, built.shape) * (built > 0)
    assert len(mapped(drawn.source(tmp_path, heights=drawn.heights + built + noise), job)) == 9


def test_the_cautions_of_an_inventory_fit_a_photo(run, tmp_path):
    photo = orchard().source(tmp_path).raster.paths[0]
    log = run("forestinventory", INPUT=photo, OUTPUT=tmp_path / "crowns.gpkg")["log"]
    assert "too high as well as too low" in log
    assert "hidden under the canopy" not in log
    assert "Run estimatebiomass" not in log


def test_eight_views_give_the_same_trees_however_the_photo_is_turned(tmp_path_factory, job, bands):
    square = {colour: band[:192, :192] for colour, band in bands.items()}
    turned = {colour: np.rot90(band) for colour, band in square.items()}
    first, second = (
        mapped(source_of(tmp_path_factory.mktemp("turn"), each), job, threshold=0.4, crown_size=19 * CELL)
        for each in (square, turned)
    )
    assert len(first) > 50
    np.testing.assert_allclose(np.sort(second["score"]), np.sort(first["score"]), atol=1e-4)
    assert second["crown_m2"].sum() == pytest.approx(first["crown_m2"].sum(), rel=0.002)
