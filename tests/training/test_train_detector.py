import json

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from support import CHECKOUT, NORTH, WEST, box, read_layer, write_layer


@pytest.fixture
def train(run, forest, tmp_path):
    quick = {
        "METHOD": "local_maxima",
        "MEMBERS": 2,
        "FOLDS": 3,
        "EVALUATIONS": 15,
        "OUTPUT": tmp_path / "m.json",
    }
    return lambda **given: run(
        "traindetector", **{"INPUT": forest.chm, "PLOTS": forest.plots, **quick, **given}
    )


def test_mapped_trees_train_a_model_that_finds_them(train, run, forest, tmp_path):
    trained = train(TREES=forest.trees, GROUP_FIELD="row", REPORT=tmp_path / "report.html")
    assert trained["F1"] > 0.95
    found = run("detecttrees", INPUT=forest.chm, MODEL=trained["OUTPUT"], OUTPUT=tmp_path / "crowns.gpkg")
    assert found["TREE_COUNT"] == sum(forest.counts)
    report = (tmp_path / "report.html").read_text()
    assert report.count('src="data:image/png') == 3
    assert "guessing the mean" in report


def test_plots_outside_the_extent_are_left_out(train, forest):
    with pytest.raises(QgsProcessingException, match="lies within EXTENT"):
        train(TREES=forest.trees, EXTENT="0,10,0,10")


def test_counts_on_a_photo_train_an_average_of_models(train, run, forest, tmp_path):
    trained = train(INPUT=forest.photo, COUNT_FIELD="count", METHOD="adaptive_peaks", SETTINGS="index=green")
    model = json.loads((tmp_path / "m.json").read_text())
    assert trained["F1"] is None
    assert trained["COUNT_RMSE"] < model["scores"]["count_guess_rmse"] / 2
    assert (model["parameters"]["index"], model["parameters"]["working_cell"]) == (
        "green",
        model["cell_size"],
    )
    run("detecttrees", INPUT=forest.photo, MODEL=trained["OUTPUT"], OUTPUT=tmp_path / "crowns.gpkg")
    assert read_layer(tmp_path / "crowns.gpkg")["stems"].sum() == pytest.approx(sum(forest.counts), rel=0.1)


def test_boxes_also_fit_the_size_of_crowns(train, run, forest, tmp_path):
    small = write_layer(
        tmp_path / "b.gpkg", [box(x - 1.25, y - 1.25, x + 1.25, y + 1.25) for x, y in zip(forest.x, forest.y)]
    )
    trained = train(TREES=small, METHOD="adaptive_peaks", SETTINGS="working_cell=0.5", EVALUATIONS=40)
    run("detecttrees", INPUT=forest.chm, MODEL=trained["OUTPUT"], OUTPUT=tmp_path / "crowns.gpkg")
    assert trained["F1"] > 0.6
    assert np.median(read_layer(tmp_path / "crowns.gpkg")["crown_d_m"]) < 4


def test_biomass_is_fitted_jointly_and_serves_as_a_biomass_model(train, run, forest, tmp_path):
    model = train(COUNT_FIELD="count", BIOMASS_FIELD="t_ha", REPORT=tmp_path / "report.html")["OUTPUT"]
    crowns = run("detecttrees", INPUT=forest.chm, MODEL=model, OUTPUT=tmp_path / "crowns.gpkg")["OUTPUT"]
    run("summarizestands", INPUT=crowns, STANDS=forest.plots, MODEL=model, OUTPUT=tmp_path / "stands.gpkg")
    assert read_layer(tmp_path / "stands.gpkg")["agb_t_ha"] == pytest.approx(forest.t_ha, rel=0.1)
    assert "Biomass RMSE" in (tmp_path / "report.html").read_text()


def test_troubled_plots_are_named_and_their_names_stay_text(train, forest, tmp_path):
    moved = [
        box(WEST - 90, NORTH - 20, WEST - 70, NORTH),
        box(WEST - 10, NORTH - 40, WEST + 10, NORTH - 20),
        box(WEST + 42, NORTH - 20, WEST + 62, NORTH),
        forest.outlines[4],
    ]
    names, counts = [*forest.names[:8], "<b>$x$"], [*forest.counts[:5], None, *forest.counts[6:]]
    plots = forest.write_plots(tmp_path / "p.gpkg", moved + forest.outlines[4:], plot=names, count=counts)
    log = train(PLOTS=plots, COUNT_FIELD="count", REPORT=tmp_path / "report.html")["log"]
    for message in (
        "outside the data of chm.tif: p0",
        "partly without data (over 25%): p1",
        "p2 (10%)",
        "p3 and p4",
        "in count: p5",
    ):
        assert message in log
    assert "&lt;b&gt;$x$" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "Give COUNT_FIELD, or a layer of trees as TREES"),
        ({"COUNT_FIELD": "stems"}, "has no field stems"),
        ({"COUNT_FIELD": "count", "METHOD": "learned"}, "learns from single trees"),
        ({"COUNT_FIELD": "count", "METHOD": "regeneration"}, "needs a photo"),
        ({"COUNT_FIELD": "count", "SETTINGS": "widow=3"}, "SETTINGS names widow"),
        ({"COUNT_FIELD": "count", "METHOD": "auto", "SETTINGS": "window=-3"}, "WINDOW must be a number"),
    ],
)
def test_a_run_that_cannot_work_says_why(train, tmp_path, given, message):
    with pytest.raises(QgsProcessingException, match=message):
        train(**given)
    assert not (tmp_path / "m.json").exists()


def test_references_that_cannot_teach_are_refused(train, forest, tmp_path):
    two = forest.write_plots(tmp_path / "two.gpkg", count=[3, 4] + [None] * 7)
    zeros = forest.write_plots(tmp_path / "zeros.gpkg", count=[0] * 9)
    far = write_layer(tmp_path / "far.gpkg", [f"POINT({WEST - 500} {NORTH})"])
    for given, message in (
        ({"PLOTS": two, "COUNT_FIELD": "count"}, "at least 3 are needed"),
        ({"PLOTS": zeros, "COUNT_FIELD": "count"}, "count of 0"),
        ({"TREES": far}, "None of the TREES lies in a plot"),
        ({"TREES": forest.trees, "BIOMASS_FIELD": "t_ha"}, "not with TREES"),
        ({"INPUT": forest.photo, "COUNT_FIELD": "count", "BIOMASS_FIELD": "t_ha"}, "needs tree heights"),
    ):
        with pytest.raises(QgsProcessingException, match=message):
            train(**given)


def test_a_threshold_needs_a_method_that_gives_probabilities(run, forest):
    model = CHECKOUT / "tests/fixtures/models/detector_stochastic_selection.json"
    with pytest.raises(QgsProcessingException, match="THRESHOLD applies to the two networks"):
        run("detecttrees", INPUT=forest.chm, MODEL=model, THRESHOLD=0.5, OUTPUT="TEMPORARY_OUTPUT")
