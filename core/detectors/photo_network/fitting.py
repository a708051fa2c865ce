"""Fits the threshold of the photo network to plots, whether they have trees or only counts."""

from __future__ import annotations

import functools

import numpy as np

from ...crowns.measuring import to_trees
from ...ml.metrics import ConfusionCounts
from ...ml.validation import steady_argmax
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..training_plots import TrainingPlot, TrainingSet, enough_to_score
from .model import PhotoModel

_THRESHOLDS = np.linspace(0.1, 0.95, 35).round(3)
# Trees further from a plot than this many cells hardly affect those inside it.
_MARGIN_CELLS = 40


def fit_threshold(
    model: PhotoModel, cell: float, min_height: float, training_set: TrainingSet, job: Job
) -> float:
    """The probability from which trees give the best F1, or else the counts with the least squared error."""
    counts = np.array([plot.count for plot in training_set.plots])
    plots = training_set.take(enough_to_score(counts, training_set.seed)).plots
    totals = np.sum(list(run_tasks(functools.partial(_tally, model, cell, min_height), plots, job)), axis=0)
    merit = np.array([ConfusionCounts(*row).f1 for row in totals]) if training_set.has_trees else -totals
    return float(_THRESHOLDS[steady_argmax(merit)])


def _tally(model: PhotoModel, cell: float, min_height: float, plot: TrainingPlot) -> np.ndarray:
    """For each threshold, a plot's `ConfusionCounts` or else the square of the error in its count."""
    scene = plot.scene(cell, _MARGIN_CELLS * cell)
    prepared, reference = model.prepare(scene), plot.reference
    crowns = bool(reference and reference.rule.needs_crowns)
    found = (
        to_trees(model.detect(prepared, each, min_height, crowns), scene, min_height)[0]
        for each in _THRESHOLDS
    )
    if reference:
        return np.array([reference.match(trees).counts for trees in found])
    return np.array([(plot.outline.contains(0, trees.x, trees.y).sum() - plot.count) ** 2 for trees in found])
