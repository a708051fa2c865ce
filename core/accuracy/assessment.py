"""Compares a layer of detected trees with reference trees, plot by plot."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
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
from .blind_grid import best_blind_grid
from .matching import resolve_rule
from .reading import PairingLayer
from .rules import Rule
from .scoring import NEARBY_M, MatchResult, ReferencePlot, near

# Without plots, more than this share of detections far from any reference tree suggests a partial reference.
_STRAY_SHARE = 0.2


class JudgedPlot(NamedTuple):
    """`found` are the detections in and near a plot; the `rows` say where each tree is in its layer."""

    name: str
    reference: ReferencePlot
    found: Trees
    verdict: MatchResult
    found_rows: np.ndarray
    reference_rows: np.ndarray

    @property
    def hits(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs whose reference tree is scored."""
        scored = self.verdict.true_positive[self.verdict.reference]
        return self.verdict.detected[scored], self.verdict.reference[scored]


class Sizes(NamedTuple):
    """One measure of every scored tree: of both partners of each hit, of the misses and of the false trees."""

    found: np.ndarray
    true: np.ndarray
    missed: np.ndarray
    false: np.ndarray

    @classmethod
    def of(cls, plots: Sequence[JudgedPlot], measure: Callable[[Trees], np.ndarray]) -> Sizes:
        parts = []
        for plot in plots:
            found, true, (i, j) = measure(plot.found), measure(plot.reference.trees), plot.hits
            parts.append(
                (found[i], true[j], true[plot.verdict.false_negative], found[plot.verdict.false_positive])
            )
        return cls(*map(np.concatenate, zip(*parts)))

    @property
    def references(self) -> np.ndarray:
        """The known sizes of the reference trees."""
        sizes = np.concatenate([self.true, self.missed])
        return sizes[~np.isnan(sizes)]

    def counts(self, low: float, high: float = math.inf) -> ConfusionCounts:
        """The trees over `low` and up to `high`: references by their own size, false trees by the detected."""
        sizes = (self.true, self.missed, self.false)
        return ConfusionCounts(*(int(((size > low) & (size <= high)).sum()) for size in sizes))


@dataclass(frozen=True)
class Assessment:
    """`blind` is the score of the best regular grid of points, which are `blind_spacing` metres apart."""

    rule: Rule
    plots: Sequence[JudgedPlot]
    blind: ConfusionCounts
    blind_spacing: float

    @functools.cached_property
    def counts(self) -> ConfusionCounts:
        return ConfusionCounts.total(plot.verdict.counts for plot in self.plots)

    @functools.cached_property
    def heights(self) -> Sizes:
        return Sizes.of(self.plots, lambda trees: trees.height)

    @functools.cached_property
    def diameters(self) -> Sizes:
        return Sizes.of(self.plots, lambda trees: trees.crown_diameter)


def assess(
    found: PairingLayer, reference: PairingLayer, plots: Plots | None, rule: Rule, job: Job
) -> Assessment:
    """The reference is taken as complete within `plots`, or without them wherever there are trees."""
    if not len(reference.trees):
        raise CrownwiseError("REFERENCE holds no trees, or none in a plot. Check the layers and their CRSs.")
    rule = resolve_rule(rule, reference.trees)
    job.info(f"The rule is {rule.name}: trees pair when {rule}.")
    _check_found(found.trees, reference.trees, rule, job)
    if plots is None:
        plots, members = _everywhere(found.trees, reference.trees, job), [np.arange(len(reference.trees))]
    else:
        members = reference.members(plots)
    if not any(map(len, members)):
        raise CrownwiseError("None of the reference trees lies in a plot. Check both layers and their CRSs.")

    judged = []
    for index, (name, own) in enumerate(zip(plots.names, members)):
        plot = ReferencePlot(plots.shapes.take([index]), reference.trees.take(own), rule)
        close = np.flatnonzero(near(plot.outline, found.trees.x, found.trees.y))
        trees = found.trees.take(close)
        judged.append(
            JudgedPlot(name, plot, trees, plot.match(trees), found.rows[close], reference.rows[own])
        )
        job.advance(0.3 * (index + 1) / len(plots))
    if bare := [plot.name for plot in judged if len(plot.reference.trees) and not len(plot.found)]:
        job.warn(
            f"Nothing was detected in or near some plots, so all their trees count as missed: {listing(bare)}. "
            "Check that the detection covers them, and that each layer has the right CRS."
        )
    blind, spacing = best_blind_grid([(plot.reference, plot.found) for plot in judged], job.part(0.3, 1))
    assessment = Assessment(rule, judged, blind, spacing)
    if assessment.counts.f1 <= blind.f1:
        job.warn(
            f"A blind grid of points {spacing:.2g} m apart scores as well (F1 {blind.f1:.2f}). Either the "
            "detection is no better than guessing, or the rule is too loose for so dense a stand."
        )
    return assessment


def _check_found(found: Trees, reference: Trees, rule: Rule, job: Job) -> None:
    if not len(found):
        return
    if rule.needs_crowns and not found.has_crowns:
        raise CrownwiseError(
            f"The rule {rule.name} compares crowns, and INPUT holds points. Give the crowns instead of the "
            "tops, or choose the rule top_inside or distance."
        )
    if rule.name == "distance_height" and (np.isnan(found.height).any() or np.isnan(reference.height).any()):
        job.warn("Some trees have no height. They pair by distance alone, and count as canopy trees.")


def _everywhere(found: Trees, reference: Trees, job: Job) -> Plots:
    """One plot around both layers."""
    job.info("With no PLOTS, the reference is taken as complete wherever trees were detected.")
    strays = len(found) - len(np.unique(touching_boxes(found.boxes, reference.boxes, NEARBY_M)[0]))
    if strays > _STRAY_SHARE * len(found):
        job.warn(
            f"{strays / len(found):.0%} of the detections lie over {NEARBY_M:g} m from any reference tree, and "
            "count as false. If only some areas were surveyed, give their outlines as PLOTS."
        )
    boxes = np.vstack([found.boxes, reference.boxes])
    outline = Shapes.boxes(np.r_[boxes[:, :2].min(axis=0) - 0.5, boxes[:, 2:].max(axis=0) + 0.5])
    return Plots(["all"], outline, np.zeros(1, int), {})
