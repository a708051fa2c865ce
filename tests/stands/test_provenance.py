"""Crowns and biomass models record how their trees were found, and crowns on what ground."""

import json

import numpy as np
import pytest
from osgeo import gdal, ogr
from qgis.core import QgsProcessingFeatureSourceDefinition, QgsProject, QgsVectorLayer
from support import CHECKOUT, NORTH, WEST, as_saved, box, cone_forest, read_layer, write_layer, write_raster

from crownwise.core.data.mapped_area import SurveyedArea
from crownwise.core.detectors.choosing import first_release_record
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.geometry.grid import Grid
from crownwise.core.io.layers import open_layer
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.metrics.coverage import raster_coverage
from crownwise.core.runtime.job import Job

FIXTURES = CHECKOUT / "tests/fixtures/models"
HEIGHTS = cone_forest(240, 150)
WEST_HALF = np.broadcast_to(np.arange(240) < 120, HEIGHTS.shape).astype(np.uint8)
UNLIKE = "were not found with the settings"
# Biomass models that record no detector rely on these staying the defaults of localmaxima, for heights and photos.
FIRST_DEFAULTS = {
    "smoothing": (0.25, None),
    "window": (1.5, None),
    "window_growth": (0.04, 0.04),
    "min_height": (2.0, 2.0),
    "max_radius": (8.0, None),
    "crown_base": (0.4, 0.35),
    "crown_depth": (10.0, 10.0),
    "index": ("auto", "auto"),
    "threshold": (None, None),
    "crown_index": (None, None),
    "crown_texture": (None, None),
    "min_likeness": (0.4, 0.4),
    "working_cell": (0.5, 0.4),
}


@pytest.fixture
def chm(tmp_path):
    return write_raster(tmp_path / "chm.tif", HEIGHTS)


@pytest.fixture
def detect(run, chm, tmp_path):
    def detect(algorithm="detecttrees", name="crowns.gpkg", **settings):
        run(algorithm, **{"INPUT": chm, "OUTPUT": tmp_path / name, **settings})
        return tmp_path / name

    return detect


@pytest.fixture
def train(run, tmp_path):
    """Trains on nine plots that hold two stems and 0.5 t for each of these crowns."""

    def train(crowns, **settings):
        trees, corners = (
            read_layer(crowns),
            [(WEST + x, NORTH - y) for x in (0, 40, 80) for y in (40, 80, 120)],
        )
        counts = np.array(
            [np.sum((abs(trees["x"] - x - 20) < 20) & (abs(trees["y"] - y - 20) < 20)) for x, y in corners]
        )
        shapes = [box(x, y, x + 40, y + 40) for x, y in corners]
        plots = write_layer(tmp_path / "plots.gpkg", shapes, stems=2 * counts / 0.16, agb=0.5 * counts / 0.16)
        fields = {"DENSITY_FIELD": "stems", "BIOMASS_FIELD": "agb", "METHOD": "ratio", **settings}
        run("trainbiomass", INPUT=crowns, PLOTS=plots, OUTPUT=tmp_path / "model.json", **fields)
        return tmp_path / "model.json"

    return train


def summarize(run, crowns, **parameters):
    return run("summarizestands", INPUT=crowns, OUTPUT="memory:", **parameters)


@pytest.mark.parametrize("with_chm", [False, True])
def test_masked_ground_is_not_counted_as_treeless(run, detect, chm, tmp_path, with_chm):
    crowns = detect(MASK=write_raster(tmp_path / "mask.tif", WEST_HALF))
    stand = write_layer(tmp_path / "stand.gpkg", [box(WEST, NORTH - 120, WEST + 120, NORTH)])
    result = summarize(run, crowns, STANDS=stand, CHM=chm if with_chm else None)
    assert result["AREA_HA"] == pytest.approx(0.72)
    assert result["TREES_HA"] == pytest.approx(len(read_layer(crowns)["x"]) / 0.72)


def test_the_canopy_of_masked_ground_does_not_enter_a_model(run, detect, train, chm, tmp_path):
    model = train(detect(), METHOD="area_based", CHM=chm)
    crowns = detect(MASK=write_raster(tmp_path / "mask.tif", WEST_HALF))
    stand = write_layer(tmp_path / "stand.gpkg", [box(WEST, NORTH - 120, WEST + 120, NORTH)])
    cleared = write_raster(tmp_path / "cleared.tif", HEIGHTS * WEST_HALF)
    beside_forest, beside_field = (
        summarize(run, crowns, STANDS=stand, MODEL=model, CHM=heights)["AGB_T_HA"]
        for heights in (chm, cleared)
    )
    assert beside_forest == beside_field


def test_the_mapped_area_of_a_treeless_survey_in_feet_lies_on_its_raster(run, detect, tmp_path):
    in_feet = {"crs": 2264, "transform": (2e6, 2, 0, 7e5, 0, -2)}
    crowns = detect(INPUT=write_raster(tmp_path / "bare.tif", HEIGHTS / 100, **in_feet))
    assert run("summarizestands", INPUT=crowns, OUTPUT=tmp_path / "stand.gpkg")["TREES_HA"] == 0
    (outline,) = read_layer(tmp_path / "stand.gpkg")["geometry"]
    assert outline.GetEnvelope() == pytest.approx((2e6, 2e6 + 480, 7e5 - 480, 7e5))


def test_a_mask_of_the_trees_themselves_leaves_no_ground_out(run, detect, tmp_path):
    green = np.where(WEST_HALF, 50 + 6 * HEIGHTS, 50)
    photo = write_raster(
        tmp_path / "photo.tif", np.uint8([np.full_like(green, 60), green, np.full_like(green, 50)])
    )
    run("treemask", INPUT=photo, OUTPUT=tmp_path / "trees.tif")
    assert summarize(run, detect(MASK=tmp_path / "trees.tif"))["AREA_HA"] == pytest.approx(1.44)


def test_open_ground_counts_without_the_raster_and_the_record_survives_other_stages(run, detect, tmp_path):
    crowns = detect(INPUT=write_raster(tmp_path / "half.tif", HEIGHTS * WEST_HALF))
    in_memory = run("estimatebiomass", INPUT=crowns, OUTPUT="memory:")["OUTPUT"]
    result = summarize(run, in_memory)
    assert result["AREA_HA"] == pytest.approx(1.44)
    assert "gaps up to 30 m" not in result["log"]


def test_a_clipped_layer_is_not_spread_over_the_area_that_it_was_cut_from(run, detect, tmp_path):
    clipped = tmp_path / "clipped.gpkg"
    gdal.VectorTranslate(str(clipped), str(detect()), where=f"x < {WEST + 30}")
    assert open_layer(clipped, Job()).record
    result = summarize(run, clipped)
    assert result["AREA_HA"] < 0.8
    assert "its mapped area is not used" in result["log"]


def test_a_model_learns_from_the_plots_within_the_extent(detect, train):
    model = train(detect(), EXTENT=f"{WEST},{WEST + 80},{NORTH - 120},{NORTH}")
    assert json.loads(model.read_text())["plots"] == 6


def test_damaged_polygons_in_a_record_are_passed_over(run, detect):
    crowns = detect(EXTENT=f"{WEST},{WEST + 80},{NORTH - 120},{NORTH}")
    dataset = ogr.Open(str(crowns), update=True)
    record = json.loads(dataset.GetLayer(0).GetMetadataItem("RECORD", "CROWNWISE"))
    (polygons,) = record["mapped_area"]["region"]["within"]
    polygons["ring_starts"] = polygons["shape_starts"]
    dataset.GetLayer(0).SetMetadataItem("RECORD", json.dumps(record), "CROWNWISE")
    del dataset
    assert "is damaged, and is not used" in summarize(run, crowns)["log"]


def test_a_damaged_record_is_named_and_passed_over(run, detect):
    dataset = ogr.Open(str(crowns := detect()), update=True)
    dataset.GetLayer(0).SetMetadataItem("RECORD", '{"mapped_area": {"grid": 3}}', "CROWNWISE")
    del dataset
    result = summarize(run, crowns)
    assert "is damaged, and is not used" in result["log"]
    assert result["TREES_HA"] > 0


def test_a_mapped_area_comes_back_from_its_record_cell_for_cell():
    grid, mask = Grid(10.0, 500.0, 0.5, 300, 600), np.random.default_rng(0).random((300, 600)) > 0.3
    mask[:, :256], mask[:, 512:] = True, False
    area = SurveyedArea.from_dict(as_saved(SurveyedArea.from_masks(grid, [(grid.extent, mask)]).to_dict()))
    assert np.array_equal(area.covers(*grid.centre(np.arange(300), np.arange(600))), mask)


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        ("adaptivepeaks", {}),
        ("detecttrees", {"MAX_HEIGHT": 25}),
        ("localmaxima", {"SMOOTHING": 2.0, "MIN_HEIGHT": 18}),
        ("detecttrees", {"MODEL": FIXTURES / "detector_stochastic_selection.json", "MIN_HEIGHT": 18}),
    ],
)
def test_an_inventory_finds_trees_as_the_models_own_were_found(
    run, detect, train, chm, tmp_path, algorithm, settings
):
    crowns = detect(algorithm, **settings)
    result = run("forestinventory", INPUT=chm, BIOMASS_MODEL=train(crowns), OUTPUT=tmp_path / "again.gpkg")
    expected, found, default = map(read_layer, (crowns, tmp_path / "again.gpkg", detect(name="default.gpkg")))
    assert np.array_equal(found["crown_m2"], expected["crown_m2"])
    assert not np.array_equal(found["crown_m2"], default["crown_m2"])
    assert UNLIKE not in result["log"]
    assert UNLIKE not in summarize(run, tmp_path / "again.gpkg", MODEL=tmp_path / "model.json")["log"]


def test_crowns_that_were_found_otherwise_get_a_warning_that_names_the_difference(
    run, detect, train, tmp_path
):
    model = train(detect())
    coarse = write_raster(tmp_path / "coarse.tif", HEIGHTS[::2, ::2], 1.0)
    for algorithm, settings, words in (
        ("adaptivepeaks", {}, "by the method adaptive_peaks, not height_network"),
        ("detecttrees", {"INPUT": coarse}, "in cells of 1 m, not 0.5 m"),
        ("detecttrees", {"MIN_HEIGHT": 15}, "with MIN_HEIGHT 15, not 2"),
        ("detecttrees", {"CROWN_SIZE": 9}, "with CROWN_SIZE 9, not"),
    ):
        assert words in summarize(run, detect(algorithm, "other.gpkg", **settings), MODEL=model)["log"]
    assert UNLIKE not in summarize(run, detect("detecttrees", "same.gpkg"), MODEL=model)["log"]


def test_a_selection_of_crowns_keeps_their_detector(run, detect, train):
    model = train(detect())
    layer = QgsProject.instance().addMapLayer(
        QgsVectorLayer(str(detect(name="tall.gpkg", MIN_HEIGHT=15)), "tall")
    )
    layer.selectByExpression(f"x < {WEST + 60}")
    log = summarize(run, QgsProcessingFeatureSourceDefinition(layer.id(), True), MODEL=model)["log"]
    QgsProject.instance().removeMapLayer(layer)
    assert "with MIN_HEIGHT 15, not 2" in log


def test_a_model_that_records_no_detector_is_for_the_defaults_of_the_first_release(run, detect):
    model = FIXTURES / "biomass_auto.json"
    assert "detector" not in json.loads(model.read_text(encoding="utf-8"))
    assert UNLIKE not in summarize(run, detect("localmaxima"), MODEL=model)["log"]
    assert "not local_maxima" in summarize(run, detect("adaptivepeaks"), MODEL=model)["log"]
    heights, photo = (first_release_record(kind).settings for kind in ("chm", "photo"))
    assert {name: (heights[name], photo[name]) for name in FIRST_DEFAULTS} == FIRST_DEFAULTS


@pytest.mark.parametrize(("cell", "working_cell"), [(0.5, 0.5), (0.3, 0.7), (0.11, 0.4), (0.5, 1.3)])
def test_the_tiles_that_detection_has_read_give_the_same_mapped_area(tmp_path, cell, working_cell):
    heights = np.tile(HEIGHTS, (2, 2))[:457, :431].copy()
    heights[100:190, 20:130] = np.nan
    job, complete = Job(tile_size=32), []
    source = Source(open_raster(write_raster(tmp_path / "chm.tif", heights, cell), "chm", job))
    method = DETECTORS["local_maxima"].method("chm", {"working_cell": working_cell, "max_radius": 1.0})
    list(map_trees(source, method, job, complete=complete))
    assert complete
    quick, thorough = (raster_coverage(source.raster, job, complete=known) for known in (complete, ()))
    assert sorted(quick.to_dict()["blocks"]) == sorted(thorough.to_dict()["blocks"])


def test_a_format_that_cannot_record_a_mask_gets_a_warning(run, chm, tmp_path):
    mask = write_raster(tmp_path / "mask.tif", WEST_HALF)
    assert "no room to record" in run("detecttrees", INPUT=chm, MASK=mask, OUTPUT=tmp_path / "a.shp")["log"]
    assert "Warning" not in run("detecttrees", INPUT=chm, MASK=mask, OUTPUT=tmp_path / "b.gpkg")["log"]


def test_bare_ground_in_a_distorting_crs_keeps_its_area(run, detect, tmp_path):
    # At 60° north, Mercator's metres are half as long as they say.
    place = {"crs": 3857, "transform": (1e6, 1, 0, 8_399_738, 0, -1)}
    result = summarize(run, detect(INPUT=write_raster(tmp_path / "bare.tif", np.zeros((200, 200)), **place)))
    assert (result["AREA_HA"], result["TREES_HA"]) == pytest.approx((1, 0), rel=0.02)
