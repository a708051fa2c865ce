import itertools
import json

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from simulation_support import canopy_heights
from support import CHECKOUT, WEST, read_layer, write_raster

from crownwise.core.accuracy.assessment import assess
from crownwise.core.accuracy.reading import read_for_pairing
from crownwise.core.accuracy.rules import Rule
from crownwise.core.accuracy.size_errors import SizeErrors
from crownwise.core.detectors.model import load_detector
from crownwise.core.io.layers import open_layer
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.simulation.files import stand_frame

MODEL = CHECKOUT / "tests/fixtures/models/detector_regeneration.json"
COLOURS = ("red", "green", "blue", "nir")


@pytest.fixture
def detect(run, cutover, tmp_path):
    def detect(algorithm="regeneration", **parameters):
        results = run(algorithm, **{"INPUT": cutover.photo, **parameters}, OUTPUT=tmp_path / "crowns.gpkg")
        return {**read_layer(results["OUTPUT"]), **results}

    return detect


@pytest.fixture
def diameters(cutover, job):
    def diameters(crowns):
        layers = (open_layer(path, job) for path in (crowns["OUTPUT"], cutover.trees))
        found, true = (read_for_pairing(layer, stand_frame(), job, draw_crowns=True) for layer in layers)
        return assess(found, true, None, Rule("staged_overlap"), job).diameters

    return diameters


def test_seedlings_are_found_and_measured_with_no_settings(detect, diameters, tmp_path):
    crowns = detect(REPORT=tmp_path / "report.html")
    sizes = diameters(crowns)
    assert sizes.counts(0.3).accuracy_index >= 80
    assert SizeErrors.from_pairs(sizes.detected, sizes.reference).mae_percent <= 20
    assert all(outline.IsValid() for outline in crowns["geometry"])
    assert crowns["height_m"] == pytest.approx(1.34 * crowns["crown_d_m"] + 0.28, abs=0.001)
    assert "not measured, but estimated" in crowns["log"]
    assert "Maxima of nir_minus_red" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_tiles_and_threads_change_nothing(detect):
    whole, tiled = detect(THREADS=1, SMOOTHING=0.12), detect(THREADS=3, TILE_SIZE=90, SMOOTHING=0.12)
    for name in ("x", "y", "crown_d_m", "edge"):
        assert np.array_equal(whole[name], tiled[name])


def test_a_partition_has_the_same_trees_and_no_overlap(detect):
    free, parted = detect(SMOOTHING=0.06), detect(SMOOTHING=0.06, PARTITION=True)
    assert np.array_equal(free["crown_d_m"], parted["crown_d_m"])
    assert parted["crown_m2"].sum() == pytest.approx(free["crown_m2"].sum(), rel=0.1)
    assert not any(a.Overlaps(b) for a, b in itertools.combinations(parted["geometry"], 2))


def test_measured_heights_replace_the_estimate(detect, cutover, tmp_path):
    chm = write_raster(tmp_path / "chm.tif", 2 * canopy_heights(cutover.stand), 0.1)
    crowns = detect(CHM=chm, SMOOTHING=0.12)
    assert np.median(crowns["height_m"]) == pytest.approx(2 * np.median(cutover.stand.height_m), rel=0.15)


def test_training_learns_the_colours_and_the_height_line(run, detect, diameters, cutover, tmp_path):
    inputs, model = (
        {"INPUT": cutover.photo, "PLOTS": cutover.plots, "TREES": cutover.trees},
        tmp_path / "m.json",
    )
    search = {
        "RULE": "distance",
        "MAX_DISTANCE": 0.3,
        "CANOPY_SHARE": 0,
        "EVALUATIONS": 8,
        "MEMBERS": 1,
        "FOLDS": 2,
    }
    # The intercept is fixed at its default, which must count as set.
    fixed = "smoothing=0.12; height_intercept=0.28; mask_index=ndvi"
    log = run("traindetector", METHOD="regeneration", SETTINGS=fixed, OUTPUT=model, **inputs, **search)["log"]
    saved = json.loads(model.read_text())
    assert saved["parameters"]["height_intercept"] == 0.28
    assert "no use for MASK_INDEX" in log
    assert saved["learned"]["bands"] == list(COLOURS)
    assert 0 < abs(saved["parameters"]["height_slope"] - 1.34) < 0.3
    assert diameters(detect("detecttrees", MODEL=model)).counts(0.3).accuracy_index >= 80


def test_the_saved_model_still_opens(detect, diameters):
    assert diameters(detect("detecttrees", MODEL=MODEL)).counts(0.3).accuracy_index >= 80


@pytest.mark.parametrize(
    "damage",
    [{"bands": []}, {"bands": ["red"]}, {"centres": []}, {"centres": [[0.1], "x"]}, {"tree_share": [0.5]}],
)
def test_damaged_clusters_are_refused(damage, tmp_path):
    model = json.loads(MODEL.read_text())
    model["learned"].update(damage)
    (tmp_path / "model.json").write_text(json.dumps(model))
    with pytest.raises(CrownwiseError, match="is damaged: its entry 'learned"):
        load_detector(tmp_path / "model.json")


def test_bare_soil_gives_no_trees_and_says_why(detect, tmp_path):
    soil = (
        np.random.default_rng(0).normal([[[130]], [[115]], [[90]], [[120]]], 2, (4, 80, 80)).astype(np.uint8)
    )
    crowns = detect(
        INPUT=write_raster(tmp_path / "soil.tif", soil, 0.06, names=COLOURS), REPORT=tmp_path / "r.html"
    )
    assert crowns["TREE_COUNT"] == 0
    assert "mask is empty" in crowns["log"]


def test_coarse_cells_and_bad_masks_are_refused(detect, tmp_path):
    coarse = write_raster(tmp_path / "coarse.tif", np.full((3, 30, 30), 90, np.uint8), 0.6)
    empty = write_raster(tmp_path / "mask.tif", np.zeros((40, 40), np.uint8))
    for parameters, message in (
        ({"INPUT": coarse}, "0.6 m are too coarse for crowns of up to 2.5 m"),
        ({"MASK": empty}, "mask.tif is empty"),
        ({"MASKING": "given"}, "there is no MASK"),
    ):
        with pytest.raises(QgsProcessingException, match=message):
            detect(**parameters)


def test_outlines_are_smoothed_only_in_a_partition_and_the_log_says_so(detect):
    assert "no use for SMOOTH_OUTLINES" in detect(SMOOTHING=0.12, SMOOTH_OUTLINES=True)["log"]
    cells, smooth = (detect(SMOOTHING=0.12, PARTITION=True, SMOOTH_OUTLINES=on) for on in (False, True))
    assert "no use for" not in smooth["log"]
    assert smooth["geometry"][0].Boundary().Length() < cells["geometry"][0].Boundary().Length()


def test_settings_without_effect_are_named(detect, tmp_path):
    mask = write_raster(tmp_path / "mask.tif", np.ones((8, 8), np.uint8))
    settings = {"SMOOTHING": 0.12, "MASK": mask, "THRESHOLD": 0.4, "HEIGHT_SLOPE": 2}
    assert "no use for" not in detect(**settings)["log"]
    log = detect(**settings, MASKING="given", ESTIMATE_HEIGHT=False)["log"]
    assert "no use for THRESHOLD." in log
    assert "no use for HEIGHT_SLOPE." in log


def test_a_masked_part_has_the_trees_of_the_whole(detect, tmp_path):
    mask = write_raster(tmp_path / "mask.tif", np.ones((40, 16), np.uint8))
    whole, part = detect(), detect(MASK=mask, MASKING="index")
    assert part["x"].max() < WEST + 8
    inner, inner_of_whole = part["x"] < WEST + 6, whole["x"] < WEST + 6
    assert inner.sum() > 10
    for name in ("x", "y", "crown_d_m"):
        assert np.array_equal(part[name][inner], whole[name][inner_of_whole])
