import numpy as np
import pytest
from osgeo import ogr
from qgis.core import QgsProcessingException
from support import NORTH, WEST, box, cone_forest, read_layer, write_layer, write_raster

from crownwise import api


@pytest.fixture
def chm(tmp_path):
    """Cones of 20 and 12 m, 10 m apart."""
    rows, cols = np.mgrid[:60, :80]
    cones = [height - 1.5 * np.hypot(rows - 30, cols - col) for height, col in ((20, 30), (12, 50))]
    heights = np.maximum(*cones)
    return write_raster(tmp_path / "chm.tif", np.where(heights > 5, heights, 0))


def square(west, east):
    return box(WEST + west, NORTH - 20, WEST + east, NORTH - 10)


@pytest.fixture
def edited(tmp_path):
    """A crown that was left alone, and a split one whose parts both kept its fields."""
    columns = {
        "tree_id": [7, 9, 9],
        "crown_m2": [100, 100, 100],
        "crown_d_m": [11.284] * 3,
        "height_m": [20, 12, 12],
    }
    columns.update(agb_kg=[900, 400, 400], dbh_src=["crown"] * 3, owner=["a", "b", "c"])
    return write_layer(tmp_path / "edited.gpkg", [square(10, 20), square(22, 26), square(26, 32)], **columns)


def test_polygons_get_their_size_top_and_height_afresh(run, edited, chm, tmp_path):
    log = run("measurecrowns", INPUT=edited, CHM=chm, UNITS="us", OUTPUT=tmp_path / "m.gpkg")["log"]
    crowns = read_layer(tmp_path / "m.gpkg")
    assert crowns["crown_m2"] == pytest.approx([100, 40, 60])
    assert crowns["height_m"] == pytest.approx([20, 12, 9])
    assert crowns["x"] - WEST == pytest.approx([15.25, 25.25, 26.25])
    assert crowns["height_ft"] == pytest.approx(crowns["height_m"] / 0.3048)
    assert (list(crowns["tree_id"]), list(crowns["owner"])) == ([7, 9, 10], ["a", "b", "c"])
    assert crowns["agb_kg"] == pytest.approx([900, np.nan, np.nan], nan_ok=True)
    assert "2 crowns have changed" in log


def test_other_algorithms_notice_edits_until_the_crowns_are_measured(run, edited, tmp_path):
    log = run("estimatebiomass", INPUT=edited, EQUATION="jucker_conifer", OUTPUT=tmp_path / "b.gpkg")["log"]
    sizes = np.array([20, 12, 12]) * 2 * np.sqrt(np.array([100, 40, 60]) / np.pi)
    assert read_layer(tmp_path / "b.gpkg")["agb_kg"] == pytest.approx(0.11129 * sizes**1.79, rel=1e-3)
    assert "Run measurecrowns" in log
    run("measurecrowns", INPUT=edited, OUTPUT=tmp_path / "m.gpkg")
    assert "measurecrowns" not in run("estimatebiomass", INPUT=tmp_path / "m.gpkg", OUTPUT="memory:")["log"]


def test_crowns_grow_from_tops_that_were_placed_by_eye(run, chm, tmp_path):
    places = [(15.7, 15.3), (25.2, 15.2), (500, 15)]
    tops = write_layer(tmp_path / "tops.gpkg", [f"POINT({WEST + x} {NORTH - y})" for x, y in places])
    log = run("measurecrowns", INPUT=tops, CHM=chm, OUTPUT=tmp_path / "m.gpkg")["log"]
    crowns = read_layer(tmp_path / "m.gpkg")
    assert crowns["height_m"] == pytest.approx([20, 12, np.nan], nan_ok=True)
    assert crowns["crown_d_m"][:2] == pytest.approx([7.2, 4.7], abs=0.6)
    assert crowns["geometry"][0].Area() == pytest.approx(crowns["crown_m2"][0])
    assert "1 trees lie off chm.tif" in log
    with pytest.raises(QgsProcessingException, match="Give a CHM"):
        run("measurecrowns", INPUT=tops, OUTPUT="memory:")


def test_tiles_do_not_change_grown_crowns_and_the_mapped_area_is_kept(run, tmp_path):
    chm = write_raster(tmp_path / "chm.tif", cone_forest())
    run("localmaxima", INPUT=chm, OUTPUT="memory:", TOPS=tmp_path / "tops.gpkg")
    for size in (32, 1024):
        api.measure_crowns(
            tmp_path / "tops.gpkg", tmp_path / f"{size}.gpkg", chm=chm, job=api.Job(tile_size=size)
        )
    small, large, tops = (read_layer(tmp_path / f"{name}.gpkg") for name in (32, 1024, "tops"))
    assert all(map(ogr.Geometry.Equals, small["geometry"], large["geometry"]))
    assert large["height_m"] == pytest.approx(tops["height_m"])
    assert large["crown_m2"].sum() == pytest.approx(tops["crown_m2"].sum(), rel=0.1)
    assert api.summarize_stands(tmp_path / "32.gpkg")["data_ha"] == pytest.approx(0.64)
