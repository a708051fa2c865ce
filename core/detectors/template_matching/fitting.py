"""Trains template matching on reference trees: the radii, the band, the classifier and its threshold."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import cKDTree

from ...accuracy.scoring import ReferencePlot
from ...crowns.measuring import to_trees
from ...geometry.grid import Grid
from ...geometry.planar import paired_box_iou
from ...imagery.indices import possible_indices
from ...ml.metrics import ConfusionCounts
from ...ml.validation import cross_validate
from ...runtime.job import Job
from ...tiling.tiles import run_side_by_side, run_tasks
from ..method import FittedMethod
from ..training_plots import TrainingPlot, TrainingSet
from .classify.candidate_classifier import (
    MIN_SAMPLES_PER_CLASS,
    CandidateClassifier,
    LabelledCandidates,
    Prefilter,
    Probabilities,
)
from .correlate.candidates import CandidateCrowns
from .correlate.features import feature_names
from .method import SceneCandidates, TemplateMatching

# Labels rise from wrong to right between these IoUs with a drawn crown,
_IOU_RAMP = (0.2, 0.5)
# or fall between these distances from a stem or a top, as shares of the distance at which trees pair.
_DISTANCE_RAMP = (0.17, 0.42)
_NEAREST_TREES = 6
# Candidates in one square this wide count as views of the same tree.
_GROUP_METRES = 12.0
_CELLS_PER_RADIUS = 3.6
# Derived labels are noisier than a person's, and far more plentiful.
_NEIGHBOURS = 40
_BANDS = ("nir", "green", "nir_minus_red", "excess_green")
# Another band must beat the usual one by this much F1.
_MIN_BAND_GAIN = 0.02
_BAND_CELLS = 600_000
# Into how many folds the plots are split to tune the threshold, and on about how many cells that is scored.
_FINAL_TUNING, _QUICK_TUNING = (5, 4_000_000), (2, 600_000)
_THRESHOLDS = (0.12, 0.16, 0.2, 0.24, 0.28, 0.33, 0.4, 0.5)
_PREFILTER_SHARES = (0.5, 0.8)

# All folds of a training start from one method, and its cache goes when it does.
_caches: WeakKeyDictionary[TemplateMatching, CandidateCache] = WeakKeyDictionary()


class PlotCandidates(NamedTuple):
    """All candidates in and around a plot, and those within it with their labels."""

    reference: ReferencePlot
    prepared: SceneCandidates
    labelled: LabelledCandidates


class CandidateCache:
    """Keeps each plot's latest candidates, for the folds that choose the same radii. Threads may share it.

    They depend on that plot and the settings alone, so nothing passes from one fold to another.
    """

    def __init__(self) -> None:
        self._latest: dict[TrainingPlot, tuple[object, PlotCandidates]] = {}
        self._locks: dict[TrainingPlot, threading.Lock] = {}

    def candidates(
        self, method: TemplateMatching, plots: Sequence[TrainingPlot], job: Job
    ) -> list[PlotCandidates]:
        return list(run_tasks(partial(self._of_plot, method), plots, job))

    def _of_plot(self, method: TemplateMatching, plot: TrainingPlot) -> PlotCandidates:
        cell, settings = method.cell_for(plot.source.grid.cell), method.settings.to_dict()
        key = cell, [settings[name] for name in method.prepared_by]
        with self._locks.setdefault(plot, threading.Lock()):
            if plot not in self._latest or self._latest[plot][0] != key:
                self._latest[plot] = key, _find_and_label(method, plot, cell)
            return self._latest[plot][1]


def _find_and_label(method: TemplateMatching, plot: TrainingPlot, cell: float) -> PlotCandidates:
    prepared = method.prepare(plot.scene(cell, 2 * method.padding(cell) * cell))
    scene, reference = prepared.scene, cast(ReferencePlot, plot.reference)
    x, y = scene.grid.centre(prepared.candidates.rows, prepared.candidates.cols)
    inside = reference.outline.contains(0, x, y)
    candidates = prepared.candidates.take(inside)
    features = feature_names(scene.bands, scene.heights is not None)
    groups = (np.floor(y / _GROUP_METRES) * 2**24 + np.floor(x / _GROUP_METRES))[inside].astype(np.int64)
    labels = _labels(candidates, scene.grid, reference)
    labelled = LabelledCandidates(features, candidates.table(features), labels, groups)
    # The rasters are not read again, and all plots are in memory at once.
    bare = replace(scene, bands={}, heights=None)
    return PlotCandidates(reference, prepared._replace(scene=bare), labelled)


def _labels(candidates: CandidateCrowns, grid: Grid, reference: ReferencePlot) -> np.ndarray:
    trees = reference.trees.take(reference.scored)
    if not len(trees) or not len(candidates):
        return np.zeros(len(candidates))
    boxes, nearest = candidates.boxes(grid), list(range(1, min(_NEAREST_TREES, len(trees)) + 1))
    if trees.has_crowns:
        _, which = cKDTree(_box_centres(trees.boxes)).query(_box_centres(boxes), nearest)
        iou = np.max([paired_box_iou(boxes, trees.boxes[nth]) for nth in which.T], axis=0)
        return np.interp(iou, _IOU_RAMP, [0, 1])
    apexes = np.column_stack(grid.centre(candidates.rows, candidates.cols))
    distance, _ = cKDTree(np.column_stack([trees.x, trees.y])).query(apexes, nearest)
    # A strict rule still leaves a cell or two, since the peak of a match is no surer than that.
    ramp = np.maximum(np.array(_DISTANCE_RAMP) * reference.rule.distance, np.array([1, 3]) * grid.cell)
    # Points give no size, but a crown that holds several of them is too large.
    held = (distance < candidates.radius[:, None]).sum(axis=1)
    return np.interp(distance[:, 0], ramp, [1, 0]) / np.maximum(held, 1)


def _box_centres(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, :2] + boxes[:, 2:]) / 2


def fit_to_trees(method: TemplateMatching, training_set: TrainingSet, job: Job) -> FittedMethod:
    """Learns from these plots alone, and keeps the settings that the user fixed.

    To save time, only the final fit compares bands, and the others tune their threshold more roughly.
    """
    job, fixed, cache = job.local(), training_set.fixed, _caches.setdefault(method, CandidateCache())
    settings = {"seed": training_set.seed, "neighbours": _NEIGHBOURS, **_scale(training_set.plots)}
    method = method.with_params(**{name: settings[name] for name in settings.keys() - fixed})
    method = method.adapted(training_set.source, job.part(0, 0.05))
    if "band" not in fixed and training_set.purpose == "final":
        method = _with_best_band(method, training_set, cache, job.part(0.05, 0.2))
    plots = cache.candidates(method, training_set.plots, job.part(0.2, 0.45))
    classifier = CandidateClassifier.fit(_joined(plots), method.settings, job.check)
    method = _with_best_threshold(method, classifier, training_set, plots, job.part(0.5, 1))
    return FittedMethod(method.with_params(classifier), _notes(method, classifier))


def _scale(plots: Sequence[TrainingPlot]) -> dict[str, Any]:
    """The radii and the cell size that suit the reference crowns, if their sizes are known."""
    radii = np.concatenate([plot.trees.crown_diameter for plot in plots]) / 2
    radii = radii[radii > 0]
    if len(radii) < MIN_SAMPLES_PER_CLASS:
        return {}
    small, middle, large = np.percentile(radii, [5, 50, 99]).clip(0.05, 20)
    cell = float(f"{middle / _CELLS_PER_RADIUS:.2g}")
    # A little over the minimum that the cells allow, so that the user is not warned of a choice that is ours.
    smallest, largest = max(small, 1.7 * max(cell, plots[0].source.grid.cell)), 1.25 * large
    return {
        "working_cell": cell,
        "min_radius": round(float(min(smallest, largest)), 2),
        "max_radius": round(float(largest), 2),
    }


def _with_best_band(
    method: TemplateMatching, training_set: TrainingSet, cache: CandidateCache, job: Job
) -> TemplateMatching:
    usual, possible = method.settings.band, possible_indices(training_set.source.raster.bands)
    others = [band for band in _BANDS if band in possible and band != usual][:2]
    if not others or len(training_set.plots) < 2:
        return method
    sample = [training_set.plots[i] for i in _subsample(method, training_set, _BAND_CELLS)]
    options = [method.with_params(band=band) for band in (usual, *others)]
    scores = []
    for i, option in enumerate(options):
        part = job.part(i / len(options), (i + 1) / len(options))
        scores.append(_prefilter_f1(option, cache.candidates(option, sample, part), part.part(1, 1)))
    scores[0] += _MIN_BAND_GAIN
    return options[int(np.argmax(scores))]


def _prefilter_f1(method: TemplateMatching, plots: Sequence[PlotCandidates], job: Job) -> float:
    """The F1 of the prefilter alone at its best threshold, with each half of the plots held out in turn."""
    options = [method.with_params(min_probability=each, screen_share=1.0) for each in _THRESHOLDS[1::2]]

    def fit(rows: np.ndarray, job: Job) -> Prefilter | None:
        data = LabelledCandidates.join([plots[i].labelled for i in np.flatnonzero(rows)])
        if data.labels.sum() < MIN_SAMPLES_PER_CLASS:
            return None
        return Prefilter.fit(data, np.random.default_rng(method.settings.seed), interactions=False)

    def predict(prefilter: Prefilter | None, fold: np.ndarray) -> Iterator[list[ConfusionCounts]]:
        for i in np.flatnonzero(fold):
            if prefilter is None:
                yield [ConfusionCounts()] * len(options)
            else:
                probability = prefilter.predict_proba(plots[i].prepared.candidates.table(prefilter.features))
                yield _counts(options, plots[i], Probabilities(probability, probability))

    odd = np.arange(len(plots)) % 2 == 1
    return float(_f1(cross_validate(fit, predict, [odd, ~odd], job).held_out).max())


def _joined(plots: Sequence[PlotCandidates]) -> LabelledCandidates:
    data = LabelledCandidates.join([plot.labelled for plot in plots])
    data.require_both_classes(
        "Check that TREES line up with the photo and that the radii suit them, or add plots.",
        "Add plots with open ground.",
    )
    return data


def _with_best_threshold(
    method: TemplateMatching,
    classifier: CandidateClassifier,
    training_set: TrainingSet,
    plots: Sequence[PlotCandidates],
    job: Job,
) -> TemplateMatching:
    """Chooses the threshold and the prefilter's share on plots that a classifier has not been fitted to."""
    s, fixed = method.settings, training_set.fixed
    options = [
        method.with_params(min_probability=threshold, screen_share=share)
        for share in ([s.screen_share] if "screen_share" in fixed else _PREFILTER_SHARES)
        for threshold in ([s.min_probability] if "min_probability" in fixed else _THRESHOLDS)
    ]
    if len(options) == 1:
        return options[0]
    final = training_set.purpose == "final"
    max_folds, max_cells = _FINAL_TUNING if final else _QUICK_TUNING
    sample = _subsample(method, training_set, max_cells)

    def fit(rows: np.ndarray, job: Job) -> CandidateClassifier:
        data = _joined([plots[i] for i in np.flatnonzero(rows)])
        return CandidateClassifier.fit(data, s, job.check, metric=None if final else classifier.knn)

    def predict(model: CandidateClassifier, fold: np.ndarray) -> Iterator[list[ConfusionCounts]]:
        for i in np.flatnonzero(fold):
            job.check()
            if i in sample:
                yield _counts(options, plots[i], model.predict_proba(plots[i].prepared.candidates))
            else:
                yield [ConfusionCounts()] * len(options)

    if folds := training_set.tuning_splits(max_folds):
        counts = cross_validate(fit, predict, folds, job, run_side_by_side).held_out
    else:
        counts = list(predict(classifier, np.ones(len(plots), bool)))
    return options[int(_f1(counts).argmax())]


def _subsample(method: TemplateMatching, training_set: TrainingSet, max_cells: float) -> np.ndarray:
    """The indices of at least three plots, drawn at random until they hold `max_cells`."""
    cell = method.cell_for(training_set.source.grid.cell)
    cells = np.array([plot.hectares * 10_000 / cell**2 for plot in training_set.plots])
    order = np.random.default_rng(training_set.seed).permutation(len(cells))
    return np.sort(order[: max(int(np.searchsorted(np.cumsum(cells[order]), max_cells)), 3)])


def _counts(
    options: Sequence[TemplateMatching], plot: PlotCandidates, probabilities: Probabilities
) -> list[ConfusionCounts]:
    """How each option does on a plot."""
    counts = []
    for option in options:
        detection = option.detect_from(plot.prepared, probabilities.blend(option.settings.screen_share))
        counts.append(plot.reference.match(to_trees(detection, plot.prepared.scene)[0]).counts)
    return counts


def _f1(by_plot: Sequence[Sequence[ConfusionCounts]]) -> np.ndarray:
    """The F1 of each option over all plots."""
    return np.nan_to_num([ConfusionCounts.total(counts).f1 for counts in zip(*by_plot)])


def _notes(method: TemplateMatching, classifier: CandidateClassifier) -> list[str]:
    knn, geometry = classifier.knn, method.geometry
    by_importance = [knn.features[i] for i in np.argsort(-knn.importance)]
    return [
        f"Templates are matched against {method.settings.band}, with the sun at an azimuth of "
        f"{geometry.true_azimuth:.0f}° ({geometry.origin}).",
        f"The classifier keeps {len(by_importance)} of {len(classifier.prefilter.features)} features. "
        f"From the heaviest down: {', '.join(by_importance)}.",
    ]
