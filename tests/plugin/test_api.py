"""The Python API: every stage gives what its algorithm gives, and says what its arguments are."""

import inspect
import re

import numpy as np
import pytest
from osgeo import ogr
from support import EPSG, NORTH, WEST, box, cone_forest, read_layer, read_raster, write_layer, write_raster

from crownwise import api

HEIGHTS = cone_forest(240, 150)
PHOTO = np.uint8([np.full(HEIGHTS.shape, 60), 50 + 6 * HEIGHTS, np.full(HEIGHTS.shape, 50), 40 + 7 * HEIGHTS])
PLACE = {"transform": (WEST, 0.5, 0, NORTH, 0, -0.5), "options": api.RasterOptions(crs=f"EPSG:{EPSG}")}
FUNCTIONS = [getattr(api, name) for name in api.__all__ if inspect.isfunction(getattr(api, name))]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A height model, its crowns, and nine plots that hold twice as many stems, of 0.25 t each."""
    folder = tmp_path_factory.mktemp("api")
    api.detect_trees(write_raster(folder / "chm.tif", HEIGHTS), folder / "crowns.gpkg")
    trees, corners = (
        read_layer(folder / "crowns.gpkg"),
        [(WEST + x, NORTH - y) for x in (0, 40, 80) for y in (40, 80, 120)],
    )
    counts = np.array(
        [np.sum((abs(trees["x"] - x - 20) < 20) & (abs(trees["y"] - y - 20) < 20)) for x, y in corners]
    )
    shapes = [box(x, y, x + 40, y + 40) for x, y in corners]
    write_layer(folder / "plots.gpkg", shapes, count=counts, stems=2 * counts / 0.16, agb=0.5 * counts / 0.16)
    return folder


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_each_argument_is_documented(function):
    documented = re.findall(r"^    (\w+): ", inspect.getdoc(function), re.MULTILINE)
    assert documented == list(inspect.signature(function).parameters)


def test_an_array_gives_the_trees_of_its_file(files):
    found, written = api.find_trees(HEIGHTS, **PLACE), read_layer(files / "crowns.gpkg")
    assert found.keys() == written.keys()
    for name in found.keys() - {"geometry"}:
        np.testing.assert_array_equal(found[name], written[name])
    assert ogr.CreateGeometryFromWkb(found["geometry"][7]).Equals(written["geometry"][7])


@pytest.mark.parametrize("photo", [PHOTO, np.moveaxis(PHOTO, 0, -1)], ids=["bands first", "bands last"])
def test_a_photo_array_with_heights_gives_the_trees_of_their_files(files, tmp_path, photo):
    path = write_raster(tmp_path / "photo.tif", PHOTO, names=("red", "green", "blue", "nir"))
    count = api.detect_trees(photo, tmp_path / "crowns.gpkg", chm=HEIGHTS, **PLACE)
    expected = api.find_trees(path, chm=files / "chm.tif")
    assert count == len(expected["x"]) > 100
    np.testing.assert_array_equal(read_layer(tmp_path / "crowns.gpkg")["height_m"], expected["height_m"])


def test_masked_cells_and_a_mask_hold_no_trees():
    east = np.broadcast_to(np.arange(240) >= 120, HEIGHTS.shape)
    options = api.RasterOptions(pixel_size=0.5)
    for found in (
        api.find_trees(np.ma.array(HEIGHTS, mask=east), options=options),
        api.find_trees(np.where(east, np.nan, HEIGHTS), options=options),
        api.find_trees(HEIGHTS, mask=~east, options=options),
    ):
        assert 50 < found["x"].max() < 60


def test_bare_ground_gives_every_column_empty(files):
    found = api.find_trees(np.zeros((40, 40)), **PLACE)
    assert {name: len(column) for name, column in found.items()} == dict.fromkeys(
        read_layer(files / "crowns.gpkg"), 0
    )


def test_an_index_is_its_formula(tmp_path):
    photo = write_raster(tmp_path / "photo.tif", PHOTO, names=("red", "green", "blue", "nir"))
    api.vegetation_index(photo, tmp_path / "ndvi.tif")
    red, nir = PHOTO[[0, 3]].astype(float)
    assert read_raster(tmp_path / "ndvi.tif") == pytest.approx((nir - red) / (nir + red), abs=1e-5)


def test_the_stages_add_up_to_the_inventory(files, tmp_path):
    crowns, model = files / "crowns.gpkg", tmp_path / "model.json"
    errors = api.train_biomass(
        crowns, files / "plots.gpkg", model, biomass_field="agb", density_field="stems", method="ratio"
    )
    assert errors["density_rmse"] == pytest.approx(0, abs=1e-6)
    api.estimate_biomass(crowns, tmp_path / "trees.gpkg", model=model)
    totals = api.summarize_stands(tmp_path / "trees.gpkg", model=model, grid_size=40, chm=files / "chm.tif")
    count = len(read_layer(crowns)["x"])
    assert totals["trees_ha"] == pytest.approx(2 * count / 1.44)
    assert read_layer(tmp_path / "trees.gpkg")["agb_kg"].sum() == pytest.approx(500 * count)
    assert api.inventory(
        files / "chm.tif", tmp_path / "all.gpkg", biomass_model=model, grid_size=40
    ) == pytest.approx(totals, nan_ok=True)


def test_a_trained_detector_keeps_its_settings_and_is_assessed(files, tmp_path):
    model, found = tmp_path / "model.json", tmp_path / "found.gpkg"
    scores = api.train_detector(
        files / "chm.tif",
        files / "plots.gpkg",
        model,
        count_field="count",
        method="local_maxima",
        folds=3,
        evaluations=10,
        settings={"max_radius": 1.0},
    )
    assert scores["count_rmse"] < scores["count_baseline_rmse"]
    api.detect_trees(files / "chm.tif", found, model=model)
    assert read_layer(found)["crown_d_m"].max() < 2.5
    assert api.assess_accuracy(found, files / "crowns.gpkg", rule="distance", max_distance=1)["f1"] > 0.95


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f, out: api.find_trees(HEIGHTS), "size of its cells"),
        (lambda f, out: api.find_trees(HEIGHTS[0], **PLACE), "rows, columns"),
        (lambda f, out: api.detect_trees(f / "chm.tif", f / "chm.tif"), "also an input"),
        (lambda f, out: api.estimate_biomass(f / "crowns.gpkg", f / "crowns.gpkg"), "also an input"),
        (lambda f, out: api.estimate_biomass(f / "crowns.gpkg", out, carbon_fraction=47), "carbon_fraction"),
        (lambda f, out: api.summarize_stands(f / "crowns.gpkg", out, grid_size=-5), "grid_size"),
        (lambda f, out: api.assess_accuracy(f / "crowns.gpkg", f / "crowns.gpkg", rule="near"), "RULE"),
        (lambda f, out: api.train_detector(f / "chm.tif", f / "plots.gpkg", out, method="best"), "METHOD"),
        (lambda f, out: api.train_detector(f / "chm.tif", f / "plots.gpkg", out, folds=1), "folds"),
        (
            lambda f, out: api.vegetation_index(write_raster(out.with_name("p.tif"), PHOTO), out, index="x"),
            "INDEX",
        ),
    ],
)
def test_bad_arguments_are_named_and_nothing_is_written(files, tmp_path, call, words):
    with pytest.raises(api.CrownwiseError, match=words):
        call(files, tmp_path / "out.gpkg")
    assert not (tmp_path / "out.gpkg").exists()
