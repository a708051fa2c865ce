"""Training and predicting attributes, and their model files."""

import copy
import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qgis.core import QgsProcessingException
from scipy import stats
from stacking_support import write_points, write_scan
from support import NORTH, WEST, box, read_layer, write_layer

from crownwise.core.accuracy.rules import Rule
from crownwise.core.attributes.model import AttributeModel, InputColumn
from crownwise.core.attributes.pairs import PairedTrees, neighbourhoods
from crownwise.core.attributes.training import train_attribute
from crownwise.core.ml.metrics import equivalence_margin
from crownwise.core.ml.validation import grouped_folds
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import DEFAULT_SEED, Job
from crownwise.core.simulation.growing import simulate_stand

FIXTURES = Path(__file__).parents[1] / "fixtures/models"
COUNT = 240


class Survey:
    """Trees in twelve plots. One in five is a broadleaf, which is brighter; diameter follows the size."""

    def __init__(self, run, folder):
        self._run, self.folder, rng = run, folder, np.random.default_rng(0)
        self.plot, place = np.divmod(np.arange(COUNT), 20)
        self.x, self.y = WEST + 500 * self.plot + 5 * (place % 5), NORTH + 5 * (place // 5)
        self.height, width = rng.uniform(10, 35, COUNT), rng.uniform(2, 8, COUNT)
        self.group = np.where(rng.random(COUNT) < 0.2, "broadleaf", "conifer").astype(object)
        self.dbh = self.height + 3 * width + rng.normal(0, 1, COUNT)
        self.metrics = {
            "height_m": self.height,
            "corr_w_m": width,
            "int_mean": rng.normal(np.where(self.group == "conifer", 50, 70), 8),
            "wid_kurt": rng.normal(size=COUNT),
        }

    def crowns(self, **changes):
        columns = {name: column for name, column in {**self.metrics, **changes}.items() if column is not None}
        (self.folder / "crowns.gpkg").unlink(missing_ok=True)
        return write_points(self.folder / "crowns.gpkg", self.x, self.y, **columns)

    def train(self, field, values, stems=None, crowns=None, shift=0.3, **parameters):
        (self.folder / "stems.gpkg").unlink(missing_ok=True)
        columns = {"height_m": self.height, field: values, **(stems or {})}
        trees = write_points(self.folder / "stems.gpkg", self.x + shift, self.y, **columns)
        given = {"METHOD": "linear", "OUTPUT": self.folder / "model.json", **parameters}
        return self._run(
            "trainattribute", INPUT=self.crowns(**crowns or {}), TREES=trees, FIELD=field, **given
        )

    def predict(self, model=None, **changes):
        output, model = self.folder / "predicted.gpkg", model or self.folder / "model.json"
        log = self._run("predictattribute", INPUT=self.crowns(**changes), MODEL=model, OUTPUT=output)["log"]
        return {**read_layer(output), "log": log}


@pytest.fixture
def survey(run, tmp_path):
    return Survey(run, tmp_path)


def test_a_number_is_learned_by_the_better_method(survey):
    results = survey.train("dbh_cm", survey.dbh, METHOD="auto", REPORT=survey.folder / "report.html")
    assert results["PAIRS"] == COUNT
    assert results["RMSE"] == pytest.approx(1, abs=0.15)
    assert AttributeModel.open(results["OUTPUT"]).method == "linear"
    predicted = survey.predict(dbh_cm=np.zeros(COUNT), dbh_src=["crown"] * COUNT)
    assert np.std(predicted["dbh_cm"] - survey.dbh) < 1.1
    assert "dbh_src" not in predicted
    report = (survey.folder / "report.html").read_text()
    assert all(words in report for words in ("Random forest", "Held-out predictions", "Corrected width"))


def test_a_forest_is_chosen_where_no_line_fits(survey):
    classes = np.where(abs(survey.height - 22) < 6, "middling", "<b>extreme</b>")
    results = survey.train("size", classes, METHOD="auto", REPORT=survey.folder / "report.html")
    assert AttributeModel.open(results["OUTPUT"]).method == "forest"
    assert np.mean(survey.predict()["size"] == classes) > 0.95
    report = (survey.folder / "report.html").read_text()
    assert "Confusion matrix" in report
    assert "<b>extreme" not in report


def test_balancing_finds_more_of_the_rare_class_and_selection_drops_noise(survey):
    def found(balance):
        survey.train("group", survey.group, BALANCE=balance)
        return np.mean(survey.predict()["group"][survey.group == "broadleaf"] == "broadleaf")

    assert found(False) + 0.1 < found(True)
    fields = [column.field for column in AttributeModel.open(survey.folder / "model.json").inputs.columns]
    assert "int_mean" in fields
    assert len(fields) < len(survey.metrics)


def test_without_scikit_learn_the_linear_model_still_trains(survey, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.ensemble", None)
    results = survey.train("group", survey.group, METHOD="auto")
    assert "No random forest is tried" in results["log"]
    assert results["BALANCED_ACCURACY"] > 0.8


def test_what_only_tells_plots_apart_earns_no_score(survey):
    rng = np.random.default_rng(1)
    of_plot = rng.normal(size=12)[survey.plot]
    alike = {name: rng.normal(size=12)[survey.plot] for name in ("int_mean", "wid_kurt", "corr_w_m")}
    results = survey.train("site", of_plot, crowns=alike, METHOD="forest")
    assert results["RMSE"] > 0.8 * of_plot.std()
    assert "hardly better than a guess" in results["log"]


@pytest.mark.parametrize("method", ["linear", "forest"])
def test_the_model_of_a_fold_owes_nothing_to_its_held_out_trees(method):
    rng, groups = np.random.default_rng(0), np.arange(80) % 2
    columns = [InputColumn("height_m"), InputColumn("int_mean"), InputColumn("species", "yew")]
    matrix = np.column_stack([rng.normal(size=(80, 2)), np.arange(80) < 14])
    pairs = PairedTrees("dbh", columns, matrix, matrix.sum(axis=1), [], groups, 80, Rule("distance"), "")
    # Other sizes and outcomes, no intensity and no yews, but only in the second group.
    changed = np.where(groups[:, None] == 1, matrix * [9, np.nan, 0], matrix)
    other = replace(pairs, matrix=changed, observed=pairs.observed + 50 * groups)
    predictions = []
    for trees in (pairs, other):
        models = train_attribute(trees, Job(), method).methods[0].models
        model = models[[fold[1] for fold in grouped_folds(groups, 2, DEFAULT_SEED)].index(True)]
        assert model.inputs.columns == columns[:2]
        predictions.append(model.predict(np.array([[np.nan, 0.5], [99, np.nan]])))
    np.testing.assert_array_equal(*predictions)


def test_settings_that_change_nothing_are_named(run, survey):
    given = {"BALANCE": False, "FURTHER_FIELDS": ["empty"], "MAX_HEIGHT_DIFFERENCE": 1}
    unknown = np.full(COUNT, np.nan)
    log = survey.train("dbh_cm", survey.dbh, {"height_m": unknown}, {"empty": unknown}, **given)["log"]
    assert all(f"no use for {name}" in log for name in ("BALANCE", "empty", "MAX_HEIGHT_DIFFERENCE"))

    boxes = [box(x, y, x + 2, y + 2) for x, y in zip(survey.x, survey.y)]
    drawn = write_layer(survey.folder / "drawn.gpkg", boxes, height_m=survey.height, dbh_cm=survey.dbh)
    given = {"FIELD": "dbh_cm", "METHOD": "linear", "OUTPUT": survey.folder / "drawn.json"}
    assert (
        "no use for MAX_DISTANCE"
        in run("trainattribute", INPUT=drawn, TREES=drawn, MAX_DISTANCE=3, **given)["log"]
    )


def test_neighbourhoods_keep_plots_whole(survey):
    groups = neighbourhoods(survey.x, survey.y)
    assert len(set(groups)) >= 5
    assert len(set(zip(groups, survey.plot))) == 12


def test_a_group_field_sets_the_folds(survey):
    log = survey.train("dbh_cm", survey.dbh, {"cluster": survey.plot // 4}, GROUP_FIELD="cluster")["log"]
    assert "3 groups by cluster" in log
    with pytest.raises(QgsProcessingException, match="one group"):
        survey.train("dbh_cm", survey.dbh, {"cluster": ["a"] * COUNT}, GROUP_FIELD="cluster")


def test_species_enter_a_diameter_model_as_indicators(survey):
    dbh = survey.dbh + 10 * (survey.group == "conifer")
    assert survey.train("dbh_cm", dbh, crowns={"group": survey.group})["RMSE"] > 2
    assert survey.train("dbh_cm", dbh, crowns={"group": survey.group}, FURTHER_FIELDS=["group"])["RMSE"] < 1.2
    spaced = np.where(survey.group == "conifer", "Silver  fir", "Common  beech")
    assert survey.train("dbh_cm", dbh, crowns={"kind": spaced}, FURTHER_FIELDS=["kind"])["RMSE"] < 1.2


def test_rare_classes_are_named_and_spellings_merge(survey):
    species = survey.group.copy()
    species[:3], species[3:5], species[5] = "yew", None, " Conifer "
    results = survey.train("species", species)
    assert "never predicted: yew (3)." in results["log"]
    assert results["PAIRS"] == COUNT - 5
    assert AttributeModel.open(results["OUTPUT"]).classes == ["broadleaf", "conifer"]


def test_codes_are_classes_and_numbers_stored_as_text_are_numbers(survey):
    assert "as a class" in survey.train("code", np.where(survey.group == "conifer", 10, 20))["log"]
    assert survey.train("dbh_cm", [f"{value:.1f}".replace(".", ",") for value in survey.dbh])["RMSE"] < 1.2


def test_marks_for_not_measured_are_left_out(survey):
    results = survey.train("dbh_cm", np.r_[-9999, 0, survey.dbh[2:]])
    assert "2 paired stems have -9999, 0 as dbh_cm" in results["log"]
    assert results["RMSE"] < 1.2


def test_a_stem_without_height_yields_to_a_thicker_one(run, survey):
    x, y = np.r_[survey.x + 0.8, survey.x], np.r_[survey.y, survey.y]
    stems = write_points(survey.folder / "stems.gpkg", x, y, dbh_cm=np.r_[survey.dbh, np.full(COUNT, 8)])
    given = {"FIELD": "dbh_cm", "METHOD": "linear", "OUTPUT": survey.folder / "model.json"}
    results = run("trainattribute", INPUT=survey.crowns(), TREES=stems, **given)
    assert "have no height" in results["log"]
    assert survey.predict()["dbh_cm"].mean() == pytest.approx(survey.dbh.mean(), abs=0.1)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (np.arange(COUNT) / 7, {"shift": 1e5}, "Only 0 crowns of crowns.gpkg pair"),
        (["fir"] * (COUNT - 4) + ["yew"] * 4, {}, r"there are: fir \(236\), yew \(4\)"),
        ([*map(str, range(COUNT - 1)), "12x"], {}, "holds '12x' in row 240"),
        ([1.5] * COUNT, {}, "nothing to learn"),
        ([1.5, 2.5] + [None] * (COUNT - 2), {}, "Only 2 paired stems"),
    ],
)
def test_what_cannot_be_learned_is_refused(survey, values, options, words):
    with pytest.raises(QgsProcessingException, match=words):
        survey.train("value", values, **options)
    assert not (survey.folder / "model.json").exists()


def test_prediction_says_what_the_crowns_lack(survey):
    survey.train("group", survey.group)
    gaps = {name: np.r_[np.nan, column[1:]] for name, column in survey.metrics.items()}
    predicted = survey.predict(**gaps)
    assert predicted["group"][0] is None
    assert np.isnan(predicted["group_p"][0])
    assert np.all(predicted["group_p"][1:] >= 0.5)
    assert "far outside the training data in int_mean" in survey.predict(int_mean=np.full(COUNT, 9000))["log"]
    with pytest.raises(QgsProcessingException, match=r"no field int_mean.*Run treemetrics"):
        survey.predict(int_mean=None)
    with pytest.raises(QgsProcessingException, match="needs int_mean, which no crown"):
        survey.predict(int_mean=np.full(COUNT, np.nan))


def test_the_equivalence_margin_is_where_both_tests_just_pass():
    errors = np.random.default_rng(0).normal(0.5, 2, 50)
    margin = equivalence_margin(np.arange(50.0), np.arange(50) + errors)
    sides = (
        stats.ttest_1samp(errors, margin, alternative="less"),
        stats.ttest_1samp(errors, -margin, alternative="greater"),
    )
    assert max(side.pvalue for side in sides) == pytest.approx(0.05)


def test_points_to_group_and_diameter_with_the_saved_models(run, tmp_path):
    stand = simulate_stand("mixed", size=60, seed=8)
    cloud, layers = write_scan(tmp_path / "stand.laz", stand), [tmp_path / f"{i}.gpkg" for i in range(4)]
    run("layerstacking", POINTS=cloud, OUTPUT=layers[0])
    run("treemetrics", INPUT=layers[0], POINTS=cloud, OUTPUT=layers[1])
    run("predictattribute", INPUT=layers[1], MODEL=FIXTURES / "attribute_linear.json", OUTPUT=layers[2])
    run("predictattribute", INPUT=layers[2], MODEL=FIXTURES / "attribute_forest.json", OUTPUT=layers[3])
    trees = read_layer(layers[3])
    gaps = np.hypot(trees["x"][:, None] - stand.x, trees["y"][:, None] - stand.y)
    found, true = np.nonzero((gaps < 1) & (abs(trees["height_m"][:, None] - stand.height_m) < 2))
    assert len(found) > 30
    assert np.mean(trees["group"][found] == stand.group[true]) > 0.85
    assert np.corrcoef(trees["dbh_cm"][found], stand.dbh_cm[true])[0, 1] > 0.6


ODD_VALUES = [None, True, -1, 0, 1e308, 2**70, "", "x", "forest", "linear", "\ud800", [], [[]], [1, 2], {}]


@pytest.mark.parametrize("name", ["attribute_linear.json", "attribute_forest.json"])
@settings(max_examples=150)
@given(data=st.data())
def test_any_mutation_of_a_model_is_read_or_refused(tmp_path, name, data):
    parent = content = json.loads((FIXTURES / name).read_text())
    while True:
        key = data.draw(st.sampled_from(list(parent) if isinstance(parent, dict) else range(len(parent))))
        if not (isinstance(parent[key], (dict, list)) and parent[key] and data.draw(st.integers(0, 3))):
            break
        parent = parent[key]
    parent[key] = copy.deepcopy(data.draw(st.sampled_from(ODD_VALUES)))
    (tmp_path / name).write_text(json.dumps(content))
    try:
        model = AttributeModel.open(tmp_path / name)
    except CrownwiseError as error:
        refusal = str(error)
    else:
        refusal = None
        assert np.isfinite(model.predict(np.ones((3, len(model.inputs.columns))))).all()
    assert refusal is None or name in refusal


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("attribute_linear.json", ["field"], "tree_id"),
        ("attribute_linear.json", ["method"], "boosting"),
        ("attribute_linear.json", ["classes"], ["conifer"]),
        ("attribute_linear.json", ["class_weights", 0], 0),
        ("attribute_linear.json", ["inputs", "usual", 0], 1e9),
        ("attribute_linear.json", ["predictor", "slopes"], [[1, 2]]),
        ("attribute_forest.json", ["limits", 0], 1e9),
        ("attribute_forest.json", ["predictor", "features", 0], 999),
        ("attribute_forest.json", ["predictor", "link"], "exp"),
    ],
)
def test_a_model_opens_until_one_value_is_damaged(tmp_path, name, path, value):
    parent = content = json.loads((FIXTURES / name).read_text())
    (tmp_path / name).write_text(json.dumps(content))
    assert AttributeModel.open(tmp_path / name).target == content["field"]
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    (tmp_path / name).write_text(json.dumps(content))
    with pytest.raises(CrownwiseError, match=f"damaged.*{path[0]}"):
        AttributeModel.open(tmp_path / name)
