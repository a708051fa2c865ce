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
from crownwise.core.training import contest
from crownwise.core.training.bench import Bench, Chips
from crownwise.core.training.options import Options, parse_settings
from crownwise.core.training.trainer import train_detector

QUICK = Options("local_maxima", members=2, folds=3, evaluations=15)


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
    monkeypatch.setattr(contest, "DETECTORS", {detector.name: detector for detector in declared})


@pytest.mark.parametrize("optimizer", ["nelder_mead", "genetic"])
def test_counts_alone_teach_a_detector_to_ignore_side_shoots(forest, job, optimizer):
    examples = forest.examples(job)
    untrained = Bench(examples, Chips(10), 2, job).outcomes(
        DETECTORS["local_maxima"].method("chm", {"window": 1.5})
    )
    assert sum(outcome.detected for outcome in untrained) > 1.2 * sum(forest.counts)
    scores = train_detector(examples, replace(QUICK, optimizer=optimizer), job).model.scores
    assert scores.count_rmse < 0.5 < 2 < scores.count_baseline_rmse
    assert "no better than guessing" not in job.feedback.text


def test_the_same_seed_gives_the_same_file_on_any_number_of_threads(forest, job, tmp_path):
    examples, files = forest.examples(job), []
    for threads, seed in ((1, 1), (3, 1), (1, 2)):
        options = replace(QUICK, method="adaptive_peaks", seed=seed, fixed={"working_cell": 0.5})
        train_detector(examples, options, Job(Log(), threads)).model.save(tmp_path / "model.json")
        files.append((tmp_path / "model.json").read_bytes())
    assert files[0] == files[1] != files[2]


def test_a_plots_own_count_has_no_say_in_its_held_out_detection(forest, job):
    examples = forest.examples(job)
    changed = [replace(examples[0], count=500.0), *examples[1:]]
    first, second = (
        next(o.detected for o in train_detector(each, QUICK, job).validation.outcomes if o.example is each[0])
        for each in (examples, changed)
    )
    assert first == second


def test_groups_are_held_out_whole(forest, job):
    examples = [replace(example, group=i % 2) for i, example in enumerate(forest.examples(job))]
    validation = train_detector(examples, QUICK, job).validation
    assert len({(o.example.group, fold) for o, fold in zip(validation.outcomes, validation.folds)}) == 2


def test_each_plot_is_read_once_for_the_search(forest, job, monkeypatch):
    examples, reads, scene = forest.examples(job, trees=True), [], TrainingPlot.scene
    monkeypatch.setattr(
        TrainingPlot, "scene", lambda e, cell, margin: reads.append(margin) or scene(e, cell, margin)
    )
    train_detector(examples, QUICK, job)
    assert np.count_nonzero(reads) == len(examples)


def test_training_scores_the_trees_that_mapping_gives(forest, job):
    examples = forest.examples(job, trees=True)
    method = DETECTORS["adaptive_peaks"].method("chm")
    (mapped,) = map_trees(examples[0].source, method, job, min_height=2)
    trees = Trees.from_tops(mapped.x, mapped.y, mapped.height)
    outcomes = Bench(examples, Chips(15), 2, job).outcomes(method)
    assert [outcome.tally for outcome in outcomes] == [e.reference.match(trees).counts for e in examples]


def test_counts_unrelated_to_the_image_get_a_plain_warning(forest, job):
    examples = [replace(example, count=5.0 + i % 2) for i, example in enumerate(forest.examples(job))]
    train_detector(examples, QUICK, job)
    assert "no better than guessing the mean count" in job.feedback.text


def test_counts_per_hectare_are_suspected(forest, job):
    train_detector([replace(e, count=e.count / e.hectares) for e in forest.examples(job)], QUICK, job)
    assert "not per hectare" in job.feedback.text


def test_tops_that_stand_in_for_hidden_stems_are_pointed_out(forest, job, monkeypatch):
    wide = DETECTORS["local_maxima"].method("chm", {"window": 5.0})
    monkeypatch.setattr("crownwise.core.training.advice.choose_method", lambda *_: (wide, 2.0))
    examples = forest.examples(job)
    train_detector(examples, QUICK, job)
    assert "inventing tops" not in job.feedback.text
    train_detector([replace(example, count=2 * example.count) for example in examples], QUICK, job)
    assert "inventing tops" in job.feedback.text
    assert "DENSITY_FIELD" in job.feedback.text


def test_auto_drops_weak_and_unsuited_methods_and_keeps_the_best(forest, job, monkeypatch):
    def refuse(method, study, job):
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
    training = train_detector(forest.examples(job, trees=True), Options(), job)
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
            "local_maxima", lambda m, study, job: seen.append(len(study.plots)) or FittedMethod(m), True
        ),
    )
    train_detector(forest.examples(job), QUICK, job)
    assert seen == [6, 6, 6, 9]


def test_cancelling_stops_the_search(forest, job):
    examples = forest.examples(job)
    job.feedback.cancelled = lambda: max(job.feedback.fractions[len(examples) :], default=0) > 0.1
    with pytest.raises(CancelledError):
        train_detector(examples, replace(QUICK, evaluations=100_000), job)


def test_fixed_settings_are_read_from_text():
    assert parse_settings(" Window = 2,5; index=ndvi;") == {"window": 2.5, "index": "ndvi"}
    with pytest.raises(CrownwiseError, match="cannot read 'window'"):
        parse_settings("window")
