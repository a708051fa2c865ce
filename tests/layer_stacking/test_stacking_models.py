"""Training on points, and the algorithms that take the model."""

import json

import numpy as np
import pytest
from points_support import laspy
from qgis.core import QgsProcessingException
from support import read_layer

from crownwise import api

QUICK = {"FOLDS": 2, "MEMBERS": 2, "EVALUATIONS": 8}


@pytest.fixture(scope="module")
def files(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stand")
    names = {"OUTPUT": "stand.laz", "CHM": "chm.tif", "TREES": "trees.gpkg", "PLOTS": "plots.gpkg"}
    run("simulatestand", SIZE=100, **{key: folder / name for key, name in names.items()})
    given = {"POINTS": folder / "stand.laz", "PLOTS": folder / "plots.gpkg", "TREES": folder / "trees.gpkg"}
    result = run(
        "traindetector", **given, **QUICK, OUTPUT=folder / "model.json", REPORT=folder / "report.html"
    )
    assert result["F1"] > 0.8
    return {**given, "CHM": folder / "chm.tif", "MODEL": folder / "model.json"}


def reference_of(files):
    return {name: files[name] for name in ("POINTS", "PLOTS", "TREES")}


def test_layerstacking_and_the_inventory_find_the_same_trees_with_a_model(run, files, tmp_path):
    model = json.loads(files["MODEL"].read_text())
    assert (model["method"], model["input_kind"]) == ("layer_stacking", "points")
    model["parameters"].update(min_probability=0.8, min_low_probability=0.8)
    (tmp_path / "strict.json").write_text(json.dumps(model))
    given = {"POINTS": files["POINTS"], "MODEL": tmp_path / "strict.json"}
    stacked, inventoried = (
        read_layer(run(name, **given, OUTPUT=tmp_path / f"{name}.gpkg")["OUTPUT"])
        for name in ("layerstacking", "forestinventory")
    )
    assert stacked["score"].min() >= 0.8
    for name in ("x", "y", "height_m", "crown_m2"):
        np.testing.assert_array_equal(stacked[name], inventoried[name])
    looser = run("layerstacking", **given, MIN_PROBABILITY=0.1, OUTPUT=tmp_path / "looser.gpkg")
    assert looser["TREE_COUNT"] > len(stacked["x"])


def test_a_model_of_counts_labels_the_points(run, files, tmp_path):
    given = {"POINTS": files["POINTS"], "PLOTS": files["PLOTS"], "COUNT_FIELD": "count"}
    model = run("traindetector", **given, **QUICK, OUTPUT=tmp_path / "model.json")["OUTPUT"]
    run(
        "layerstacking",
        POINTS=files["POINTS"],
        MODEL=model,
        OUTPUT=tmp_path / "a.gpkg",
        LABELLED=tmp_path / "a",
    )
    crowns = read_layer(tmp_path / "a.gpkg")
    assert "stems" in crowns
    assert set(laspy.read(tmp_path / "a/stand.laz").tree_id) == {0, *crowns["tree_id"]}


def test_the_overlap_map_is_tuned_when_it_is_asked_for(files, tmp_path):
    path, fixed = tmp_path / "model.json", {"centres": "overlap"}
    scores = api.train_detector(
        files["POINTS"], files["PLOTS"], path, trees=files["TREES"], settings=fixed, folds=2, evaluations=2
    )
    settings = json.loads(path.read_text())["parameters"]
    assert scores["f1"] > 0.7
    assert settings["centres"] == "overlap"
    assert (settings["min_overlap"], settings["apex_weight"], settings["peak_radius"]) != (3, 12, 1)


def test_a_biomass_model_repeats_layer_stacking(run, files, tmp_path):
    crowns, model = tmp_path / "crowns.gpkg", tmp_path / "biomass.json"
    count = run("layerstacking", POINTS=files["POINTS"], MIN_PROBABILITY=0.8, OUTPUT=crowns)["TREE_COUNT"]
    api.train_biomass(crowns, files["PLOTS"], model, biomass_field="agb_t_ha", method="ratio")
    api.inventory(files["POINTS"], tmp_path / "again.gpkg", biomass_model=model)
    assert len(read_layer(tmp_path / "again.gpkg")["x"]) == count


def test_a_model_and_an_input_that_do_not_suit_are_refused(run, files, tmp_path):
    crowns, model = tmp_path / "crowns.gpkg", tmp_path / "model.json"
    with pytest.raises(QgsProcessingException, match="POINTS of layerstacking"):
        run("detecttrees", INPUT=files["CHM"], MODEL=files["MODEL"], OUTPUT=crowns)
    with pytest.raises(QgsProcessingException, match="one thing to train on"):
        run("traindetector", **reference_of(files), INPUT=files["CHM"], OUTPUT=model)
    with pytest.raises(QgsProcessingException, match="needs a point cloud"):
        run(
            "traindetector",
            **{**reference_of(files), "POINTS": None},
            INPUT=files["CHM"],
            METHOD="layer_stacking",
            OUTPUT=model,
        )

    run("traindetector", **reference_of(files), **QUICK, METHOD="local_maxima", OUTPUT=model)
    assert run("detecttrees", INPUT=files["CHM"], MODEL=model, OUTPUT=crowns)["TREE_COUNT"]
    with pytest.raises(QgsProcessingException, match="method is local_maxima"):
        run("layerstacking", POINTS=files["POINTS"], MODEL=model, OUTPUT=crowns)
