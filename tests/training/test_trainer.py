from dataclasses import replace

import numpy as np
import pytest
from support import Log

from crownwise.core.data.trees import Trees
from crownwise.core.detectors.local_maxima.method import LocalMaxima
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.method import FittedMethod
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.detectors.training_plots import TrainingPlot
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


def test_a_plots_own_count_has_no_say_in_its_held_out_detection(forest, job):
    plots = forest.training_plots(job)
    changed = [replace(plots[0], count=500.0), *plots[1:]]
    first, second = (
        next(o.detected for o in train_detector(each, QUICK, job).held_out.results if o.plot is each[0])
        for each in (plots, changed)
    )
    assert first == second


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


def test_training_scores_the_trees_that_mapping_gives(forest, job):
    plots = forest.training_plots(job, trees=True)
    method = DETECTORS["adaptive_peaks"].method("chm")
    (mapped,) = map_trees(plots[0].source, method, job, min_height=2)
    trees = Trees.from_tops(mapped.x, mapped.y, mapped.height)
    results = PlotEvaluator(plots, SceneCache(15), 2, job).evaluate(method)
    assert [result.matched for result in results] == [e.reference.match(trees).counts for e in plots]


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


def test_a_method_that_fits_before_the_search_never_sees_its_held_out_fold(forest, job, monkeypatch):
    seen = []
    declare(
        monkeypatch,
        stand_in(
            "local_maxima",
            lambda m, training_set, job: seen.append(len(training_set.plots)) or FittedMethod(m),
            True,
        ),
    )
    train_detector(forest.training_plots(job), QUICK, job)
    assert seen == [6, 6, 6, 9]


def test_cancelling_stops_the_search(forest, job):
    plots = forest.training_plots(job)
    job.feedback.cancelled = lambda: max(job.feedback.fractions[len(plots) :], default=0) > 0.1
    with pytest.raises(CancelledError):
        train_detector(plots, replace(QUICK, evaluations=100_000), job)


def test_fixed_settings_are_read_from_text():
    assert parse_settings(" Window = 2,5; index=ndvi;") == {"window": 2.5, "index": "ndvi"}
    with pytest.raises(CrownwiseError, match="cannot read 'window'"):
        parse_settings("window")
