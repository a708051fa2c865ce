"""Species and health, learned from a photo alone and predicted on another."""

import json

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from scipy import spatial
from simulation_support import photo_bands
from support import NORTH, WEST, box, read_layer, write_layer, write_raster

from crownwise.core.geometry.shapes import Shapes
from crownwise.core.metrics.trees.fields import BRIGHTNESS, METRICS
from crownwise.core.runtime.job import Job
from crownwise.core.simulation import files
from crownwise.core.simulation.growing import simulate_stand
from crownwise.core.simulation.stand import SPECIES

BANDS = ("red", "green", "blue", "nir")
ALONG_SIDE, SPACING = 10, 6


def outlines(x, y, radius):
    circles = Shapes.circles(x, y, radius, 16)
    return [f"POLYGON(({','.join(f'{e} {n}' for e, n in circles.rings(i)[0])}))" for i in range(len(x))]


def write_stems(path, x, y, **columns):
    return write_layer(path, [f"POINT({east} {north})" for east, north in zip(x, y)], **columns)


class Grove:
    """A drawn RGB photo of round crowns, each lit from one side and by its own amount.

    A quarter are dead, and brown. Pines and oaks are the same green, but pines have the finer grain.
    """

    def __init__(self, run, folder, seed, times=1, exposure=1.0):
        rng, size = np.random.default_rng(seed), 10 * ALONG_SIDE * SPACING
        row, col = np.divmod(np.arange(ALONG_SIDE**2), ALONG_SIDE)
        self.x, self.y = WEST + SPACING * (col + 0.5), NORTH - SPACING * (row + 0.5)
        self.health = np.where(rng.random(len(row)) < 0.25, "dead", "alive")
        self.species = np.where(rng.random(len(row)) < 0.5, "pine", "oak")
        down, across = (np.mgrid[: 10 * SPACING, : 10 * SPACING] + 0.5) / 10 - SPACING / 2
        pixels = np.empty((3, size, size))
        for i in range(len(row)):
            clump = 3 if self.species[i] == "pine" else 10
            grain = rng.normal(1, 0.15, (60 // clump,) * 2).repeat(clump, axis=0).repeat(clump, axis=1)
            colour = np.array((0.4, 0.33, 0.25) if self.health[i] == "dead" else (0.25, 0.38, 0.2))
            lit = rng.uniform(0.7, 1.2) * (1 - 0.1 * across) * grain
            crown = (colour * rng.normal(1, 0.03, 3))[:, None, None] * lit
            place = slice(60 * row[i], 60 * row[i] + 60), slice(60 * col[i], 60 * col[i] + 60)
            pixels[:, place[0], place[1]] = np.where(np.hypot(down, across) < 2.6, crown, 0.5)
        pixels = pixels.reshape(3, -1, times, size // times, times).mean(axis=(2, 4))
        self.photo = write_raster(folder / "photo.tif", np.uint8(255 * exposure * pixels), 0.1 * times)
        off_photo = box(WEST - 20, NORTH, WEST - 15, NORTH + 5)
        self.crowns = write_layer(folder / "crowns.gpkg", [*outlines(self.x, self.y, 2.4), off_photo])
        self.stems = write_stems(
            folder / "stems.gpkg", self.x, self.y, health=self.health, species=self.species
        )
        self.metrics = folder / "metrics.shp"
        run("treemetrics", INPUT=self.crowns, PHOTO=self.photo, OUTPUT=self.metrics)


@pytest.fixture(scope="module")
def grove(run, tmp_path_factory):
    return Grove(run, tmp_path_factory.mktemp("grove"), seed=0)


@pytest.fixture
def train(run, tmp_path):
    def train(crowns, stems, field, **given):
        given = {"METHOD": "linear", "OUTPUT": tmp_path / "model.json", **given}
        return run("trainattribute", INPUT=crowns, TREES=stems, FIELD=field, **given)

    return train


@pytest.fixture
def predict(run, tmp_path):
    def predict(crowns):
        output = tmp_path / "predicted.gpkg"
        log = run("predictattribute", INPUT=crowns, MODEL=tmp_path / "model.json", OUTPUT=output)["log"]
        return {**read_layer(output), "log": log}

    return predict


def test_dead_crowns_are_found_on_a_darker_and_coarser_photo(run, grove, train, predict, tmp_path):
    trained = train(grove.metrics, grove.stems, "health", USE_BRIGHTNESS=False, METHOD="forest")
    assert (trained["PAIRS"], trained["BALANCED_ACCURACY"]) == (100, pytest.approx(1, abs=0.03))
    assert "Warning" not in trained["log"]
    inputs = json.loads((tmp_path / "model.json").read_text())["inputs"]["fields"]
    assert not {field.name for field in BRIGHTNESS} & set(inputs)
    other = Grove(run, tmp_path, seed=1, times=6, exposure=0.5)
    predicted = predict(other.metrics)
    assert np.mean(predicted["health"][:-1] == other.health) > 0.97
    assert predicted["health"][-1] is None
    assert "does without tex_25cm, tex_50cm" in predicted["log"]


def test_species_of_one_colour_are_told_by_texture_at_another_pixel_size(
    run, grove, train, predict, tmp_path
):
    assert train(grove.metrics, grove.stems, "species")["BALANCED_ACCURACY"] > 0.9
    other = Grove(run, tmp_path, seed=2, times=2)
    assert np.mean(predict(other.metrics)["species"][:-1] == other.species) > 0.9


def test_without_heights_a_stem_yields_to_a_taller_one(grove, train, tmp_path):
    x, y = np.r_[grove.x + 0.8, grove.x], np.r_[grove.y, grove.y]
    columns = {"health": np.r_[grove.health, ["alive"] * 100], "height_m": np.repeat([20, 5], 100)}
    trained = train(grove.metrics, write_stems(tmp_path / "all.gpkg", x, y, **columns), "health")
    assert trained["BALANCED_ACCURACY"] > 0.95
    assert "at most 1.5 m apart." in trained["log"]


def test_a_model_says_what_it_needs_of_a_photo(run, grove, train, predict, tmp_path):
    train(grove.metrics, grove.stems, "health")
    with pytest.raises(QgsProcessingException, match=r"metrics of a photo\. Run treemetrics .* with PHOTO"):
        predict(grove.crowns)
    grey = write_raster(tmp_path / "grey.tif", np.full((120, 120), 99, np.uint8))
    run("treemetrics", INPUT=grove.crowns, PHOTO=grey, OUTPUT=tmp_path / "grey.gpkg")
    with pytest.raises(QgsProcessingException, match="The photo lacks a band"):
        predict(tmp_path / "grey.gpkg")


def test_the_groups_of_a_simulated_stand_are_learned_from_its_photo(run, train, predict, tmp_path):
    def measured(seed):
        stand = simulate_stand("mixed", size=80, seed=seed)
        photo = write_raster(
            tmp_path / f"{seed}.tif", np.array([*photo_bands(stand, 0.25).values()]), 0.25, names=BANDS
        )
        places = np.column_stack([stand.x, stand.y])
        near = spatial.cKDTree(places).query_ball_point(places, 4)
        seen = np.array([stand.height_m[i] == stand.height_m[others].max() for i, others in enumerate(near)])
        x, y, output = stand.x[seen], stand.y[seen], tmp_path / f"metrics{seed}.gpkg"
        crowns = write_layer(tmp_path / f"crowns{seed}.gpkg", outlines(x, y, stand.crown_d_m[seen] / 2.5))
        run("treemetrics", INPUT=crowns, PHOTO=photo, OUTPUT=output)
        return output, x, y, SPECIES.group[stand.kind[seen]]

    crowns, x, y, group = measured(1)
    trained = train(crowns, write_stems(tmp_path / "stems.gpkg", x, y, group=group), "group")
    assert trained["BALANCED_ACCURACY"] > 0.85
    crowns, _, _, group = measured(2)
    assert np.mean(predict(crowns)["group"] == group) > 0.85


def test_points_and_a_photo_together_give_the_fields_of_each(run, tmp_path):
    stand = simulate_stand("separate", size=30, seed=1)
    files.write_cloud(stand, tmp_path / "points.laz", Job(), 5, False)
    crowns = write_layer(tmp_path / "crowns.gpkg", outlines(stand.x, stand.y, stand.crown_d_m / 2))
    photo = write_raster(tmp_path / "photo.tif", np.array([*photo_bands(stand, 0.5).values()]), names=BANDS)

    def measure(**data):
        return read_layer(run("treemetrics", INPUT=crowns, **data, OUTPUT=tmp_path / "out.gpkg")["OUTPUT"])

    of_points, of_photo = measure(POINTS=tmp_path / "points.laz"), measure(PHOTO=photo)
    both = measure(POINTS=tmp_path / "points.laz", PHOTO=photo)
    assert not of_photo.keys() & {field.name for field in METRICS}
    for name, values in (of_points | of_photo).items():
        assert name == "geometry" or np.array_equal(both[name], values, equal_nan=True)
