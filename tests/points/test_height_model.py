import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from points_support import (
    SOUTH,
    cell_centres,
    chm_of,
    joined,
    scanned_forest,
    subset,
    terrain,
    treetops,
    write_cloud,
)
from qgis.core import QgsProcessingException
from scipy.spatial import cKDTree
from support import WEST, read_raster

from crownwise.core.canopy.kriging import Variogram, krige
from crownwise.core.canopy.options import METHODS, ChmOptions
from crownwise.core.clouds.loading import load_cloud
from crownwise.core.clouds.noise import isolated
from crownwise.core.clouds.options import CloudOptions
from crownwise.core.geometry.grid import Window
from crownwise.core.io.points import files
from crownwise.core.io.points.survey import open_survey
from crownwise.core.runtime.errors import CancelledError, CrownwiseError


def lattice(size=30, step=0.125):
    x, y = np.mgrid[step / 2 : size : step, step / 2 : size : step].reshape(2, -1)
    return x + WEST, y + SOUTH


@pytest.mark.parametrize(("count", "kept"), [(10, False), (11, True)])
def test_a_remote_cluster_needs_eleven_points(tmp_path, count, kept):
    cloud, _ = scanned_forest(30)
    x, y, z = np.random.default_rng(0).uniform(0, 0.5, (3, count))
    path = write_cloud(tmp_path / "a.las", **joined(cloud, WEST + 10 + x, SOUTH + 10 + y, 337 + z, 1))
    assert (np.nanmax(read_raster(chm_of(path, tmp_path))) > 30) == kept
    assert (
        np.nanmax(read_raster(chm_of(path, tmp_path, cloud_options=CloudOptions(remove_isolated=False)))) > 30
    )


def test_isolation_agrees_with_a_kd_tree():
    records = np.zeros((600, 6), np.int32)
    records[:, :3] = np.random.default_rng(0).integers(-32_000, 32_000, (600, 3)) // [1, 1, 70]
    neighbours = cKDTree(records[:, :3]).query_ball_point(records[:, :3], 5000, return_length=True) - 1
    np.testing.assert_equal(isolated(records, Window(-2, -2, 4, 4), np.ones(600, bool), 10), neighbours < 10)


def test_a_slender_spire_is_no_noise_but_a_bird_above_it_is(tmp_path):
    cloud, trees = scanned_forest(30)
    x, y, top = trees[np.argmax(trees[:, 2])]
    spire = joined(cloud, x, y, terrain(x, y) + top + np.array([6, 12, 18, 40, 46]), 5)
    chm = read_raster(chm_of(write_cloud(tmp_path / "a.las", **spire), tmp_path))
    assert np.nanmax(chm) == pytest.approx(top + 18, abs=0.1)


@pytest.mark.parametrize("method", ["auto", "highest", "sparse", "triangulated"])
def test_a_bare_slope_is_recovered_to_the_millimetre(tmp_path, method):
    x, y = np.random.default_rng(0).uniform(0, 40, (2, 8000))
    path = write_cloud(
        tmp_path / "a.las", WEST + x, SOUTH + y, 100 + 0.2 * x, classification=2, scales=[1e-4] * 3
    )
    chm = read_raster(chm_of(path, tmp_path, options=ChmOptions(method=method), dtm=tmp_path / "dtm.tif"))
    east, _ = cell_centres(tmp_path / "dtm.tif")
    assert np.nanmax(np.abs(read_raster(tmp_path / "dtm.tif") - (100 + 0.2 * (east - WEST)))) < 0.001
    assert np.nanmax(chm) == 0
    assert np.isfinite(chm[2:-2, 2:-2]).all()


@pytest.mark.parametrize("method", ["auto", "highest"])
def test_a_shadow_is_bare_ground(tmp_path, method):
    x, y = lattice()
    east, north = x - WEST - 12, y - SOUTH - 15
    crown = np.hypot(east, north) < 3
    shadow = ~crown & (np.abs(north) < 3) & (east > 0) & (east < 9)
    heights = crown * (20 - east**2 - north**2)
    cloud = {"x": x, "y": y, "z": 100 + heights, "classification": np.where(crown, 5, 2)}
    lit, shaded = (
        read_raster(
            chm_of(write_cloud(tmp_path / "a.las", **part), tmp_path, options=ChmOptions(method=method))
        )
        for part in (cloud, subset(cloud, ~shadow))
    )
    np.testing.assert_equal(shaded, lit)
    assert lit.min() == 0
    assert lit[lit > 0].min() > 11


@pytest.mark.parametrize("density", [2, 5, 12, 30])
def test_the_default_leaves_no_holes_in_crowns(tmp_path, density):
    cloud, trees = scanned_forest(40, density)
    path = chm_of(write_cloud(tmp_path / "a.las", **cloud), tmp_path)
    distance, nearest = cKDTree(trees[:, :2]).query(np.dstack(cell_centres(path)))
    error = read_raster(path) - (trees[nearest, 2] - 2 * distance)
    assert np.abs(error[distance < 2.3]).max() < 3
    assert np.nanmean(read_raster(path)[distance > 4.8]) < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_trees_whatever_the_tiles_and_files(tmp_path, job, method):
    cloud, trees = scanned_forest(30, 6)
    # Across the corner of four blocks.
    cloud["x"] += 208 - 0.3
    cloud["y"] += 176
    (tmp_path / "tiles").mkdir()
    for side in (False, True):
        write_cloud(tmp_path / f"tiles/{side}.laz", **subset(cloud, (cloud["x"] > WEST + 214.3) == side))
    options, dtms = ChmOptions(method=method), [tmp_path / f"dtm_{n}.tif" for n in range(2)]
    whole = chm_of(write_cloud(tmp_path / "a.las", **cloud), tmp_path, job, options, dtm=dtms[0])
    parts = chm_of(tmp_path / "tiles", tmp_path, replace(job, tile_size=23, threads=3), options, dtm=dtms[1])
    np.testing.assert_allclose(read_raster(parts), read_raster(whole), atol=1e-4)
    np.testing.assert_allclose(*map(read_raster, dtms), atol=1e-4)
    np.testing.assert_allclose(treetops(whole), np.sort(trees[:, 2]) - 0.6, atol=1.2)


def test_the_published_method_warns_of_empty_cells(tmp_path, job):
    chm_of(
        write_cloud(tmp_path / "a.las", **scanned_forest(40, 4)[0]),
        tmp_path,
        job,
        ChmOptions(method="highest"),
    )
    assert "of cells get no pulse" in job.feedback.text
    assert "CELL_SIZE of 1" in job.feedback.text


def test_kriging_agrees_with_the_textbook_system():
    rng = np.random.default_rng(0)
    places, values, target, variogram = (
        rng.uniform(0, 9, (12, 2)),
        rng.normal(size=12),
        [4, 5],
        Variogram(0.2, 3),
    )
    distances = np.linalg.norm(places[:, None] - np.vstack([places, target]), axis=2)
    semivariances = np.where(distances > 0, 0.2 + 0.8 * (1 - np.exp(-distances / 3)), 0)
    system = np.block([[semivariances[:, :12], np.ones((12, 1))], [np.ones(12), 0]])
    weights = np.linalg.solve(system, np.append(semivariances[:, 12], 1))[:12]
    estimates = krige(places, values, np.array([target, [500, 500]]), variogram, 20)
    np.testing.assert_allclose(estimates, [weights @ values, np.nan], atol=1e-5)


def test_the_variogram_tells_noise_from_a_smooth_surface():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 50, (3000, 2))
    assert Variogram.fit(places, np.sin(places[:, 0] / 5)).nugget < 0.05
    noise = Variogram.fit(places, rng.normal(size=3000))
    near, far = 1 - noise.covariance(np.array([0.5, 3.0]))
    assert near > 0.9 * far


def test_the_terrain_spans_a_wide_roof_and_holds_along_the_edges(tmp_path):
    cloud, _ = scanned_forest(130, 1)
    roof = (np.abs(cloud["x"] - WEST - 65) < 45) & (np.abs(cloud["y"] - SOUTH - 65) < 45)
    cloud["z"] = np.where(roof, 350, cloud["z"] - 1.5 * np.sin((cloud["y"] - SOUTH) / 15))
    cloud["classification"][roof], cloud["x"] = 6, cloud["x"] + 150
    chm_of(write_cloud(tmp_path / "a.las", **cloud), tmp_path, dtm=tmp_path / "dtm.tif")
    east, _ = cell_centres(tmp_path / "dtm.tif")
    error = np.abs(read_raster(tmp_path / "dtm.tif") - (300 + 0.2 * (east - 150 - WEST)))
    assert np.isfinite(error[5:-5, 5:-5]).all()
    assert np.nanmax(error) < 0.01


def test_scattered_plots_cost_no_space(tmp_path):
    cloud, _ = scanned_forest(20)
    for n in range(2):
        write_cloud(
            tmp_path / f"{n}.laz", **{**cloud, "x": cloud["x"] + 20_000 * n, "y": cloud["y"] + 20_000 * n}
        )
    assert chm_of(tmp_path / "*.laz", tmp_path).stat().st_size < 500_000


def test_a_cloud_gives_each_point_once_with_its_attributes(tmp_path, job, monkeypatch):
    monkeypatch.setattr(files, "RUN_POINTS", 1000)
    source, _ = scanned_forest(30)
    survey = open_survey(write_cloud(tmp_path / "a.laz", **source, point_source_id=7), job)
    with load_cloud(survey, job) as cloud:
        points = pickle.loads(pickle.dumps(cloud.around(cloud.bounds))).read(cloud.bounds)
        assert cloud.has_intensity and cloud.has_returns
        assert cloud.pulse_density == pytest.approx(10, rel=0.15)
    assert not cloud.store.folder.exists()
    points = points.take(np.argsort(points.index))
    np.testing.assert_allclose(points.x, source["x"], atol=0.001, rtol=0)
    np.testing.assert_allclose(points.z, source["z"] - terrain(source["x"], source["y"]), atol=0.05)
    np.testing.assert_equal(points.intensity, source["intensity"])
    np.testing.assert_equal(points.return_number, source["return_number"])
    np.testing.assert_equal(points.return_count, source["number_of_returns"])
    assert (points.strip == 7).all()


def test_only_wanted_areas_are_loaded(tmp_path, job):
    cloud, _ = scanned_forest(20)
    write_cloud(tmp_path / "a.las", **{name: np.r_[v, v + 300 * (name == "x")] for name, v in cloud.items()})
    survey = open_survey(tmp_path, job)
    with load_cloud(survey, job, within=[(WEST, SOUTH, WEST + 5, SOUTH + 5)]) as part:
        assert len(part.read(survey.bounds)) == len(cloud["x"])
    with (
        pytest.raises(CrownwiseError, match="do not overlap"),
        load_cloud(survey, job, within=[(0, 0, 9, 9)]),
    ):
        pass


def test_cancelling_leaves_no_working_files(tmp_path, job, monkeypatch):
    path, scratch = write_cloud(tmp_path / "a.las", **scanned_forest(20)[0]), tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setenv("CROWNWISE_SCRATCH", str(scratch))
    job.feedback.cancelled = lambda: bool(job.feedback.fractions)
    with pytest.raises(CancelledError):
        chm_of(path, tmp_path, job)
    assert not list(scratch.iterdir())


def test_a_full_disk_is_refused_before_any_work(tmp_path, monkeypatch):
    path = write_cloud(tmp_path / "a.las", **scanned_forest(20)[0])
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=1000))
    with pytest.raises(CrownwiseError, match=r"too full.*CROWNWISE_SCRATCH"):
        chm_of(path, tmp_path)


def test_the_algorithm_writes_three_rasters_on_one_grid(run, tmp_path):
    cloud, trees = scanned_forest(30)
    outputs = {name: tmp_path / f"{name}.tif" for name in ("OUTPUT", "DTM", "DSM")}
    run("canopyheightmodel", POINTS=write_cloud(tmp_path / "a.laz", **cloud), CELL_SIZE=1, **outputs)
    chm, dtm, dsm = map(read_raster, outputs.values())
    np.testing.assert_allclose(dsm - dtm, chm, atol=1e-4)
    assert np.nanmax(np.abs(dtm - terrain(*cell_centres(outputs["DTM"])))) < 0.05
    assert np.nanmax(chm) == pytest.approx(trees[:, 2].max(), abs=0.7)


def test_the_algorithm_asks_for_points(run, tmp_path):
    with pytest.raises(QgsProcessingException, match="Give POINTS"):
        run("canopyheightmodel", OUTPUT=tmp_path / "chm.tif")
