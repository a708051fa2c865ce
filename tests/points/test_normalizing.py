import numpy as np
import pytest
from osgeo import gdal
from points_support import SOUTH, joined, laspy, scanned_forest, subset, terrain, write_cloud
from qgis.core import QgsProcessingException
from support import NORTH, WEST, cone_forest, read_raster, write_raster

from crownwise.core.io.points import files
from crownwise.core.io.points.rewriting import rewrite_survey
from crownwise.core.io.points.survey import open_survey
from crownwise.core.runtime.errors import CrownwiseError


def write_terrain(path, north, cell=2.0, size=80, lift=0.0):
    rows, cols = np.mgrid[: int(size / cell), : int(size / cell)] + 0.5
    elevations = terrain(WEST - 10 + cols * cell, north + 10 - rows * cell) + lift
    return write_raster(path, elevations, transform=(WEST - 10, cell, 0, north + 10, 0, -cell))


def true_heights(cloud):
    return cloud["z"] - terrain(cloud["x"], cloud["y"])


def test_points_keep_their_order_attributes_and_crs(run, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "RUN_POINTS", 4000)
    cloud = joined(scanned_forest(30)[0], WEST + 9, SOUTH + 9, np.array([400, 305, 310]), np.array([1, 7, 6]))
    source = write_cloud(
        tmp_path / "a.las",
        **{**cloud, "classification": np.where(cloud["classification"] > 5, cloud["classification"], 1)},
        gps_time=np.arange(len(cloud["x"])),
    )
    run("normalizepoints", POINTS=source, OUTPUT=tmp_path / "out")
    before, after = laspy.read(source), laspy.read(tmp_path / "out/a.laz")
    np.testing.assert_allclose(after.z, true_heights(cloud), atol=0.1)
    for name in set(before.point_format.dimension_names) - {"Z", "classification"}:
        np.testing.assert_equal(np.array(after[name]), np.array(before[name]))
    assert after.vlrs[0].string == before.vlrs[0].string
    np.testing.assert_equal(np.array(after.classification) == 2, cloud["classification"] == 2)
    assert list(after.classification[-3:]) == [7, 7, 6]


@pytest.mark.parametrize(
    "name",
    [
        "feet_las14_two_crs_records.las",
        "las14_evlr_ground_only.las",
        "forest_already_normalised.laz",
        "las14_format10_unclassified.laz",
    ],
)
def test_heights_of_real_files_read_back_as_the_same_trees(run, shared, tmp_path, name):
    run("normalizepoints", POINTS=shared / "data/las" / name, OUTPUT=tmp_path / "out")
    direct = run("canopyheightmodel", POINTS=shared / "data/las" / name, OUTPUT=tmp_path / "a.tif")
    again = run("canopyheightmodel", FOLDER=tmp_path / "out", OUTPUT=tmp_path / "b.tif")
    assert "heights above ground already" in again["log"]
    assert np.nanmean(np.abs(read_raster(again["OUTPUT"]) - read_raster(direct["OUTPUT"]))) < 0.01


def test_the_ground_can_come_from_a_dtm_in_another_crs(run, tmp_path):
    cloud, _ = scanned_forest(30)
    crowns = subset(cloud, cloud["return_number"] == 1)
    gdal.Warp(
        str(tmp_path / "dtm.tif"),
        str(write_terrain(tmp_path / "utm.tif", SOUTH + 30, 0.5)),
        dstSRS="EPSG:4326",
        resampleAlg="bilinear",
    )
    source = write_cloud(tmp_path / "a.las", **{**crowns, "classification": 0})
    run("normalizepoints", POINTS=source, DTM=tmp_path / "dtm.tif", OUTPUT=tmp_path / "out")
    after = laspy.read(tmp_path / "out/a.laz")
    np.testing.assert_allclose(after.z, true_heights(crowns), atol=0.05)
    np.testing.assert_equal(np.array(after.classification), np.where(crowns["classification"] == 2, 2, 0))


def test_points_over_voids_in_the_dtm_keep_their_heights(run, tmp_path):
    cloud, _ = scanned_forest(30)
    dtm = gdal.Open(str(write_terrain(tmp_path / "dtm.tif", SOUTH + 30, 0.5)), gdal.GA_Update)
    dtm.GetRasterBand(1).WriteArray(np.full((12, 12), np.nan), 40, 40)
    del dtm
    source = write_cloud(tmp_path / "a.las", **cloud)
    run("normalizepoints", POINTS=source, DTM=tmp_path / "dtm.tif", OUTPUT=tmp_path / "out")
    np.testing.assert_allclose(laspy.read(tmp_path / "out/a.laz").z, true_heights(cloud), atol=0.2)


def test_points_beyond_the_dtm_are_left_out_with_a_warning(run, tmp_path):
    source, dtm = (
        write_cloud(tmp_path / "a.las", **scanned_forest(30)[0]),
        write_terrain(tmp_path / "dtm.tif", SOUTH + 80),
    )
    assert (
        "lies beyond dtm.tif"
        in run("normalizepoints", POINTS=source, DTM=dtm, OUTPUT=tmp_path / "out")["log"]
    )
    assert laspy.read(tmp_path / "out/a.laz").y.min() == pytest.approx(SOUTH + 9.5, abs=0.6)


@pytest.mark.parametrize(
    ("north", "lift", "message"), [(SOUTH + 500, 0, "do not overlap"), (SOUTH + 30, 48, "lies below dtm.tif")]
)
def test_a_dtm_that_does_not_fit_the_points_is_refused(run, tmp_path, north, lift, message):
    source, dtm = (
        write_cloud(tmp_path / "a.las", **scanned_forest(20)[0]),
        write_terrain(tmp_path / "dtm.tif", north, lift=lift),
    )
    with pytest.raises(QgsProcessingException, match=message):
        run("normalizepoints", POINTS=source, DTM=dtm, OUTPUT=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("colour", "point_format", "band"), [("green", 7, "green"), ("nir", 8, "nir"), ("nir", 7, "red")]
)
def test_colour_keeps_a_low_thicket_out_of_the_ground(run, tmp_path, colour, point_format, band):
    x, y = np.random.default_rng(0).uniform(0, 50, (2, 10_000))
    height = np.clip(3 - ((x - 25) ** 2 + (y - 25) ** 2) / 75, 0, None)
    bands = dict.fromkeys(
        ["red", "green", "blue", "nir"][: point_format - 4], np.where(height > 0, 9000, 30_000)
    )
    source = write_cloud(
        tmp_path / "a.las",
        WEST + x,
        SOUTH + y,
        200 + height,
        point_format=point_format,
        **{**bands, band: 25_000},
    )
    errors = {}
    for choice in ("none", colour):
        run("normalizepoints", POINTS=source, COLOUR=choice, OUTPUT=tmp_path / choice)
        errors[choice] = np.abs(laspy.read(tmp_path / choice / "a.laz").z - height).max()
    assert errors[colour] < 0.05 and errors["none"] > 1


@pytest.mark.parametrize(("point_format", "message"), [(6, "has no colours"), (7, "equally bright")])
def test_colour_needs_colours(run, tmp_path, point_format, message):
    source = write_cloud(
        tmp_path / "a.las", **{**scanned_forest(20)[0], "classification": 0}, point_format=point_format
    )
    with pytest.raises(QgsProcessingException, match=message):
        run("normalizepoints", POINTS=source, COLOUR="green", OUTPUT=tmp_path / "out")


def test_points_never_replace_their_input(run, tmp_path):
    source = write_cloud(tmp_path / "a.laz", **scanned_forest(20)[0])
    before = source.read_bytes()
    with pytest.raises(QgsProcessingException, match="also an input"):
        run("normalizepoints", POINTS=source, OUTPUT=tmp_path)
    assert source.read_bytes() == before


def test_rewriting_moves_and_labels_files_of_the_same_name(tmp_path, job):
    cloud, _ = scanned_forest(10)
    for rise, folder in enumerate("ab"):
        (tmp_path / folder).mkdir()
        write_cloud(tmp_path / folder / "tile.laz", **{**cloud, "z": cloud["z"] + (1 - rise) / 10})
    survey = open_survey(tmp_path / "*/tile.laz", job)
    labels = np.arange(survey.count)

    def edit(chunk):
        return {"x": chunk.x + 2, "y": chunk.y, "tree_id": labels[chunk.index]}

    paths = rewrite_survey(survey, tmp_path / "out", edit, job, extra={"tree_id": np.uint32})
    again = rewrite_survey(
        open_survey(paths, job), tmp_path / "again", edit, job, extra={"tree_id": np.uint32}
    )
    second = laspy.read(again[1])
    assert [path.name for path in paths] == ["tile.laz", "tile_2.laz"]
    np.testing.assert_equal(np.array(second.tree_id), labels[len(cloud["x"]) :])
    np.testing.assert_allclose([second.x, second.z], [cloud["x"] + 4, cloud["z"]], atol=0.001, rtol=0)
    with pytest.raises(CrownwiseError, match="also an input"):
        rewrite_survey(survey, tmp_path / "a", edit, job)


def test_a_copc_file_is_rewritten_as_plain_laz(shared, tmp_path, job):
    source = shared / "data/las/copc_sparse.copc.laz"
    (path,) = rewrite_survey(open_survey(source, job), tmp_path, lambda chunk: {}, job)
    np.testing.assert_equal(laspy.read(path).points.array, laspy.read(source).points.array)
    assert path.name == "copc_sparse.laz"


@pytest.fixture
def surface(tmp_path):
    """A surface model with a corner of nodata, and the heights in it."""
    rows, cols = np.mgrid[:120, :120] + 0.5
    heights = np.where(rows + cols < 20, np.nan, cone_forest(120, trees=40))
    return write_raster(tmp_path / "dsm.tif", heights + terrain(WEST + cols / 2, NORTH - rows / 2)), heights


def test_a_surface_minus_a_coarser_dtm(run, tmp_path, surface):
    dtm = write_terrain(tmp_path / "dtm.tif", NORTH)
    result = run("normalizesurface", INPUT=surface[0], DTM=dtm, TILE_SIZE=50, OUTPUT=tmp_path / "chm.tif")
    np.testing.assert_allclose(read_raster(result["OUTPUT"]), surface[1], atol=0.02)


def test_the_plateaus_of_a_surface_stay_level(run, tmp_path):
    heights = cone_forest(120, trees=40).round()
    ground = 2000 + np.random.default_rng(0).random(heights.shape)
    dsm, dtm = (
        write_raster(tmp_path / "dsm.tif", ground + heights),
        write_raster(tmp_path / "dtm.tif", ground),
    )
    result = run("normalizesurface", INPUT=dsm, DTM=dtm, OUTPUT=tmp_path / "chm.tif")
    np.testing.assert_array_equal(read_raster(result["OUTPUT"]), heights)


def test_a_surface_gives_its_own_ground_with_a_warning(run, tmp_path, surface):
    whole = run("normalizesurface", INPUT=surface[0], OUTPUT=tmp_path / "a.tif", TERRAIN=tmp_path / "dtm.tif")
    tiled = run("normalizesurface", INPUT=surface[0], TILE_SIZE=50, OUTPUT=tmp_path / "b.tif")
    np.testing.assert_allclose(read_raster(whole["OUTPUT"]), surface[1], atol=0.3)
    np.testing.assert_allclose(read_raster(whole["TERRAIN"]), read_raster(surface[0]) - surface[1], atol=0.3)
    np.testing.assert_equal(read_raster(tiled["OUTPUT"]), read_raster(whole["OUTPUT"]))
    assert "closed canopy" in whole["log"]


@pytest.mark.parametrize(
    ("north", "lift", "message"),
    [(NORTH + 500, 0, "do not overlap"), (NORTH, 48, "lies below"), (NORTH, -200, "over 130 m above")],
)
def test_a_dtm_that_does_not_fit_the_surface_is_refused(run, tmp_path, surface, north, lift, message):
    with pytest.raises(QgsProcessingException, match=message):
        run(
            "normalizesurface",
            INPUT=surface[0],
            DTM=write_terrain(tmp_path / "dtm.tif", north, lift=lift),
            OUTPUT=tmp_path / "chm.tif",
        )
    assert not (tmp_path / "chm.tif").exists()


def test_a_dtm_on_a_lower_datum_is_pointed_out(run, tmp_path, surface):
    dtm = write_terrain(tmp_path / "dtm.tif", NORTH, lift=-48)
    assert (
        "vertical datums"
        in run("normalizesurface", INPUT=surface[0], DTM=dtm, OUTPUT=tmp_path / "chm.tif")["log"]
    )
