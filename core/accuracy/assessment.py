"""Compares a layer of detected trees with reference trees, plot by plot."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.plots import Plots
from ..data.trees import Trees
from ..geometry.shapes import Shapes
from ..ml.metrics import ConfusionCounts
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .assignment import touching_boxes
from .matching import resolve_rule, warn_of_unused_limits
from .reading import plot_members
from .rules import Rule
from .scoring import NEARBY_M, MatchResult, ReferencePlot, best_blind_grid, near

# Without plots, more than this share of detections far from any reference tree suggests a partial reference.
_MAX_STRAY_SHARE = 0.2


class AssessedPlot(NamedTuple):
    """`detected` are the trees in and near a plot."""

    name: str
    reference: ReferencePlot
    detected: Trees
    result: MatchResult

    @property
    def hits(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs whose reference tree is scored."""
        scored = self.result.true_positive[self.result.reference]
        return self.result.detected[scored], self.result.reference[scored]


class ScoredSizes(NamedTuple):
    """One size (m) of every scored tree: of both partners of each hit, of the misses and of the false trees."""

    detected: np.ndarray
    reference: np.ndarray
    false_negative: np.ndarray
    false_positive: np.ndarray

    @classmethod
    def from_plots(cls, plots: Sequence[AssessedPlot], column: str) -> ScoredSizes:
        parts = []
        for plot in plots:
            detected, reference, result = plot.detected[column], plot.reference.trees[column], plot.result
            i, j = plot.hits
            missed, false = reference[result.false_negative], detected[result.false_positive]
            parts.append((detected[i], reference[j], missed, false))
        return cls(*map(np.concatenate, zip(*parts)))

    @property
    def all_references(self) -> np.ndarray:
        """The known sizes of the reference trees, whether hit or missed."""
        sizes = np.concatenate([self.reference, self.false_negative])
        return sizes[~np.isnan(sizes)]

    def counts(self, low: float, high: float = math.inf) -> ConfusionCounts:
        """The trees over `low` and up to `high`: references by their own size, false trees by the detected."""
        sizes = (self.reference, self.false_negative, self.false_positive)
        return ConfusionCounts(*(int(((size > low) & (size <= high)).sum()) for size in sizes))


@dataclass(frozen=True)
class Assessment:
    """`blind` is the score of the best regular grid of points, which are `blind_spacing` metres apart."""

    rule: Rule
    plots: Sequence[AssessedPlot]
    blind: ConfusionCounts
    blind_spacing: float

    @functools.cached_property
    def counts(self) -> ConfusionCounts:
        return ConfusionCounts.total(plot.result.counts for plot in self.plots)

    @functools.cached_property
    def heights(self) -> ScoredSizes:
        return ScoredSizes.from_plots(self.plots, "height_m")

    @functools.cached_property
    def diameters(self) -> ScoredSizes:
        return ScoredSizes.from_plots(self.plots, "crown_d_m")


def assess(detected: Trees, reference: Trees, plots: Plots | None, rule: Rule, job: Job) -> Assessment:
    """The reference is taken as complete within `plots`, or without them wherever there are trees."""
    if not len(reference):
        raise CrownwiseError("REFERENCE holds no trees, or none in a plot. Check the layers and their CRSs.")
    rule = resolve_rule(rule, reference)
    job.info(f"The rule is {rule.name}: trees pair when {rule}.")
    warn_of_unused_limits(rule, reference, job)
    _check_detected(detected, reference, rule, job)
    if plots is None:
        plots = _enclosing_plot(detected, reference, job)
        members = [np.arange(len(reference))]
    else:
        members = plot_members(reference, plots)
    if not any(map(len, members)):
        raise CrownwiseError("None of the reference trees lies in a plot. Check both layers and their CRSs.")

    assessed = []
    for index, (name, own) in enumerate(zip(plots.names, members)):
        plot = ReferencePlot(plots.shapes.take([index]), reference.take(own), rule)
        close = detected.take(np.flatnonzero(near(plot.outline, detected.x, detected.y)))
        assessed.append(AssessedPlot(name, plot, close, plot.match(close)))
        job.advance(0.3 * (index + 1) / len(plots))
    if empty := [plot.name for plot in assessed if len(plot.reference.trees) and not len(plot.detected)]:
        job.warn(
            f"Nothing was detected in or near some plots, so all their trees count as missed: {listing(empty)}. "
            "Check that the detection covers them, and that each layer has the right CRS."
        )
    blind, spacing = best_blind_grid([(plot.reference, plot.detected) for plot in assessed], job.part(0.3, 1))
    assessment = Assessment(rule, assessed, blind, spacing)
    if assessment.counts.f1 <= blind.f1:
        job.warn(
            f"A blind grid of points {spacing:.2g} m apart scores as well (F1 {blind.f1:.2f}). Either the "
            "detection is no better than guessing, or the rule is too loose for so dense a stand."
        )
    return assessment


def _check_detected(detected: Trees, reference: Trees, rule: Rule, job: Job) -> None:
    if not len(detected):
        return
    if rule.needs_crowns and not detected.has_crowns:
        raise CrownwiseError(
            f"The rule {rule.name} compares crowns, and INPUT holds points. Give the crowns instead of the "
            "tops, or choose the rule top_inside or distance."
        )
    if rule.name == "distance_height" and np.isnan(np.r_[detected.height, reference.height]).any():
        job.warn("Some trees have no height. They pair by distance alone, and count as canopy trees.")


def _enclosing_plot(detected: Trees, reference: Trees, job: Job) -> Plots:
    """One plot around both layers."""
    job.info("With no PLOTS, the reference is taken as complete wherever trees were detected.")
    strays = len(detected) - len(np.unique(touching_boxes(detected.boxes, reference.boxes, NEARBY_M)[0]))
    if strays > _MAX_STRAY_SHARE * len(detected):
        job.warn(
            f"{strays / len(detected):.0%} of the detections lie over {NEARBY_M:g} m from any reference tree, and "
            "count as false. If only some areas were surveyed, give their outlines as PLOTS."
        )
    boxes = np.vstack([detected.boxes, reference.boxes])
    outline = Shapes.boxes(np.r_[boxes[:, :2].min(axis=0) - 0.5, boxes[:, 2:].max(axis=0) + 0.5])
    return Plots(["all"], outline, np.zeros(1, int), {})
