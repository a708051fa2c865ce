"""A detector that was trained on a vegetation index takes the photo too, and finds the same trees."""

import json
import pickle

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException
from support import NORTH, WEST, read_layer, write_raster

from crownwise import api
from crownwise.core.detectors.model import DetectorModel, load_detector
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.imagery.index_names import INDICES
from crownwise.core.imagery.index_rasters import computed_index, held_index
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.runtime.errors import CrownwiseError

QUICKLY = {"METHOD": "local_maxima", "EVALUATIONS": 4}
NOISE = np.random.default_rng(0).integers(1, 4000, (4, 300, 530)).astype(np.uint16)


def index_of(photo, name, folder):
    api.vegetation_index(photo, folder / f"{name}.tif", index=name)
    return folder / f"{name}.tif"


def untrained_model(index, job):
    source = Source(open_raster(index, "auto", job))
    DetectorModel.from_method(DETECTORS["local_maxima"].method("photo"), source).save(
        index.with_suffix(".json")
    )
    return index.with_suffix(".json")


def trees_in(path):
    layer = read_layer(path)
    return [(x, y, shape.ExportToWkt()) for x, y, shape in zip(layer["x"], layer["y"], layer["geometry"])]


@pytest.fixture(scope="module")
def trained(run, forest, tmp_path_factory):
    """The forest's excess green, a model of it, and the crowns that the model finds there."""
    folder = tmp_path_factory.mktemp("index")
    index, model = index_of(forest.photo, "excess_green", folder), folder / "model.json"
    plots = {"PLOTS": forest.plots, "TREES": forest.trees}
    run("traindetector", INPUT=index, **plots, **QUICKLY, FOLDS=2, MEMBERS=1, OUTPUT=model)
    run("detecttrees", INPUT=index, MODEL=model, CHM=forest.chm, OUTPUT=folder / "crowns.gpkg")
    return index, model, folder / "crowns.gpkg"


def assert_reads_as_saved(photo, name, folder, job):
    saved = open_raster(index_of(photo, name, folder), "auto", job)
    computed = pickle.loads(pickle.dumps(computed_index(open_raster(photo, "auto", job), name, "any", job)))
    assert held_index(saved) == held_index(computed) == name
    for times in (1, 2.5, 9, 13):
        first, second = (raster.at(times * saved.grid.cell) for raster in (saved, computed))
        window = first.grid.extent.grown(3)
        for expected, found in zip(first.read(window), second.read(window)):
            assert np.array_equal(expected, found)
        assert first.sample_windows(5, 48) == second.sample_windows(5, 48)


@pytest.mark.parametrize("name", INDICES)
def test_every_computed_index_reads_as_the_saved_one(tmp_path, job, name):
    assert_reads_as_saved(write_raster(tmp_path / "photo.tif", NOISE[:, :60, :70]), name, tmp_path, job)


@pytest.mark.parametrize(
    "placing",
    [
        {},
        {"crs": None},
        {"crs": 2227, "transform": (6e6, 1, 0, 2e6, 0, -1)},
        {"crs": 4326, "transform": (9, 4e-6, 0, 45, 0, -4e-6)},
        {"transform": (WEST, 0.4, 0.3, NORTH, 0.3, -0.4)},
    ],
    ids=["plain", "no_crs", "feet", "degrees", "rotated"],
)
def test_so_does_that_of_an_awkward_photo_with_a_collar(tmp_path, job, placing):
    pixels = NOISE.copy()
    pixels[:, :270, :280] = 0
    assert_reads_as_saved(
        write_raster(tmp_path / "photo.tif", pixels, nodata=0, **placing), "ndvi", tmp_path, job
    )


@pytest.mark.parametrize("algorithm", ["detecttrees", "forestinventory"])
def test_the_photo_gives_the_trees_of_its_index(run, forest, trained, tmp_path, algorithm):
    _, model, crowns = trained
    assert json.loads(model.read_text())["index"] == "excess_green"
    output = tmp_path / "crowns.gpkg"
    log = run(algorithm, INPUT=forest.photo, MODEL=model, CHM=forest.chm, TILE_SIZE=64, OUTPUT=output)["log"]
    assert "excess_green, which is computed from photo.tif" in log
    assert "outside the range" not in log
    assert trees_in(output) == trees_in(crowns)
    assert len(trees_in(output)) == pytest.approx(sum(forest.counts), rel=0.2)


def test_so_does_an_array_in_the_api(forest, trained):
    _, model, crowns = trained
    photo = gdal.Open(str(forest.photo))
    found = api.find_trees(photo.ReadAsArray(), model=model, transform=photo.GetGeoTransform())
    assert np.array_equal(found["x"], api.find_trees(trained[0], model=model)["x"])
    assert len(found["x"]) == pytest.approx(len(trees_in(crowns)), rel=0.2)


def test_a_biomass_model_repeats_such_a_detector_on_the_photo(run, forest, trained, tmp_path):
    crowns, biomass, output = trained[2], tmp_path / "biomass.json", tmp_path / "crowns.gpkg"
    run(
        "trainbiomass", INPUT=crowns, PLOTS=forest.plots, BIOMASS_FIELD="t_ha", METHOD="ratio", OUTPUT=biomass
    )
    run("forestinventory", INPUT=forest.photo, CHM=forest.chm, BIOMASS_MODEL=biomass, OUTPUT=output)
    assert trees_in(output) == trees_in(crowns)


def test_input_that_cannot_give_the_index_is_refused(run, forest, trained, tmp_path, job):
    four_bands = write_raster(tmp_path / "four.tif", NOISE[:, :60, :70])
    of_ndvi = untrained_model(index_of(four_bands, "ndvi", tmp_path), job)
    grey = write_raster(tmp_path / "grey.tif", np.full((60, 60), 200, np.uint8))
    for raster, model, words in [
        (forest.photo, of_ndvi, "index ndvi, which needs a nir band.*NIR_BAND"),
        (grey, of_ndvi, "needs a nir band, and grey.tif has grey"),
        (index_of(four_bands, "hue", tmp_path), of_ndvi, "index ndvi, and hue.tif is the index hue"),
        (forest.chm, of_ndvi, "index ndvi, and chm.tif is a canopy height model"),
        (trained[0], untrained_model(four_bands, job), "on a photo, and .* is the index excess_green"),
    ]:
        with pytest.raises(QgsProcessingException, match=words):
            run("detecttrees", INPUT=raster, MODEL=model, OUTPUT="memory:")


def test_an_index_from_another_program_is_taken_on_trust(run, tmp_path, job):
    model = untrained_model(index_of(write_raster(tmp_path / "four.tif", NOISE), "ndvi", tmp_path), job)
    unnamed = write_raster(tmp_path / "own.tif", NOISE[0, :60, :70] / 4000)
    result = run("detecttrees", INPUT=unnamed, INPUT_KIND="photo", MODEL=model, OUTPUT="memory:")
    assert "taken to be the index ndvi" in result["log"]


def test_a_model_that_names_no_index_still_takes_the_index_raster(trained, tmp_path):
    index, model, _ = trained
    content, older = json.loads(model.read_text()), tmp_path / "older.json"
    older.write_text(json.dumps({key: value for key, value in content.items() if key != "index"}))
    assert np.array_equal(api.find_trees(index, model=older)["x"], api.find_trees(index, model=model)["x"])
    older.write_text(json.dumps({**content, "index": "evi"}))
    with pytest.raises(CrownwiseError, match=r"damaged.*index"):
        load_detector(older)


def test_the_ready_made_model_goes_from_a_photo_to_biomass(run, forest, tmp_path):
    crowns, stands, model = tmp_path / "crowns.gpkg", tmp_path / "stands.gpkg", tmp_path / "model.json"
    outputs = {"trees:Crowns": crowns, "stands:Stand figures": stands, "detector:Detector model": model}
    outputs["stands:Inventory report"] = tmp_path / "report.html"
    inputs = {"INPUT": forest.photo, "CHM": forest.chm, "EQUATION": "jucker_broadleaf"}
    plots = {"PLOTS": forest.plots, "TREES": forest.trees}
    run("Photo, heights and plots to biomass", **inputs, **plots, INDEX="ngrdi", **QUICKLY, **outputs)
    assert load_detector(model).index == "ngrdi"
    trees, whole = read_layer(crowns), read_layer(stands)
    assert len(trees["x"]) == pytest.approx(sum(forest.counts), rel=0.2)
    assert trees["height_m"].mean() == pytest.approx(forest.height.mean(), abs=1)
    assert whole["agb_t"] == pytest.approx([trees["agb_kg"].sum() / 1000])
    again = run("forestinventory", **inputs, MODEL=model, OUTPUT="memory:")
    assert again["AGB_T_HA"] == pytest.approx(whole["agb_t_ha"][0])
