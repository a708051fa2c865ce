from dataclasses import replace

import numpy as np
import pytest
from support import Log, write_raster

from crownwise.core.accuracy.rules import Rule
from crownwise.core.accuracy.scoring import ReferencePlot
from crownwise.core.data.trees import Trees
from crownwise.core.detectors.local_maxima.method import LocalMaxima
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.method import FittedMethod
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.detectors.training_plots import TrainingPlot
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.runtime.errors import CancelledError, CrownwiseError
from crownwise.core.runtime.job import Job
from crownwise.core.training import selection
from crownwise.core.training.evaluator import PlotEvaluator, SceneCache
from crownwise.core.training.options import TrainingOptions, parse_settings
from crownwise.core.training.trainer import train_detector

QUICK = TrainingOptions("local_maxima", members=2, folds=3, evaluations=15)


def stand_in(name, fit, searched=False, **declared):
    """A detector like local maxima, with a `fit` of its own."""

    class StandIn(LocalMaxima):
        def fit(self, training_set, job):
            return fit(self, training_set, job)

        def needs_search(self, training_set):
            return searched

    return replace(DETECTORS["local_maxima"], name=name, load_method=lambda: StandIn, **declared)


def with_window(window, calls):
    """A `fit` that sets the window. One of 5 m finds just the true trees."""

    def fit(method, training_set, job):
        calls.append((method.detector.name, training_set.purpose))
        return FittedMethod(method.with_params(window=window))

    return fit


def declare(monkeypatch, *declared):
    monkeypatch.setattr(selection, "DETECTORS", {detector.name: detector for detector in declared})


@pytest.mark.parametrize("optimizer", ["nelder_mead", "genetic"])
def test_counts_alone_teach_a_detector_to_ignore_side_shoots(forest, job, optimizer):
    plots = forest.training_plots(job)
    untrained = PlotEvaluator(plots, SceneCache(10), 2, job).evaluate(
        DETECTORS["local_maxima"].method("chm", {"window": 1.5})
    )
    assert sum(result.detected for result in untrained) > 1.2 * sum(forest.counts)
    scores = train_detector(plots, replace(QUICK, optimizer=optimizer), job).model.scores
    assert scores.count_rmse < 0.5 < 2 < scores.count_baseline_rmse
    assert "no better than guessing" not in job.feedback.text


def test_the_same_seed_gives_the_same_file_on_any_number_of_threads(forest, job, tmp_path):
    plots, files = forest.training_plots(job), []
    for threads, seed in ((1, 1), (3, 1), (1, 2)):
        options = replace(QUICK, method="adaptive_peaks", seed=seed, fixed={"working_cell": 0.5})
        train_detector(plots, options, Job(Log(), threads)).model.save(tmp_path / "model.json")
        files.append((tmp_path / "model.json").read_bytes())
    assert files[0] == files[1] != files[2]


def held_out_trees(plots, options, job):
    """For each plot by name: its fold, the tops found there while it was held out, and any biomass."""
    held_out = train_detector(plots, options, job).held_out
    biomass = held_out.biomass or [None] * len(plots)
    return {
        result.plot.name: (fold, trees.x.tolist(), trees.y.tolist(), t_ha)
        for result, fold, trees, t_ha in zip(held_out.results, held_out.folds, held_out.trees, biomass)
    }


def falsified(plot):
    """The plot with other field data, so far off that it sways any model that sees it."""
    if not plot.reference:
        return replace(plot, count=500.0, biomass=10 * plot.biomass)
    west, south, east, north = plot.outline.bounds()[0]
    x, y = np.meshgrid(np.arange(west + 1, east, 1.5), np.arange(south + 1, north, 1.5))
    return replace(plot, reference=replace(plot.reference, trees=Trees.from_tops(x.ravel(), y.ravel())))


@pytest.mark.parametrize(
    ("method", "reference"),
    [
        ("adaptive_peaks", {}),
        ("local_maxima", {"biomass": "t_ha"}),
        ("local_maxima", {"trees": True}),
    ],
    ids=["counts", "biomass", "trees"],
)
def test_the_field_data_of_a_fold_have_no_effect_on_what_is_found_in_it(forest, job, method, reference):
    plots, options = forest.training_plots(job, **reference), replace(QUICK, method=method, members=1)
    before = held_out_trees(plots, options, job)
    first_fold = {name for name, (fold, *_) in before.items() if fold == 0}
    after = held_out_trees([falsified(p) if p.name in first_fold else p for p in plots], options, job)
    changed = {name for name in before if before[name] != after[name]}
    assert changed, "the other folds learn from the false data, so the test could tell"
    assert not changed & first_fold


def test_every_method_is_fitted_on_the_same_folds_and_then_on_all_plots(forest, job, monkeypatch):
    seen = {"one": [], "other": []}

    def fit(method, training_set, job):
        seen[method.detector.name].append((training_set.purpose, {plot.name for plot in training_set.plots}))
        return FittedMethod(method.with_params(window=5.0))

    declare(monkeypatch, stand_in("one", fit, searched=True), stand_in("other", fit))
    trained = train_detector(
        forest.training_plots(job, trees=True), replace(QUICK, method="auto"), job.local(1)
    )
    names, held_out = np.array([result.plot.name for result in trained.held_out.results]), trained.held_out
    folds = [("validation", set(names[held_out.folds != fold])) for fold in range(3)]
    assert seen.pop(trained.model.detector.name) == [*folds, ("final", set(names))]
    assert list(seen.values()) == [folds]


def test_the_model_states_the_folds_that_were_used(forest, job):
    plots = [replace(plot, group=i % 2) for i, plot in enumerate(forest.training_plots(job))]
    assert train_detector(plots, QUICK, job).model.training["folds"] == 2
    assert "FOLDS is 3, but the plots or their groups make only 2 folds" in job.feedback.text


def test_a_method_is_told_of_a_setting_that_is_fixed_at_its_default(forest, job, monkeypatch):
    told = set()
    declare(
        monkeypatch, stand_in("local_maxima", lambda m, given, job: told.add(given.fixed) or FittedMethod(m))
    )
    train_detector(forest.training_plots(job, trees=True), replace(QUICK, fixed={"window": 1.5}), job)
    assert told == {frozenset({"window"})}


ALL_FIXED = {"window": 5.0, "smoothing": 0.25, "window_growth": 0.0}


@pytest.mark.parametrize(
    ("changes", "unused"),
    [
        ({"fixed": ALL_FIXED, "optimizer": "genetic"}, "OPTIMIZER, MEMBERS, EVALUATIONS"),
        ({"members": 1, "combination": "error_all"}, "COMBINE"),
        ({"biomass_weight": 0.1}, "BIOMASS_WEIGHT"),
        ({"fixed": {"min_likeness": 0.5}}, "MIN_LIKENESS"),
        ({"fixed": {"working_cell": 0.25}}, "a working_cell of 0.25 m"),
        ({"fixed": {"working_cell": 1.0}, "optimizer": "genetic", "combination": "error_all"}, None),
    ],
)
def test_an_option_is_obeyed_or_named_in_the_log(forest, job, changes, unused):
    train_detector(forest.training_plots(job), replace(QUICK, **changes), job)
    warnings = [text for text in job.warnings if "no use for" in text]
    assert [f"no use for {unused}" in text for text in warnings] == ([True] if unused else [])


@pytest.mark.parametrize(("members", "warned"), [(TrainingOptions.members, False), (2, True)])
def test_a_method_without_a_search_has_no_use_for_its_options(forest, job, monkeypatch, members, warned):
    declare(monkeypatch, stand_in("strong", with_window(5.0, [])))
    train_detector(forest.training_plots(job, trees=True), TrainingOptions(members=members), job)
    assert ("no use for MEMBERS" in job.feedback.text) == warned


def test_auto_compares_methods_with_the_given_weight_of_biomass(forest, job, monkeypatch):
    declare(monkeypatch, DETECTORS["local_maxima"])
    plots = [replace(p, biomass=10.0 + 9 * (i % 3)) for i, p in enumerate(forest.training_plots(job))]
    trained = train_detector(plots, replace(QUICK, method="auto", biomass_weight=0.0), job)
    assert trained.method_scores[0].validated == pytest.approx(trained.model.scores.count_rmse, abs=1e-4)


def test_the_lowest_tree_may_be_given_among_the_settings(forest, job):
    trained = train_detector(forest.training_plots(job), replace(QUICK, fixed={"min_height": 15}), job)
    assert trained.model.min_height == trained.model.members[0].settings.min_height == 15


def test_groups_are_held_out_whole(forest, job):
    plots = [replace(plot, group=i % 2) for i, plot in enumerate(forest.training_plots(job))]
    held_out = train_detector(plots, QUICK, job).held_out
    assert len({(o.plot.group, fold) for o, fold in zip(held_out.results, held_out.folds)}) == 2


def test_each_plot_is_read_once_for_the_search(forest, job, monkeypatch):
    plots, reads, scene = forest.training_plots(job, trees=True), [], TrainingPlot.scene
    monkeypatch.setattr(
        TrainingPlot, "scene", lambda e, cell, margin: reads.append(margin) or scene(e, cell, margin)
    )
    train_detector(plots, QUICK, job)
    assert np.count_nonzero(reads) == len(plots)


@pytest.mark.parametrize(
    ("name", "kind", "settings"),
    [
        ("local_maxima", "chm", {}),
        ("adaptive_peaks", "chm", {"crowns": "circles"}),
        ("stochastic_selection", "chm", {"crown_base": 0.9}),
        ("local_maxima", "photo", {}),
        ("regeneration", "photo", {"max_diameter": 8.0, "threshold": 0.2}),
    ],
)
def test_training_scores_the_trees_that_mapping_gives(forest, job, tmp_path, name, kind, settings):
    # The data end on the slopes of some crowns, and the heights lie beside the photo's crowns.
    heights = np.roll(forest.heights, 3, axis=1)
    heights[:, 52:60] = np.nan
    chm = open_raster(write_raster(tmp_path / "cut.tif", heights), "chm", job)
    source = Source(chm) if kind == "chm" else Source(open_raster(forest.photo, "photo", job), chm)
    method = DETECTORS[name].method(kind, settings).adapted(source, job)
    whole = Shapes.boxes(np.array([source.grid.bounds]))
    plot = TrainingPlot(
        "all", source, whole, 0, ReferencePlot(whole, Trees.from_tops([], []), Rule("box_iou"))
    )

    ((scored, _),) = PlotEvaluator([plot], SceneCache(), 13, job).detect(method)
    scored = scored.take(scored.reading_order(source.grid))
    mapped = Trees.join(list(map_trees(source, method, job, min_height=13)))
    assert 10 < len(mapped) == len(scored)
    assert np.array_equal(scored.height, mapped.height, equal_nan=True)
    assert np.column_stack([scored.x, scored.y, scored.boxes]) == pytest.approx(
        np.column_stack([mapped.x, mapped.y, mapped.boxes]), abs=1e-6, rel=0
    )


def test_counts_unrelated_to_the_image_get_a_plain_warning(forest, job):
    plots = [replace(plot, count=5.0 + i % 2) for i, plot in enumerate(forest.training_plots(job))]
    train_detector(plots, QUICK, job)
    assert "no better than guessing the mean count" in job.feedback.text


def test_counts_per_hectare_are_suspected(forest, job):
    train_detector([replace(e, count=e.count / e.hectares) for e in forest.training_plots(job)], QUICK, job)
    assert "not per hectare" in job.feedback.text


def test_tops_that_stand_in_for_hidden_stems_are_pointed_out(forest, job, monkeypatch):
    wide = DETECTORS["local_maxima"].method("chm", {"window": 5.0})
    monkeypatch.setattr("crownwise.core.training.advice.choose_method", lambda *_: (wide, 2.0))
    plots = forest.training_plots(job)
    train_detector(plots, QUICK, job)
    assert "inventing tops" not in job.feedback.text
    train_detector([replace(plot, count=2 * plot.count) for plot in plots], QUICK, job)
    assert "inventing tops" in job.feedback.text
    assert "DENSITY_FIELD" in job.feedback.text


def test_auto_drops_weak_and_unsuited_methods_and_keeps_the_best(forest, job, monkeypatch):
    def refuse(method, training_set, job):
        raise CrownwiseError("The cells are too coarse.")

    calls = []
    declare(
        monkeypatch,
        stand_in("weak", with_window(40.0, calls)),
        stand_in("strong", with_window(5.0, calls), min_trees=100),
        stand_in("unsuited", refuse),
        stand_in("hungry", with_window(5.0, calls), min_trees=1000),
        stand_in("for_photos", with_window(5.0, calls), kinds=("photo",)),
    )
    training = train_detector(forest.training_plots(job, trees=True), TrainingOptions(), job)
    assert calls == [
        ("weak", "trial"),
        ("strong", "trial"),
        *[("strong", "validation")] * 5,
        ("strong", "final"),
    ]
    assert (training.model.detector.name, training.model.scores.f1) == ("strong", 1)
    assert "Passing over unsuited. The cells are too coarse." in job.feedback.text
    assert "too few trees for the method strong" in job.feedback.text


def test_cancelling_stops_the_search(forest, job):
    plots = forest.training_plots(job)
    job.feedback.cancelled = lambda: max(job.feedback.fractions[len(plots) :], default=0) > 0.1
    with pytest.raises(CancelledError):
        train_detector(plots, replace(QUICK, evaluations=100_000), job)


def test_fixed_settings_are_read_from_text():
    assert parse_settings(" Window = 2,5; index=ndvi;") == {"window": 2.5, "index": "ndvi"}
    with pytest.raises(CrownwiseError, match="cannot read 'window'"):
        parse_settings("window")
