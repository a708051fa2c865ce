"""Trees in a canopy height model with no model."""

import json

import numpy as np
import pytest
from points_support import write_cloud
from scipy import ndimage
from scipy.spatial import KDTree
from simulation_support import canopy_heights, point_cloud
from support import CHECKOUT, NORTH, WEST, box, cone_forest, read_layer, write_layer, write_raster

from crownwise import api
from crownwise.core.detectors.height_network.method import WEIGHTS, shipped_network
from crownwise.core.runtime.job import Job
from crownwise.core.simulation.growing import simulate_stand

SHAPES = {
    "cone": lambda out: out,
    "dome": lambda out: 1 - np.sqrt(1 - np.minimum(out, 1) ** 2),
    "paraboloid": lambda out: out**2,
}


class Canopy:
    """A square of ground on which to put crowns and buildings. Places are metres east and south of its corner."""

    def __init__(self, side, cell=0.5):
        self.cell, self.stems = cell, []
        self.south, self.east = (np.indices((round(side / cell),) * 2) + 0.5) * cell
        self.heights = np.zeros(self.east.shape)

    def plant(self, east, south, width, height, shape="paraboloid", depth=None, limbs=0.0):
        out = np.hypot(self.east - east, self.south - south) / (width / 2)
        crown = height - (depth or min(0.5 * height, 0.6 * width)) * SHAPES[shape](out)
        if limbs:
            noise = np.random.default_rng(len(self.stems)).normal(size=out.shape)
            bumps = ndimage.gaussian_filter(noise, 0.8 / self.cell)
            crown += limbs * bumps / bumps.std()
        self.heights = np.maximum(self.heights, crown * (out < 1))
        self.stems.append((east, south))

    def build(self, east, south, length, width, eaves, pitch=0.0):
        along, across = abs(self.east - east), abs(self.south - south)
        roof = (eaves + pitch * (width / 2 - across)) * (along < length / 2) * (across < width / 2)
        self.heights = np.maximum(self.heights, roof)

    def write(self, folder):
        return write_raster(folder / "chm.tif", self.heights, self.cell)

    def owners(self, found):
        """The stem nearest to each tree that was found."""
        return KDTree(self.stems).query(np.column_stack([found["x"] - WEST, NORTH - found["y"]]))[1]


def test_the_weights_are_small_and_inert():
    with np.load(WEIGHTS, allow_pickle=False) as saved:
        assert {saved[name].dtype for name in saved.files} == {np.dtype(np.float16)}
    assert WEIGHTS.stat().st_size < 500_000


def test_its_outputs_are_those_of_pytorch():
    with np.load(CHECKOUT / "tests/fixtures/pytorch_height_outputs.npz") as saved:
        outputs = shipped_network().forward(saved["images"].astype(np.float32), saved["valid"])
        np.testing.assert_allclose(outputs, saved["outputs"], atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("width", "height", "cell"),
    [(2.5, 4, 0.1), (4, 25, 0.5), (7, 6, 0.25), (8, 30, 1.0), (14, 20, 2.0), (14, 58, 0.5), (20, 45, 1.0)],
)
def test_crowns_of_any_size_are_counted_and_measured(tmp_path, job, width, height, cell, shape):
    canopy = Canopy(4.2 * width, cell)
    for place in np.ndindex(3, 3):
        canopy.plant(*(1.37 * width * (np.array(place) + 0.53)), width, height, shape)
    found = api.find_trees(canopy.write(tmp_path), job=job)
    assert sorted(canopy.owners(found)) == list(range(9))
    assert np.median(found["crown_d_m"]) == pytest.approx(width, rel=0.1)
    assert np.median(found["height_m"]) == pytest.approx(height, abs=1.2 * cell)
    assert not job.warnings
    assert not job.repairs


def test_a_plantation_an_oak_and_a_giant_are_each_counted_in_one_raster(tmp_path):
    canopy, rng = Canopy(80), np.random.default_rng(0)
    canopy.plant(20, 20, 13, 15, "dome", depth=5, limbs=0.5)
    canopy.plant(55, 24, 19, 48, "dome", depth=8, limbs=0.7)
    for row, col in np.ndindex(8, 20):
        canopy.plant(10.1 + 2.3 * col, 50.1 + 3 * row, 3.4, rng.normal(12, 0.4), depth=2.5)
    found = api.find_trees(canopy.write(tmp_path))
    owners = canopy.owners(found)
    assert len(set(owners)) == len(owners) == pytest.approx(len(canopy.stems), rel=0.02)
    np.testing.assert_allclose(found["crown_d_m"][np.argsort(owners)[:2]], [13, 19], rtol=0.1)


def test_bare_ground_and_low_scrub_have_no_trees(tmp_path, job):
    scrub = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(100, 100)), 2)
    for heights in (0 * scrub, 1.9 * scrub.clip(0) / scrub.max()):
        assert len(api.find_trees(write_raster(tmp_path / "chm.tif", heights), job=job)["x"]) == 0


@pytest.mark.parametrize("crown_size", [None, 8])
def test_roofs_and_wires_make_no_trees_and_one_that_overhangs_stays(tmp_path, job, crown_size):
    canopy = Canopy(70)
    canopy.build(15, 12, 18, 10, eaves=4, pitch=0.7)
    canopy.build(48, 16, 24, 16, eaves=11)
    canopy.build(35, 62, 70, 0.6, eaves=0 if crown_size else 9)
    canopy.build(20, 36, 16, 9, eaves=5, pitch=0.4)
    canopy.plant(30, 40, 9, 17)
    canopy.plant(52, 42, 8, 12)
    canopy.heights += (canopy.heights > 0) * np.random.default_rng(0).normal(0, 0.04, canopy.heights.shape)
    found = api.find_trees(canopy.write(tmp_path), job=job, crown_size=crown_size)
    assert sorted(canopy.owners(found)) == [0, 1]
    assert found["crown_d_m"].max() < 9.5
    (repair,) = job.repairs
    assert float(repair.split()[2]) == pytest.approx(18 * 10 + 24 * 16 + 16 * 9, rel=0.1)


def test_crowns_that_were_cut_off_level_seldom_pass_for_roofs(tmp_path, job):
    whole, capped = (
        api.find_trees(write_raster(tmp_path / "chm.tif", cone_forest().clip(0, cap)), job=job)
        for cap in (99, 15)
    )
    assert len(capped["x"]) == pytest.approx(len(whole["x"]), rel=0.07)


def test_crown_size_overrides_the_scale(tmp_path):
    canopy = Canopy(48)
    for place in np.ndindex(2, 2):
        for step in ((-2, -2), (-2, 2), (2.5, 0)):
            canopy.plant(*(24 * np.array(place) + 12 + step), 6, 16 + 0.2 * step[1], "cone", depth=6)
    chm = canopy.write(tmp_path)
    assert [len(api.find_trees(chm, crown_size=size)["x"]) for size in (None, 5, 16)] == [12, 12, 4]


@pytest.fixture(scope="module")
def stand():
    return simulate_stand("mixed", size=100, seed=4)


def test_a_threshold_keeps_the_likelier_trees(run, tmp_path, stand):
    chm = write_raster(tmp_path / "chm.tif", canopy_heights(stand, 0.5))
    loose = read_layer(run("detecttrees", INPUT=chm, THRESHOLD=0.1, OUTPUT=tmp_path / "a.gpkg")["OUTPUT"])
    least = float(np.median(loose["score"])) + 5e-4
    strict = read_layer(run("detecttrees", INPUT=chm, THRESHOLD=least, OUTPUT=tmp_path / "b.gpkg")["OUTPUT"])
    assert all(crown.IsValid() for crown in loose["geometry"])
    np.testing.assert_array_equal(strict["x"], loose["x"][loose["score"] >= least])


def test_the_survey_hardly_matters(tmp_path, stand):
    def canopy_trees(pulses, cell):
        points = point_cloud(stand, pulses)
        cloud = write_cloud(tmp_path / "cloud.laz", *points[:3], classification=points.classification)
        api.canopy_height_model(cloud, tmp_path / "chm.tif", cell_size=cell)
        found = api.find_trees(tmp_path / "chm.tif")
        tall = found["height_m"] > 0.5 * stand.height_m.max()
        return tall.sum(), (found["crown_m2"] * found["height_m"]).sum()

    usual = canopy_trees(12, 0.5)
    for survey in ((4, 0.5), (12, 0.25), (12, 1.0)):
        assert canopy_trees(*survey) == pytest.approx(usual, rel=0.1)


def test_tiles_and_threads_change_nothing(tmp_path):
    """The raster is longer than a tile and its margins, and has crowns as wide as any can be."""
    canopy, rng = Canopy(270), np.random.default_rng(1)
    for width in (*rng.uniform(20, 36, 14), *rng.uniform(3, 10, 120)):
        canopy.plant(
            rng.uniform(0, 270), rng.uniform(0, 60), width, 8 + 1.3 * width, limbs=0.3 * (width > 10)
        )
    canopy.build(100, 30, 30, 12, eaves=60)
    chm = write_raster(tmp_path / "chm.tif", canopy.heights[:120])
    jobs = Job(tile_size=2048, threads=1), Job(tile_size=77, threads=2)
    whole, tiled = (api.find_trees(chm, job=job) for job in jobs)
    assert len(whole["x"]) > 40
    assert jobs[0].repairs == jobs[1].repairs != []
    for column, values in whole.items():
        np.testing.assert_array_equal(tiled[column], values)


def test_plot_counts_fit_the_threshold(run, tmp_path, stand):
    chm = write_raster(tmp_path / "chm.tif", canopy_heights(stand, 0.5))
    corners = [(WEST + 25 * col, NORTH - 25 * (row + 1)) for row, col in np.ndindex(4, 4)]
    found = api.find_trees(chm)
    sure = found["score"] > np.percentile(found["score"], 12)
    counts = [
        np.sum(sure & (abs(found["x"] - x - 12.5) < 12.5) & (abs(found["y"] - y - 12.5) < 12.5))
        for x, y in corners
    ]
    plots = write_layer(
        tmp_path / "plots.gpkg", [box(x, y, x + 25, y + 25) for x, y in corners], trees=counts
    )
    model = tmp_path / "model.json"
    given = {"METHOD": "height_network", "COUNT_FIELD": "trees", "EVALUATIONS": 60}
    run("traindetector", INPUT=chm, PLOTS=plots, OUTPUT=model, **given)
    assert json.loads(model.read_text())["method"] == "height_network"
    assert len(api.find_trees(chm, model=model)["x"]) == pytest.approx(sure.sum(), rel=0.04)
