"""The learned detector, from training to mapping."""

import json
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulation_support import canopy_heights, photo_bands
from support import Log, as_saved, read_layer, scene_of, write_raster

from crownwise.core.accuracy.matching import match
from crownwise.core.accuracy.rules import Rule
from crownwise.core.accuracy.scoring import ReferencePlot
from crownwise.core.data.trees import Trees
from crownwise.core.detectors.learned import learners
from crownwise.core.detectors.learned.fitting import best_threshold, calibrate, threshold_counts
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.model import load_detector
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.detectors.training_plots import TrainingPlot, TrainingSet
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.ml.metrics import ConfusionCounts
from crownwise.core.runtime.errors import CancelledError, CrownwiseError
from crownwise.core.runtime.job import Job
from crownwise.core.runtime.json_fields import JsonField
from crownwise.core.simulation.growing import simulate_stand
from crownwise.core.training.options import TrainingOptions
from crownwise.core.training.trainer import train_detector

CELL = 0.4
LEARNED = DETECTORS["learned"]
# One network, fitted to the crowns of a simulated stand in red, green and blue.
FIXTURE = Path(__file__).parents[1] / "fixtures/models/detector_learned.json"
RGB = ("red", "green", "blue")


@pytest.fixture(scope="module")
def stand():
    return simulate_stand("touching", size=80, seed=5)


@pytest.fixture(scope="module")
def bands(stand):
    return {colour: band for colour, band in photo_bands(stand, cell=CELL).items() if colour in RGB}


@pytest.fixture(scope="module")
def photo(tmp_path_factory, bands):
    path = tmp_path_factory.mktemp("learned") / "photo.tif"
    return write_raster(path, np.array(list(bands.values())), CELL, names=RGB)


@pytest.fixture(scope="module")
def index(tmp_path_factory, bands):
    """On an index, unlike on a photo, the method learns from nothing."""
    greenness = (bands["green"] - bands["red"]) / (bands["green"] + bands["red"])
    return write_raster(tmp_path_factory.mktemp("learned") / "index.tif", 0.5 + greenness, CELL)


@pytest.fixture(scope="module")
def chm(tmp_path_factory, stand):
    return write_raster(tmp_path_factory.mktemp("learned") / "chm.tif", canopy_heights(stand, CELL), CELL)


def source_of(path, chm=None):
    return Source(
        open_raster(path, "photo" if path.stem == "index" else "auto", Job()),
        chm and open_raster(chm, "chm", Job()),
    )


def true_trees(stand, boxes):
    radius = stand.crown_d_m[:, None] / 2 * [-1, -1, 1, 1]
    around = np.column_stack([stand.x, stand.y] * 2) + radius
    return Trees.from_tops(stand.x, stand.y, boxes=around if boxes else None)


def strips(source, trees, rule, count=2):
    """Plots from west to east, each a group of its own."""
    west, south, east, north = source.grid.bounds
    edges, plots = np.linspace(west, east, count + 1), []
    for group, (left, right) in enumerate(zip(edges, edges[1:])):
        outline = Shapes.boxes(np.array([[left, south, right, north]]))
        own = trees.take(outline.contains(0, trees.x, trees.y))
        plots.append(
            TrainingPlot(str(group), source, outline, len(own), ReferencePlot(outline, own, rule), group)
        )
    return TrainingSet(plots)


def trained(training_set, job, folds, **fixed):
    options = TrainingOptions(method="learned", folds=folds, fixed={"steps": 1, **fixed})
    return train_detector(training_set.plots, options, job).model


def fitted(training_set, job, steps):
    return LEARNED.method(training_set.source.kind, {"steps": steps}).fit(training_set, job)


def mapped_f1(training_set, fit):
    found = mapped(training_set.source, fit.method, Job())
    tops = Trees.from_tops(found.x, found.y, boxes=found.outlines.bounds())
    return ConfusionCounts.total(plot.reference.match(tops).counts for plot in training_set.plots).f1


def mapped(source, method, job):
    return Trees.join(list(map_trees(source, method, job)))


def test_it_learns_centres_and_sizes_from_boxes_on_an_index(job, stand, index):
    training_set = strips(source_of(index), true_trees(stand, True), Rule("box_iou"))
    fit = fitted(training_set, job, 200)
    assert mapped_f1(training_set, fit) > 0.8
    found, truth = mapped(training_set.source, fit.method, job), true_trees(stand, True)
    i, j = match(Trees.from_tops(found.x, found.y), truth, Rule("distance", max_distance=1.5))
    assert np.corrcoef(found.crown_diameter[i], truth.crown_diameter[j])[0, 1] > 0.4
    assert np.median(found.crown_diameter[i] / truth.crown_diameter[j]) == pytest.approx(1, abs=0.15)


def test_it_learns_from_points_on_heights(job, stand, chm):
    training_set = strips(source_of(chm), true_trees(stand, False), Rule("distance", max_distance=1.5))
    fit = fitted(training_set, job, 100)
    assert mapped_f1(training_set, fit) > 0.85
    assert np.median(mapped(training_set.source, fit.method, job).height) == pytest.approx(
        np.median(stand.height_m), abs=2
    )


@pytest.mark.parametrize("raster", ["photo", "index"])
def test_the_model_depends_on_the_seed_and_not_on_the_threads(request, stand, raster, chm):
    training_set = strips(
        source_of(request.getfixturevalue(raster), chm),
        true_trees(stand, False),
        Rule("distance", max_distance=2),
    )
    one, two = (as_saved(fitted(training_set, Job(threads=n), 3).method.to_dict()) for n in (1, 2))
    other = as_saved(fitted(TrainingSet(training_set.plots, seed=2), Job(), 3).method.to_dict())
    assert one.value == two.value != other.value
    assert as_saved(LEARNED.load_method().from_dict(one).to_dict()).value == one.value


def test_a_model_with_heights_warns_where_they_are_lacking(tmp_path, job, stand, index, chm):
    training_set = strips(source_of(index, chm), true_trees(stand, False), Rule("distance", max_distance=2))
    partial = write_raster(tmp_path / "part.tif", canopy_heights(stand, CELL)[:100], CELL)
    fitted(training_set, Job(), 1).method.adapted(source_of(index, partial), job)
    assert "has no heights for about" in job.feedback.text


def test_cancelling_stops_every_network(stand, photo):
    class Impatient(Log):
        def cancelled(self):
            return "Tuning" in self.text

    training_set = strips(source_of(photo), true_trees(stand, True), Rule("box_iou"))
    with pytest.raises(CancelledError):
        fitted(training_set, Job(Impatient()), 100_000)
    for thread in threading.enumerate():
        if thread.name.startswith("crownwise"):
            thread.join(60)
            assert not thread.is_alive()


def test_too_few_trees_are_refused(job, stand, photo):
    with pytest.raises(CrownwiseError, match="cannot learn from 5 trees"):
        fitted(strips(source_of(photo), true_trees(stand, True).take(np.arange(5)), Rule("box_iou")), job, 1)


def test_a_single_plot_is_enough_to_fit(job, stand, chm):
    training_set = strips(source_of(chm), true_trees(stand, False), Rule("distance", max_distance=1.5))
    one_plot = replace(training_set, plots=training_set.plots[:1])
    assert mapped_f1(training_set, fitted(one_plot, job, 100)) > 0.8


def test_each_fold_is_fitted_without_its_plots_and_the_model_to_all(monkeypatch, job, stand, chm):
    read, seen = learners.read_scenes, []

    def spy(plots, *arguments):
        seen.append({plot.name for plot in plots})
        return read(plots, *arguments)

    monkeypatch.setattr(learners, "read_scenes", spy)
    model = trained(strips(source_of(chm), true_trees(stand, True), Rule("box_iou"), 6), job, folds=3)
    *folds, final = seen
    assert len(folds) == model.training["folds"] == 3
    assert sorted(name for fold in folds for name in final - fold) == sorted(final) == list("012345")


def test_a_model_of_twenty_folds_keeps_its_settings_and_opens(tmp_path, job, stand, chm):
    fixed = {"working_cell": 0.9, "min_probability": 0.0, "min_height": 3.5, "steps": 2}
    training_set = strips(source_of(chm), true_trees(stand, True), Rule("box_iou"), 20)
    trained(training_set, job, folds=20, **fixed).save(tmp_path / "model.json")
    model = load_detector(tmp_path / "model.json")
    assert model.members[0].settings.to_dict() == fixed
    assert (model.training["folds"], model.min_height) == (20, 3.5)
    assert "for 2 steps each" in job.feedback.text
    assert "in cells of 0.9 m" in job.feedback.text


def test_calibration_recovers_the_probability_of_being_right():
    rng = np.random.default_rng(0)
    x, y = 10.0 * np.indices((50, 50)).reshape(2, -1)
    peak = rng.uniform(0.02, 0.9, len(x))
    probability = 1 / (1 + (0.3 / peak) ** 3)
    found, real = Trees.from_tops(x, y), rng.random(len(x)) < probability
    plot = ReferencePlot(
        Shapes.boxes(np.array([[-5.0, -5, 500, 500]])), found.take(real), Rule("distance", max_distance=1)
    )
    counts = threshold_counts(plot, found, peak)
    np.testing.assert_allclose(calibrate(counts).probability(np.log(peak)), probability, atol=0.05)
    assert best_threshold(counts) == pytest.approx(0.28, abs=0.07)


def test_tiles_change_nothing(job, photo):
    source = source_of(photo)
    method = load_detector(FIXTURE).method_for(source, job)
    whole, tiled = (mapped(source, method, Job(tile_size=size)) for size in (1024, 53))
    for column in ("x", "y", "crown_m2", "score"):
        np.testing.assert_array_equal(tiled[column], whole[column])


def test_a_saved_model_maps_another_stand_at_any_threshold(run, tmp_path, stand, photo):
    usual, strict = (
        read_layer(
            run("detecttrees", INPUT=photo, MODEL=FIXTURE, OUTPUT=tmp_path / f"{name}.gpkg", **given)[
                "OUTPUT"
            ]
        )
        for name, given in (("usual", {}), ("strict", {"THRESHOLD": 0.97}))
    )
    hits, _ = match(
        Trees.from_tops(usual["x"], usual["y"]), true_trees(stand, False), Rule("distance", max_distance=1.5)
    )
    assert 2 * len(hits) / (len(stand) + len(usual["x"])) > 0.9
    assert all(crown.IsValid() for crown in usual["geometry"])
    assert 0 < len(strict["x"]) < len(usual["x"])
    np.testing.assert_array_equal(strict["score"], usual["score"][usual["score"] >= 0.97])


def test_input_that_does_not_suit_the_model_is_refused_or_named(tmp_path, job, bands):
    def check(name, names, cell, gain):
        path = write_raster(tmp_path / name, gain * np.array(list(bands.values())), cell, names=names)
        load_detector(FIXTURE).method_for(source_of(path), job)

    with pytest.raises(CrownwiseError, match="expects the bands red, green, blue"):
        check("infrared.tif", ("nir", "red", "green"), CELL, 1)
    with pytest.raises(CrownwiseError, match="too coarse"):
        check("coarse.tif", RGB, 5.0, 1)
    job.warnings.clear()
    check("dark.tif", RGB, CELL, 0.1)
    assert len(job.warnings) == 1


@settings(max_examples=30)
@given(st.randoms(use_true_random=True), st.sampled_from([None, -1, 0, 2.5, 999, 1e308, "red", True, [], {}]))
def test_a_mutated_model_is_refused_or_runs(bands, random, value):
    content = json.loads(FIXTURE.read_text())
    holder, key = content, "learned"
    while (
        isinstance(inner := holder[key], (dict, list))
        and inner
        and (holder is content or random.random() < 0.8)
    ):
        holder, key = inner, random.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
    holder[key] = value
    scene = scene_of(CELL, bands={colour: band[:50, :45] for colour, band in bands.items()})
    try:
        method = LEARNED.method("photo", {}, LEARNED.load_method().from_dict(JsonField(content["learned"])))
        score = method.detect(method.prepare(scene)).score
        sound = np.all((score >= 0) & (score <= 1))
    except CrownwiseError as error:
        sound = "is damaged" in str(error) or "expects the bands" in str(error)
    assert sound
