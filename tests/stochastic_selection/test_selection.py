"""The detector as a whole: its accuracy, its fitting, its seams and its messages."""

import json

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from simulation_support import canopy_heights
from support import CHECKOUT, cone_forest, read_layer, write_raster

from crownwise.core.accuracy.rules import Rule
from crownwise.core.accuracy.scoring import ReferencePlot
from crownwise.core.data.trees import Trees
from crownwise.core.detectors.stochastic_selection.declaration import PRESETS
from crownwise.core.detectors.stochastic_selection.estimation import FeatureSamples, fit_sigmoid, fit_sigmoids
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.ml.metrics import ConfusionCounts
from crownwise.core.simulation import files
from crownwise.core.simulation.growing import simulate_stand
from crownwise.core.simulation.stand import field_plots

STAND = simulate_stand("touching", seed=7)


@pytest.fixture(scope="module")
def chm(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("selection") / "chm.tif", canopy_heights(STAND))


@pytest.fixture
def detect(run, chm, tmp_path):
    def detect(algorithm="stochasticselection", **parameters):
        results = run(algorithm, **{"INPUT": chm, **parameters}, OUTPUT=tmp_path / "crowns.gpkg")
        return {**read_layer(results["OUTPUT"]), "log": results["log"]}

    return detect


def quality(crowns):
    trees = Trees.from_tops(STAND.x, STAND.y, outlines=Shapes.circles(STAND.x, STAND.y, STAND.crown_d_m / 2))
    plot = ReferencePlot(Shapes.boxes(STAND.grid(0.5).bounds), trees, Rule("top_inside"))
    return plot.match(Trees.from_tops(crowns["x"], crowns["y"])).counts.quality


def test_the_scores_are_those_of_the_publication():
    tally = ConfusionCounts(true_positives=113, false_negatives=120 - 113, false_positives=126 - 113)
    assert (tally.commission, tally.omission, tally.quality) == pytest.approx((0.103, 0.058, 0.850), abs=5e-4)


def test_a_sigmoid_is_recovered_from_its_samples():
    values, draws = np.random.default_rng(0).random((2, 100_000))
    false = draws < 1 / (1 + np.exp(-(values - 0.4) / 0.1))
    assert fit_sigmoid(values, false, 1, np.mean(~false) / np.mean(false)) == pytest.approx(
        (0.4, 0.1), abs=0.01
    )
    assert fit_sigmoid(values, values < 0.7, -1, 3 / 7) == pytest.approx((0.7, -0.01), abs=0.002)


def test_features_with_the_wrong_trend_or_few_samples_keep_their_values():
    values, index, preset = np.linspace(0, 1, 200), np.arange(200), PRESETS["touching"]
    rising, few = (
        FeatureSamples(values, index, index),
        FeatureSamples(values[90:110], index[90:110], index[90:110]),
    )
    fitted, unfitted = fit_sigmoids([(rising, rising, few)], [values < 0.5], preset)
    assert unfitted == ["area ratio", "overlap"]
    assert fitted[1:] == preset[1:]
    assert fitted.asymmetry.midpoint == pytest.approx(0.5, abs=0.01)


def test_selection_beats_its_candidates_and_fits_itself(detect):
    candidates = detect("localmaxima", SMOOTHING=0.35, WINDOW=0, WINDOW_GROWTH=0.11)
    selected, fitted = detect(), detect(SELF_FIT=True)
    assert min(quality(selected), quality(fitted)) > max(0.9, quality(candidates) + 0.03)
    assert "Midpoints" in fitted["log"]
    assert np.all((selected["score"] > 0) & (selected["score"] < 1) & (selected["disc_r_m"] >= 1))


def test_tiles_and_threads_change_nothing(detect):
    whole, tiled = detect(THREADS=1, SELF_FIT=True), detect(THREADS=3, TILE_SIZE=70, SELF_FIT=True)
    for name in ("x", "y", "crown_m2", "score"):
        assert np.array_equal(whole[name], tiled[name])


def test_training_fits_the_energy_to_reference_trees(run, detect, chm, tmp_path):
    plots, model = field_plots(STAND, radius=19), tmp_path / "model.json"
    files.write_plots(plots, tmp_path / "plots.gpkg")
    files.write_stems(STAND, plots, tmp_path / "trees.gpkg")
    inputs = {"INPUT": chm, "PLOTS": tmp_path / "plots.gpkg", "TREES": tmp_path / "trees.gpkg"}
    run(
        "traindetector",
        METHOD="stochastic_selection",
        EVALUATIONS=5,
        MEMBERS=1,
        FOLDS=2,
        OUTPUT=model,
        **inputs,
    )
    assert 0 < json.loads(model.read_text())["parameters"]["asymmetry_midpoint"] < 1
    assert quality(detect("detecttrees", MODEL=model)) > 0.88


def test_the_saved_model_still_opens(detect):
    model = CHECKOUT / "tests/fixtures/models/detector_stochastic_selection.json"
    assert quality(detect("detecttrees", MODEL=model)) > 0.88


def test_too_few_candidates_fall_back_to_the_preset(detect, tmp_path):
    crowns = detect(INPUT=write_raster(tmp_path / "few.tif", cone_forest(80, 8)), SELF_FIT=True)
    assert "Too few candidate tops" in crowns["log"]
    assert "preset overlapping" in crowns["log"]
    assert len(crowns["x"]) >= 7


def test_bare_ground_gives_an_empty_layer(detect, tmp_path):
    crowns = detect(INPUT=write_raster(tmp_path / "bare.tif", np.zeros((40, 40))), SELF_FIT=True)
    assert len(crowns["disc_r_m"]) == 0


@pytest.mark.parametrize(
    ("values", "cell", "settings", "message"),
    [
        (np.full((3, 20, 20), 90, np.uint8), 0.5, {}, "is a photo.*regeneration"),
        (np.eye(20) * 20, 5, {}, "too coarse"),
        (np.eye(20) * 20, 0.5, {"MIN_RADIUS": 9}, "must be less than MAX_RADIUS"),
    ],
)
def test_unsuitable_input_is_refused(detect, tmp_path, values, cell, settings, message):
    with pytest.raises(QgsProcessingException, match=message):
        detect(INPUT=write_raster(tmp_path / "input.tif", values, cell), **settings)
