"""Each awkward file is derived from one clean cloud, and must give its trees."""

import struct

import numpy as np
import pytest
from osgeo import gdal, osr
from points_support import (
    SOUTH,
    chm_of,
    joined,
    laspy,
    scanned_forest,
    subset,
    terrain,
    treetops,
    write_cloud,
)
from qgis.core import QgsProcessingException
from support import EPSG, WEST, read_raster, reference

from crownwise.core.clouds.options import CloudOptions
from crownwise.core.io.points.survey import open_survey
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import Job

FOOT = 0.3048
UTM_FEET = "+proj=utm +zone=32 +datum=WGS84 +units=ft"


@pytest.fixture
def cloud():
    return scanned_forest(40)[0]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return chm_of(write_cloud(folder / "clean.las", **scanned_forest(40)[0]), folder)


@pytest.fixture
def gives_clean_trees(clean, tmp_path, job):
    def check(source, tolerance=0.05, **options):
        path = chm_of(source, tmp_path, job, **options)
        np.testing.assert_allclose(treetops(path), treetops(clean), atol=tolerance)
        assert np.sum(read_raster(path) > 5) == pytest.approx(np.sum(read_raster(clean) > 5), rel=0.03)
        return job.feedback.text

    return check


def moved(cloud, crs):
    transformation = osr.CoordinateTransformation(reference(EPSG), reference(crs))
    x, y, _ = np.transpose(transformation.TransformPoints(np.c_[cloud["x"], cloud["y"]].tolist()))
    return {**cloud, "x": x, "y": y, "crs": crs, "scales": (1e-8, 1e-8, 1e-3) if crs == 4326 else (1e-3,) * 3}


def geotiff_keys(keys):
    entries = [(1, 1, 0, len(keys)), *((key, 0, 1, value) for key, value in keys.items())]
    return [
        laspy.VLR("LASF_Projection", 34735, "", b"".join(struct.pack("<4H", *entry) for entry in entries))
    ]


def patched(path, offset, layout, *values):
    data = bytearray(path.read_bytes())
    struct.pack_into(layout, data, offset, *values)
    path.write_bytes(data)
    return path


def test_feet_across_and_up(cloud, tmp_path, gives_clean_trees):
    path = write_cloud(tmp_path / "a.laz", **{**moved(cloud, UTM_FEET), "z": cloud["z"] / FOOT})
    assert "declares no unit of height; taking the foot" in gives_clean_trees(path)


@pytest.mark.parametrize(
    "declaration",
    [
        {"crs": f"EPSG:{EPSG}+8228"},
        {"crs": None, "records": geotiff_keys({3072: EPSG, 4099: 9002})},
        {"crs": None, "records": geotiff_keys({1024: 1, 3072: EPSG, 4096: 8228})},
    ],
)
def test_metres_across_and_feet_up(cloud, tmp_path, gives_clean_trees, declaration):
    path = write_cloud(tmp_path / "a.las", **{**cloud, "z": cloud["z"] / FOOT}, point_format=1, **declaration)
    assert "no CRS" not in gives_clean_trees(path)


def test_z_unit_overrides(cloud, tmp_path, gives_clean_trees):
    gives_clean_trees(write_cloud(tmp_path / "a.las", **{**cloud, "z": cloud["z"] / FOOT}), z_unit="foot")


def test_a_given_z_unit_is_not_reported_as_missing(cloud, tmp_path, caplog):
    caplog.set_level("INFO", "crownwise")
    open_survey(write_cloud(tmp_path / "a.las", **cloud), Job(), "foot")
    assert "declares no unit" not in caplog.text


@pytest.mark.parametrize("crs", [4326, 3857])
def test_degrees_and_web_mercator(cloud, tmp_path, gives_clean_trees, crs):
    gives_clean_trees(write_cloud(tmp_path / "a.las", **moved(cloud, crs)))


def test_no_crs(cloud, tmp_path, gives_clean_trees):
    assert "taken as metres" in gives_clean_trees(write_cloud(tmp_path / "a.las", **cloud, crs=None))


def test_files_in_different_crss_units_and_states(cloud, tmp_path, gives_clean_trees):
    a, b, c, d = (subset(cloud, (cloud["x"] - WEST) // 10 == n) for n in range(4))
    write_cloud(tmp_path / "a.las", **a)
    write_cloud(tmp_path / "b.laz", **moved(b, 4326))
    write_cloud(tmp_path / "c.laz", **{**moved(c, UTM_FEET), "z": c["z"] / FOOT})
    write_cloud(tmp_path / "d.las", **{**d, "classification": 0}, crs=None)
    write_cloud(tmp_path / "e.las", **subset(a, slice(0)))
    log = gives_clean_trees(tmp_path)
    for message in ("another CRS", "d.las has no CRS", "ground of d.las", "no points: e.las"):
        assert message in log


@pytest.mark.parametrize("wiped", [["classification"], ["return_number", "number_of_returns"]])
def test_no_classes_or_no_return_numbers(cloud, tmp_path, gives_clean_trees, wiped):
    gives_clean_trees(write_cloud(tmp_path / "a.las", **{**cloud, **dict.fromkeys(wiped, 0)}))


@pytest.mark.parametrize("classified", [True, False])
def test_heights_are_recognised(cloud, tmp_path, gives_clean_trees, classified):
    cloud["z"] -= terrain(cloud["x"], cloud["y"])
    cloud["classification"] *= classified
    assert "heights above ground already" in gives_clean_trees(write_cloud(tmp_path / "a.las", **cloud))


def test_heights_with_the_ground_removed(cloud, clean, tmp_path, job):
    cloud["z"] -= terrain(cloud["x"], cloud["y"])
    crowns = joined(subset(cloud, cloud["z"] > 2), WEST + 5, SOUTH + 5, 2.5, 5)
    path = write_cloud(tmp_path / "a.las", **{**crowns, "classification": 1})
    chm_of(path, tmp_path, job)
    assert "GROUND=heights" in job.feedback.text
    as_heights = chm_of(path, tmp_path, cloud_options=CloudOptions("heights"))
    np.testing.assert_allclose(treetops(as_heights), treetops(clean), atol=0.05)


def test_a_wrong_ground_class_can_be_ignored(cloud, tmp_path, gives_clean_trees):
    gives_clean_trees(
        write_cloud(tmp_path / "a.las", **{**cloud, "classification": 2}),
        cloud_options=CloudOptions("classify"),
    )


@pytest.mark.parametrize(
    "flag", [{"classification": 7}, {"classification": 18}, {"classification": 2, "withheld": 1}]
)
def test_a_cloud_of_flagged_points(cloud, tmp_path, gives_clean_trees, flag):
    x, y = np.random.default_rng(0).uniform(5, 15, (2, 500))
    cloud["withheld"] = np.zeros(len(cloud["x"]), int)
    gives_clean_trees(write_cloud(tmp_path / "a.las", **joined(cloud, WEST + x, SOUTH + y, 380, **flag)))


def test_birds_and_false_echoes_in_an_unclassified_cloud(cloud, tmp_path, gives_clean_trees):
    x, y = np.random.default_rng(0).uniform(0, 40, (2, 24)) + np.array([[WEST], [SOUTH]])
    noisy = joined(cloud, x, y, terrain(x, y) + np.resize([-30, -8, -3, 60, 300, 900], 24), 0)
    gives_clean_trees(write_cloud(tmp_path / "a.las", **{**noisy, "classification": 0}), tolerance=0.1)


@pytest.mark.parametrize("kind", [1, 2])
def test_stray_points_far_away(cloud, clean, tmp_path, kind):
    strays = joined(cloud, np.array([0, WEST + 9e4]), np.array([0, SOUTH]), 300, kind)
    path = chm_of(write_cloud(tmp_path / "a.las", **strays, scales=(0.01, 0.01, 0.001)), tmp_path)
    np.testing.assert_allclose(treetops(path), treetops(clean), atol=0.05)
    assert max(read_raster(path).shape) < 90


@pytest.mark.parametrize("kind", [6, 9])
def test_buildings_and_water_make_no_trees(cloud, tmp_path, gives_clean_trees, kind):
    x, y = np.random.default_rng(0).uniform(0, 10, (2, 1000)) + np.array([[WEST + 45], [SOUTH]])
    gives_clean_trees(write_cloud(tmp_path / "a.las", **joined(cloud, x, y, 322, kind)))


@pytest.mark.parametrize("bounds", [(0, 0, 0, 0), (WEST + 9, WEST, SOUTH + 9, SOUTH), (np.nan,) * 4])
def test_wrong_header_bounds(cloud, tmp_path, job, gives_clean_trees, bounds):
    path = patched(write_cloud(tmp_path / "a.laz", **cloud), 179, "<4d", *bounds)
    gives_clean_trees(path)
    np.testing.assert_allclose(
        open_survey(path, job).bounds, [WEST, SOUTH, WEST + 40, SOUTH + 40], atol=0.1, rtol=0
    )


@pytest.mark.parametrize(
    "pattern", ["", "*.laz", "*.LAZ", "pla*", "placette ?.la?", "../*/*.laz", "../**/*.laz"]
)
def test_wildcards_with_spaces_accents_brackets_and_upper_case(cloud, tmp_path, job, pattern):
    folder = tmp_path / "forêt [2024] été"
    folder.mkdir()
    for count, name in enumerate(("placette é.LAZ", "placette 2.laz"), 9):
        write_cloud(folder / name, **subset(cloud, slice(count)))
    for name in ("placette 2.lax", "._placette 2.laz"):
        (folder / name).write_text("no cloud")
    assert [file.name for file in open_survey(folder / pattern, job).files] == [
        "placette 2.laz",
        "placette é.LAZ",
    ]


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize("share", [0.001, 0.02, 0.6, 0.99])
def test_a_truncated_file_is_refused_and_nothing_is_written(run, cloud, tmp_path, name, share):
    path = write_cloud(tmp_path / name, **cloud)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(QgsProcessingException, match=f"{name} could not be read .* damaged or incomplete"):
        run("canopyheightmodel", POINTS=path, OUTPUT=tmp_path / "chm.tif")
    assert list(tmp_path.iterdir()) == [path]


def test_refusals_name_their_cause(cloud, tmp_path):
    heights = {**cloud, "z": cloud["z"] - terrain(cloud["x"], cloud["y"])}
    path = write_cloud(tmp_path / "a.las", **cloud)
    (tmp_path / "text.las").write_text("x,y,z")
    refusals = {
        "does not exist": tmp_path / "absent.laz",
        "No LAS or LAZ file was found": tmp_path / "absent*.laz",
        "not a LAS or LAZ file": tmp_path / "text.las",
        "counts no points": patched(write_cloud(tmp_path / "b.las", **cloud, point_format=1), 107, "<I", 0),
        "withheld, noise or isolated": write_cloud(tmp_path / "c.las", **{**cloud, "classification": 7}),
        "too sparse": write_cloud(tmp_path / "d.las", **subset(cloud, slice(20))),
        "others elevations": [path, write_cloud(tmp_path / "e.las", **heights)],
        "thousands of kilometres": [
            path,
            write_cloud(tmp_path / "f.las", **{**cloud, "y": cloud["y"] - 4e6}),
        ],
        "Set Z_UNIT": write_cloud(tmp_path / "g.las", **{**cloud, "z": 100 * cloud["z"]}),
    }
    for message, source in refusals.items():
        with pytest.raises(CrownwiseError, match=message):
            chm_of(source, tmp_path)


# The tallest point above the ground, in metres, or the reason for refusing.
SHARED_FILES = {
    "copc_sparse.copc.laz": "too sparse",
    "degrees_unclassified.las": "too sparse",
    "feet_international.laz": 33,
    "feet_las14_two_crs_records.las": 15,
    "forest_already_normalised.laz": 32,
    "forest_slope_water.laz": 21,
    "forest_steep.laz": 30,
    "las11_no_crs.las": "too sparse",
    "las14_evlr_ground_only.las": 0,
    "las14_extra_bytes_no_crs.las": "too sparse",
    "las14_format10_unclassified.laz": 12,
    "no_crs_unclassified.las": 1.5,  # A building. Its roof, with no ground around it, is taken for ground.
    "no_points.las": "no points",
    "xy_metres_z_feet.las": 0,
}


@pytest.mark.parametrize(("name", "expected"), SHARED_FILES.items())
def test_files_from_the_wild(shared, tmp_path, name, expected):
    if isinstance(expected, str):
        with pytest.raises(CrownwiseError, match=expected):
            chm_of(shared / "data/las" / name, tmp_path)
        return
    path = chm_of(shared / "data/las" / name, tmp_path)
    assert np.nanmax(read_raster(path)) == pytest.approx(expected, abs=0.5)
    assert gdal.Open(str(path)).GetProjection().startswith("PROJCS") != ("no_crs" in name)


def test_any_run_of_a_copc_file_can_be_read(shared, job):
    path = shared / "data/las/copc_sparse.copc.laz"
    np.testing.assert_equal(
        open_survey(path, job).files[0].read(range(500, 800)).array, laspy.read(path).points.array[500:800]
    )


@pytest.mark.parametrize(("name", "limit"), [("forest_slope_water.laz", 0.2), ("forest_steep.laz", 0.4)])
def test_our_ground_agrees_with_the_surveyors(shared, tmp_path, name, limit):
    wiped = laspy.read(shared / "data/las" / name)
    wiped.classification[:] = 0
    wiped.write(tmp_path / name)
    chm_of(shared / "data/las" / name, tmp_path, dtm=tmp_path / "theirs.tif")
    chm_of(tmp_path / name, tmp_path, dtm=tmp_path / "ours.tif")
    error = read_raster(tmp_path / "ours.tif") - read_raster(tmp_path / "theirs.tif")
    assert np.sqrt(np.nanmean(error**2)) < limit
