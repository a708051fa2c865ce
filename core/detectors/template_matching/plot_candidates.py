"""The candidates of training plots, labelled by the reference trees."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy.spatial import cKDTree

from ...accuracy.scoring import ReferencePlot
from ...geometry.grid import Grid
from ...geometry.planar import paired_box_iou
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..training_plots import TrainingPlot
from .classify.candidate_classifier import LabelledCandidates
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
