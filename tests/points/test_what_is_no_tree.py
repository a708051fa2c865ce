"""Points that are no plants, ground that is no ground, and data that stands twice, all added to one clean cloud."""

import numpy as np
import pytest
from points_support import SOUTH, chm_of, joined, scanned_forest, subset, terrain, treetops, write_cloud
from support import WEST, read_raster

from crownwise import api
from crownwise.core.canopy.options import ChmOptions
from crownwise.core.clouds.loading import load_cloud
from crownwise.core.clouds.options import CloudOptions
from crownwise.core.io.points.survey import open_survey
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import Job

SIZE = 60


@pytest.fixture
def cloud():
    """Trees in the south, and open ground north of 30 m."""
    forest = scanned_forest(SIZE)[0]
    is_open = forest["y"] > SOUTH + 30
    forest["z"] = np.where(is_open, terrain(forest["x"], forest["y"]), forest["z"])
    forest["classification"] = np.where(is_open | (forest["classification"] == 2), 2, 1)
    for name in ("return_number", "number_of_returns"):
        forest[name] = np.where(is_open, 1, forest[name])
    return forest


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def changes_nothing(cloud, tmp_path, job):
    def check(changed, tolerance=0.05):
        quiet = Job()
        clean = chm_of(write_cloud(tmp_path / "clean.las", **cloud), tmp_path, quiet)
        assert not quiet.warnings + quiet.repairs
        path = chm_of(write_cloud(tmp_path / "a.las", **changed), tmp_path, job)
        np.testing.assert_allclose(treetops(path), treetops(clean), atol=tolerance)
        assert np.sum(read_raster(path) > 2) == pytest.approx(np.sum(read_raster(clean) > 2), rel=0.03)
        return " ".join(job.warnings + job.repairs)

    return check


def above_ground(cloud, east, north, height, kind=1):
    x, y = WEST + east, SOUTH + north
    return joined(cloud, x, y, terrain(x, y) + height, kind)


def with_house(cloud, rng, south, pitch):
    """A house of 14 × 10 m, which hides whatever is lower."""
    across = np.abs(cloud["y"] - SOUTH - south - 5)
    roof = terrain(WEST + 27, SOUTH + south) + 5 + pitch * (5 - across) + rng.normal(0, 0.03, len(across))
    hidden = (np.abs(cloud["x"] - WEST - 20) < 7) & (across < 5) & (cloud["z"] < roof)
    house = {
        **cloud,
        "z": np.where(hidden, roof, cloud["z"]),
        "classification": np.where(hidden, 1, cloud["classification"]),
    }
    return above_ground(house, rng.uniform(13, 27, 60), south + 10.05, rng.uniform(0, 4, 60))


@pytest.mark.parametrize("pitch", [0, 0.8])
def test_a_house(cloud, rng, changes_nothing, pitch):
    assert "Roofs" in changes_nothing(with_house(cloud, rng, 40, pitch))


def test_a_crown_over_a_roof_stays(cloud, rng, changes_nothing):
    assert "Roofs" in changes_nothing(with_house(cloud, rng, 26, 0))


@pytest.mark.parametrize(("north", "height"), [(45, 10), (15, 32)], ids=["in the open", "over trees"])
def test_wires(cloud, rng, changes_nothing, north, height):
    east = rng.uniform(0, SIZE, 400)
    sag = ((east - 30) / 25) ** 2 + rng.normal(0, 0.03, 400)
    assert "wires" in changes_nothing(
        above_ground(cloud, east, north + np.resize([0, 1.5], 400), height + sag)
    )


def test_a_mast_and_a_wall(cloud, rng, changes_nothing):
    mast = above_ground(cloud, rng.uniform(9, 10, 99), rng.uniform(49, 50, 99), rng.uniform(0, 40, 99))
    changes_nothing(above_ground(mast, rng.uniform(30, 50, 200), 45, rng.uniform(0, 4, 200)))


def test_mist(cloud, rng, changes_nothing):
    assert "mist" in changes_nothing(above_ground(cloud, *rng.normal([20, 20, 70], [3, 3, 2], (150, 3)).T))


def test_tall_crowns_with_nothing_under_them_are_no_mist(cloud, tmp_path, job):
    lifted = {**cloud, "z": cloud["z"] + 40 * (cloud["classification"] == 1)}
    assert len(treetops(chm_of(write_cloud(tmp_path / "a.las", **lifted), tmp_path, job))) == 18
    assert not job.repairs


def test_a_bare_cliff(tmp_path, rng, job):
    x, y = rng.uniform(0, 80, (2, 40_000))
    z = 500 + 20 * np.clip((x - 35 - 3 * np.sin(y / 9)) / 4, 0, 1) + rng.normal(0, 0.03, len(x))
    path = write_cloud(tmp_path / "a.las", WEST + x, SOUTH + y, z, classification=1)
    assert np.nanmax(read_raster(chm_of(path, tmp_path, job))) < 2


@pytest.mark.parametrize("slope", [0.3, 0.8])
def test_smooth_crowns_on_a_hill_are_no_rock_and_no_roofs(tmp_path, rng, job, slope):
    """As a camera sees them: domes that reach down to the ground, with one return a pulse."""
    x, y = rng.uniform(0, 72, (2, 60_000))
    height = 12 * np.sqrt(np.clip(1 - ((x % 12 - 6) ** 2 + (y % 12 - 6) ** 2) / 5.5**2, 0, 1))
    z = 500 + slope * x + height + rng.normal(0, 0.03, len(x))
    path = write_cloud(tmp_path / "a.las", WEST + x, SOUTH + y, z, classification=np.where(height > 0, 1, 2))
    assert np.sum(read_raster(chm_of(path, tmp_path, job)) > 5) >= 4 * 72**2 * np.mean(height > 5)
    assert not job.repairs


def test_national_classes(cloud, rng, changes_nothing):
    renamed = {**cloud, "classification": np.where(cloud["classification"] == 1, 13, 2)}
    blob = rng.normal([30, 45, 8], 1.5, (300, 3)).T
    changes_nothing(above_ground(renamed, *blob, np.resize([19, 26, 64, 67], 300)))


def test_classes_1_and_2_swapped(cloud, changes_nothing):
    assert "swapped" in changes_nothing({**cloud, "classification": 3 - cloud["classification"]}, 0.1)


def test_canopy_in_the_ground_class(cloud, changes_nothing):
    patch = np.hypot(cloud["x"] - WEST - 25, cloud["y"] - SOUTH - 15) < 2.5
    wrong = {**cloud, "classification": np.where(patch, 2, cloud["classification"])}
    assert "do not shape the terrain" in changes_nothing(wrong)


def test_echoes_in_the_ground_class(cloud, rng, changes_nothing):
    assert "12 ground points" in changes_nothing(above_ground(cloud, *rng.uniform(5, 55, (2, 12)), -15, 2))


def test_a_classified_cliff_and_a_pit_keep_their_ground(tmp_path, rng, job):
    x, y = rng.uniform(0, 80, (2, 30_000))
    z = 500 + 20 * np.clip(x - 50, 0, 1) - 8 * (np.hypot(x - 20, y - 40) < 6)
    chm_of(write_cloud(tmp_path / "a.las", WEST + x, SOUTH + y, z, classification=2), tmp_path, job)
    assert not job.repairs


@pytest.mark.parametrize(("kind", "ground"), [(5, "auto"), (1, "heights")])
def test_heights_without_their_ground(tmp_path, job, kind, ground):
    forest = scanned_forest(40)[0]
    clean = chm_of(write_cloud(tmp_path / "clean.las", **forest), tmp_path)
    forest["z"] -= terrain(forest["x"], forest["y"])
    path = write_cloud(tmp_path / "a.las", **{**subset(forest, forest["z"] > 2), "classification": kind})
    heights = read_raster(chm_of(path, tmp_path, job, cloud_options=CloudOptions(ground)))
    assert np.nansum(heights) == pytest.approx(np.nansum(read_raster(clean)), rel=0.06)
    assert np.isnan(heights).mean() < 0.06


def test_sparse_crowns_keep_their_heights_without_their_ground(tmp_path):
    forest = scanned_forest(40, 4)[0]
    forest["z"] -= terrain(forest["x"], forest["y"])
    # Two corners keep the grids alike.
    forest = joined(forest, WEST + np.array([-0.2, 40.2]), SOUTH + np.array([-0.2, 40.2]), 3, 5)
    options = CloudOptions("heights", remove_isolated=False)
    clean, bare = (
        read_raster(chm_of(write_cloud(tmp_path / "a.las", **points), tmp_path, cloud_options=options))
        for points in (forest, subset(forest, forest["z"] > 2))
    )
    assert np.mean((bare == clean)[clean > 10]) > 0.8


@pytest.mark.parametrize("within", [None, [(WEST, SOUTH, WEST + 5, SOUTH + 5)]], ids=["whole", "part"])
def test_points_that_tiles_share_count_once(tmp_path, job, within):
    forest = scanned_forest(130, 3)[0]
    east = forest["x"] - WEST
    tiles = [
        write_cloud(tmp_path / f"{start}.las", **subset(forest, (east >= start) & (east < end)))
        for start, end in ((0, 110), (40, 120), (50, 130))
    ]
    loaded = []
    for files in (write_cloud(tmp_path / "whole.las", **forest), tiles):
        with load_cloud(open_survey(files, job), job, within=within) as cloud:
            loaded.append((cloud.density, cloud.pulse_density, np.sort(cloud.read(cloud.bounds).z)))
    np.testing.assert_equal(*loaded)
    assert "count once" in job.repairs[0]
    assert not job.warnings


def test_a_treeless_cloud_is_not_taken_for_an_index(tmp_path, job):
    x, y, grass = np.random.default_rng(0).uniform(0, 20, (3, 4000))
    classes = np.where(grass > 10, 1, 2)
    path = write_cloud(
        tmp_path / "a.las", WEST + x, SOUTH + y, 100 + (classes == 1) * 0.3, classification=classes
    )
    assert api.inventory(path, tmp_path / "crowns.gpkg", job=job)["trees_ha"] == 0
    assert not any("index" in warning for warning in job.warnings)


def test_two_surveys(cloud, tmp_path, job):
    first, again = write_cloud(tmp_path / "a.las", **cloud), subset(cloud, slice(None, None, 2))
    chm_of([first, write_cloud(tmp_path / "same.las", **again)], tmp_path, job)
    assert not job.warnings
    with pytest.raises(CrownwiseError, match=r"high\.las lies 3\.0 m above a\.las"):
        chm_of([first, write_cloud(tmp_path / "high.las", **{**again, "z": again["z"] + 3})], tmp_path)
    felled = {**again, "z": terrain(again["x"], again["y"]), "classification": 2}
    chm_of([first, write_cloud(tmp_path / "felled.las", **felled)], tmp_path, job)
    assert "different dates" in job.warnings[0]


def test_a_sliver_of_a_tile_draws_no_warning(cloud, tmp_path, job):
    x, y = np.full(3, WEST + SIZE + 0.1), SOUTH + np.array([5.0, 15, 25])
    sliver = write_cloud(tmp_path / "sliver.las", x, y, terrain(x, y), classification=1)
    chm_of([write_cloud(tmp_path / "a.las", **cloud), sliver], tmp_path, job)
    assert not job.warnings


def test_cells_too_fine_for_the_points(tmp_path, job):
    chm_of(write_cloud(tmp_path / "a.las", **scanned_forest(10)[0]), tmp_path, job, ChmOptions(cell=0.09))
    assert "too fine" in job.warnings[0]
