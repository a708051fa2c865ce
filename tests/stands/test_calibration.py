import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from points_support import write_cloud
from stands_support import SOUTH, TRANSFORM, Forest, rectangle, stands_layer, trees_layer
from support import WEST, Log, write_raster

from crownwise.core.calibration.field_plots import FieldData
from crownwise.core.calibration.methods import METHODS
from crownwise.core.calibration.model import BiomassModel, load_biomass_model
from crownwise.core.calibration.regressions import stepwise_terms
from crownwise.core.calibration.training import calibrate, height_density_model, train_biomass
from crownwise.core.calibration.uncertainty import Uncertainty
from crownwise.core.data.quantities import BIOMASS, STEMS
from crownwise.core.data.trees import Trees
from crownwise.core.detectors.model import DetectorModel
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.geometry.crs import MetricCRS
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.io.points.survey import open_survey
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.tree_reading import read_trees
from crownwise.core.metrics.coverage import raster_coverage
from crownwise.core.metrics.plots.canopy_metrics import chm_metrics
from crownwise.core.metrics.plots.cells import Members
from crownwise.core.metrics.plots.inputs import CanopyData
from crownwise.core.metrics.plots.plot_metrics import PlotMetrics
from crownwise.core.metrics.plots.stands import Stands
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import Job
from crownwise.core.runtime.json_fields import JsonField
from crownwise.core.stands.calibrated import calibrated_trees
from crownwise.core.stands.options import StandOptions
from crownwise.core.workflows.tree_layers import summarize_layer

FOREST = Forest()
FIELDS = {"biomass_field": "agb", "density_field": "stems_ha"}
HALVES = [rectangle(0, 0, 150, 75), rectangle(0, 75, 150, 150)]


def train(crowns, plots, job, *, biomass_field, density_field=None, group_field=None, **options):
    field_data = FieldData(plots, {BIOMASS: biomass_field, STEMS: density_field}, group_field=group_field)
    return train_biomass(crowns, field_data, job, **options)


def tree_biomass(layer, model, options, canopy, job):
    return calibrated_trees(read_trees(layer, layer.frame(job), job), model, options, canopy, job)["agb_kg"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("calibration")


@pytest.fixture(scope="module")
def crowns(folder):
    return FOREST.layer(folder / "crowns.gpkg", Job())


@pytest.fixture(scope="module")
def canopy(folder):
    return CanopyData(
        open_raster(write_raster(folder / "chm.tif", FOREST.heights(), transform=TRANSFORM), "chm", Job())
    )


@pytest.fixture(scope="module")
def models(folder, crowns, canopy):
    """A model by each method, as read back from its file."""
    job, found = Job(Log()), {}
    plots = FOREST.plots(folder / "plots.gpkg", job, noise=0.1, half=np.arange(36) % 3)
    for method in METHODS:
        training = train(
            crowns, plots, job, biomass_field="agb", method=method, canopy=canopy, group_field="half"
        )
        training.model.save(folder / f"{method}.json")
        found[method] = load_biomass_model(folder / f"{method}.json")
    return found


def random_plots(rng, count=30):
    plot = np.repeat(np.arange(count), rng.integers(10, 40, count))
    height = rng.uniform(10, 30, count)[plot] * rng.uniform(0.7, 1.1, len(plot))
    trees = Trees({"height_m": height, "crown_d_m": rng.uniform(2, 6, len(plot))})
    return PlotMetrics.from_trees(trees, Members(np.arange(len(plot)), plot), np.full(count, 0.07), {})


def fitted(plots, observed, method, groups=5):
    names, no_pairs = [""] * len(plots), np.empty((0, 2), int)
    return calibrate(
        plots, {BIOMASS: observed}, names, np.arange(len(plots)) % groups, no_pairs, method, 1, Job(Log())
    )


@pytest.mark.parametrize("method", METHODS)
def test_each_method_estimates_stands_and_its_trees_add_up(models, crowns, canopy, tmp_path, job, method):
    options = StandOptions(stands_layer(tmp_path / "stands.gpkg", job, HALVES))
    columns = summarize_layer(crowns, job, options, model=models[method], canopy=canopy).columns
    north = (FOREST.y >= 75) * 1
    assert columns["agb_t"] == pytest.approx(np.bincount(north, FOREST.kg) / 1000, rel=0.2)
    assert (columns["agb_lo"] < columns["agb_t_ha"]).all()
    assert columns["co2_hi"] == pytest.approx(columns["agb_hi"] * 0.47 * 44 / 12)
    assert np.isnan(columns["trees_lo"]).all()
    kg = tree_biomass(crowns, models[method], options, canopy, job)
    assert np.bincount(north, kg) / 1000 == pytest.approx(columns["agb_t"])


def test_auto_recovers_an_exact_law_and_the_hidden_stems(crowns, tmp_path, job):
    model = train(crowns, FOREST.plots(tmp_path / "p.gpkg", job), job, **FIELDS).model
    assert tree_biomass(crowns, model, StandOptions(), CanopyData(), job) == pytest.approx(
        FOREST.kg, rel=0.01
    )
    summary = summarize_layer(crowns, job, StandOptions(grid_size=50), model=model)
    assert summary.columns["trees_ha"] == pytest.approx(2 * summary.columns["detected"] / 0.25, rel=0.01)
    assert "uncalibrated" not in job.feedback.text
    assert "collinear" in job.feedback.text


def test_stepwise_has_19_candidates_and_finds_the_published_form():
    rng = np.random.default_rng(0)
    plots = random_plots(rng)
    assert len(stepwise_terms(plots.metrics, False)) == len(stepwise_terms(plots.metrics, True)) == 19
    model = fitted(plots, 20 + 0.4 * plots.metrics["h50"] ** 2, "stepwise").model
    line = model.quantities[BIOMASS].estimator.members["stepwise"]
    assert (line.terms, line.logged) == (("H50²",), False)
    assert (line.intercept, *line.slopes) == pytest.approx((20, 0.4))


def test_a_held_out_plot_has_no_part_in_its_own_estimate_or_in_the_choice():
    rng = np.random.default_rng(1)
    plots = random_plots(rng)
    observed = plots.metrics["h50"] ** 2 * rng.uniform(0.3, 0.7, len(plots))
    in_fold = np.arange(len(plots)) % 5 == 0
    before, after = (
        fitted(plots, values, "auto").choices[BIOMASS].held_out
        for values in (observed, np.where(in_fold, 5 * observed[::-1], observed))
    )
    assert before[in_fold] == pytest.approx(after[in_fold])
    assert before[~in_fold] != pytest.approx(after[~in_fold])


def test_a_fold_that_holds_every_tree_is_not_fitted_to_itself():
    members = Members(np.arange(4), np.array([0, 0, 3, 3]))
    plots = PlotMetrics.from_trees(Trees({"height_m": np.full(4, 20.0)}), members, np.ones(6), {})
    training = fitted(plots, np.array([50.0, 0, 0, 50, 0, 0]), "ratio", groups=3)
    assert not training.choices[BIOMASS].held_out.any()


def test_a_stand_is_the_sum_of_its_cells_and_not_a_prediction_from_its_own_metrics(tmp_path, job):
    plots = random_plots(np.random.default_rng(0))
    model = replace(fitted(plots, 0.4 * plots.metrics["h50"] ** 2, "stepwise").model, plot_ha=0.0625)
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(2.5, 100, 5), np.arange(2.5, 25, 5)))
    trees = trees_layer(tmp_path / "t.gpkg", job, x, y, height_m=np.where(x < 25, 25, 15), crown_d_m=4.0)
    options = StandOptions(stands_layer(tmp_path / "s.gpkg", job, [rectangle(0, 0, 100, 25)]))
    found = summarize_layer(trees, job, options, model=model).columns["agb_t_ha"]
    assert found == pytest.approx([0.4 * (25**2 + 3 * 15**2) / 4])


@pytest.mark.parametrize("method", ["stepwise", "combined", "height_density"])
def test_unlike_stands_are_flagged_and_nothing_is_negative(models, canopy, tmp_path, job, method):
    seedlings = FOREST.y < 75
    crowns = FOREST.layer(tmp_path / "t.gpkg", job, height_m=np.where(seedlings, 0.5, FOREST.height))
    options = StandOptions(stands_layer(tmp_path / "s.gpkg", job, HALVES))
    columns = summarize_layer(crowns, job, options, model=models[method], canopy=canopy).columns
    assert list(columns["flags"]) == ["outside training range", None]
    assert 0 <= columns["agb_lo"][0] <= columns["agb_t_ha"][0] < 5


def test_intervals_hold_the_truth_where_stands_share_an_error():
    rng, held, widths = np.random.default_rng(0), [], []
    cluster = np.arange(48) // 4
    neighbours = np.argwhere(np.triu(np.equal.outer(cluster, cluster), 1))
    stand = np.r_[0, np.ones(143, int)]
    for _ in range(400):
        plots = 200 + rng.normal(0, 20, 12)[cluster] + rng.normal(0, 30, 48)
        held_out = (plots.sum() - np.bincount(cluster, plots)[cluster]) / 44
        truth = 200 + rng.normal(0, 20, 2) + rng.normal(0, 30, 2) / np.sqrt([1, 143])
        _, low, high = Uncertainty.from_errors(plots, held_out, neighbours).intervals(
            np.full(144, plots.mean()), np.full(144, 0.07), stand, 2, 0.07
        )
        held.append((low <= truth) & (truth <= high))
        widths.append(high - low)
    assert np.mean(held, axis=0) == pytest.approx([0.9, 0.9], abs=0.05)
    plot_width, stand_width = np.mean(widths, axis=0)
    assert plot_width / 3 < stand_width < 0.7 * plot_width


@pytest.mark.parametrize("tile_size", [32, 1024])
def test_canopy_metrics_agree_with_numpy_at_any_tile_size(canopy, tile_size):
    job, bounds = Job(tile_size=tile_size), (WEST + 20, SOUTH + 30, WEST + 70, SOUTH + 90)
    stands = Stands(["a"], Shapes.boxes(np.array(bounds)), MetricCRS())
    metrics = chm_metrics(
        canopy.chm, stands.cells(raster_coverage(canopy.chm, job), np.inf, job), [bounds], job
    )
    heights = FOREST.heights()[60:120, 20:70]
    expected = [heights.mean(), np.mean(heights > 2), *np.percentile(heights[heights > 2], [25, 95])]
    assert [metrics[f"chm_{name}"][0] for name in ("mean", "cover", "p25", "p95")] == pytest.approx(
        expected, rel=0.015
    )


def test_a_model_on_points_needs_them_again(crowns, canopy, tmp_path, job):
    rows, cols = np.indices((150, 150)).reshape(2, -1)
    z = FOREST.heights().ravel()
    xyz, classes = (WEST + cols + 0.5, SOUTH + 149.5 - rows, z), np.where(z, 1, 2)
    bright = write_cloud(tmp_path / "c.las", *xyz, classification=classes, intensity=20 + cols % 7 + rows)
    dark = write_cloud(tmp_path / "d.las", *xyz, classification=classes)
    points, plots = CanopyData(survey=open_survey(bright, job)), FOREST.plots(tmp_path / "p.gpkg", job)
    model = train(crowns, plots, job, biomass_field="agb", method="area_based", canopy=points).model
    total = summarize_layer(crowns, job, model=model, canopy=points).columns["agb_t"]
    assert total == pytest.approx([FOREST.kg.sum() / 1000], rel=0.05)
    with pytest.raises(CrownwiseError, match=r"trained with the point cloud\. Give it as POINTS"):
        summarize_layer(crowns, job, model=model, canopy=canopy)
    with pytest.raises(CrownwiseError, match="trained with intensities"):
        summarize_layer(crowns, job, model=model, canopy=CanopyData(survey=open_survey(dark, job)))


def test_trees_from_a_photo_take_heights_from_the_chm(models, canopy, tmp_path, job):
    photo_trees = FOREST.layer(tmp_path / "t.gpkg", job, height_m=None)
    with pytest.raises(CrownwiseError, match="trained with tree heights"):
        summarize_layer(photo_trees, job, model=models["stepwise"])
    columns = summarize_layer(photo_trees, job, model=models["stepwise"], canopy=canopy).columns
    assert columns["h_mean_m"] == pytest.approx([FOREST.height.mean()], rel=0.07)


def test_the_group_of_each_tree_is_used_where_it_is_known(tmp_path, job):
    forest = Forest()
    broadleaf = np.sin(forest.x / 9) * np.cos(forest.y / 11) > 0
    forest.kg = forest.kg * np.where(broadleaf, 1.6, 1)
    crowns = forest.layer(tmp_path / "t.gpkg", job, group=np.where(broadleaf, "broadleaf", "conifer"))
    model = train(
        crowns, forest.plots(tmp_path / "p.gpkg", job), job, biomass_field="agb", method="power_law"
    ).model
    assert tree_biomass(crowns, model, StandOptions(), CanopyData(), job) == pytest.approx(
        forest.kg, rel=0.01
    )


@pytest.mark.parametrize(
    ("plots", "method", "message"),
    [
        ({"keep": slice(2)}, "auto", "Only 2 of the plots"),
        ({"keep": slice(4)}, "combined", "too few plots for the method combined: it needs at least 8"),
        ({}, "area_based", "Give CHM or POINTS"),
        ({"agb": np.linspace(9e4, 3e5, 36)}, "auto", "looks like kg rather than t/ha"),
        ({"agb": np.zeros(36)}, "auto", "is 0 on every plot"),
    ],
)
def test_training_refuses_with_the_cause(crowns, tmp_path, job, plots, method, message):
    with pytest.raises(CrownwiseError, match=message):
        train(crowns, FOREST.plots(tmp_path / "p.gpkg", job, **plots), job, method=method, **FIELDS)


def test_three_plots_will_do_and_doubtful_ones_are_named(crowns, tmp_path, job):
    shapes = [
        *FOREST.squares()[0][::12],
        rectangle(160, 0, 185, 25),
        rectangle(900, 0, 925, 25),
        rectangle(50, 50, 75, 75),
    ]
    values = {
        "plot": list("abcdef"),
        "agb": [1500, 1800, 2500, 0, 90, None],
        "stems_ha": [20, 30, 25, 0, 9, 9],
    }
    model = train(crowns, stands_layer(tmp_path / "p.gpkg", job, shapes, **values), job, **FIELDS).model
    assert list(model.quantities[BIOMASS].estimator.members) == ["ratio"]
    for words in (
        "empty of detected trees: d",
        "off the data: e",
        "no value in agb: f",
        "looks like kg",
        "a count per plot",
    ):
        assert words in job.feedback.text


def test_the_equation_in_a_detector_file_serves_as_a_model(crowns, tmp_path, job):
    _, masks = FOREST.squares()
    observed, heights = np.linspace(40, 90, 36), [FOREST.height[mask] for mask in masks]
    body = height_density_model(
        [0, 2, 0], heights, np.full(36, 0.0625), observed, observed + 5, np.arange(36)
    )
    detector = DetectorModel([DETECTORS["local_maxima"].method("chm")], 0.5, ())
    replace(detector, biomass=body).save(tmp_path / "detector.json")
    kg = tree_biomass(
        crowns, load_biomass_model(tmp_path / "detector.json"), StandOptions(), CanopyData(), job
    )
    assert kg == pytest.approx(FOREST.height**2)
    detector.save(tmp_path / "plain.json")
    with pytest.raises(CrownwiseError, match="trainbiomass"):
        load_biomass_model(tmp_path / "plain.json")


def test_the_saved_model_still_opens_and_predicts(crowns, job):
    model = load_biomass_model(Path(__file__).parents[1] / "fixtures/models/biomass_auto.json")
    totals = summarize_layer(crowns, job, StandOptions(grid_size=150), model=model).totals
    assert totals["agb_lo"] < FOREST.kg.sum() / 1000 / totals["data_ha"] < totals["agb_hi"]
    assert totals["trees_ha"] * totals["data_ha"] == pytest.approx(2400, rel=0.1)


def leaves(value, path=()):
    yield path
    if isinstance(value, (dict, list)):
        for key in value if isinstance(value, dict) else range(min(len(value), 2)):
            yield from leaves(value[key], (*path, key))


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(METHODS)),
    st.integers(1, 10**6),
    st.sampled_from([None, -1, 0, 1e29, "x", [], {}, True, [0.5]]),
)
def test_any_mutation_of_a_model_is_refused_or_gives_sound_numbers(models, folder, method, place, value):
    content = json.loads((folder / f"{method}.json").read_text(encoding="utf-8"))
    paths = list(leaves(content))[1:]
    *parents, last = paths[place % len(paths)]
    saved = content
    for key in parents:
        saved = saved[key]
    saved[last] = value
    plots = random_plots(np.random.default_rng(0), 3)
    plots = replace(plots, metrics={**dict.fromkeys(models[method].uses, np.ones(3)), **plots.metrics})
    try:
        values = (
            BiomassModel.from_dict(JsonField(content), "model").quantities[BIOMASS].estimator.predict(plots)
        )
    except CrownwiseError as error:
        assert "is damaged" in str(error)
    else:
        assert (np.isfinite(values) & (values >= 0)).all()
