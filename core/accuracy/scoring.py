"""Sorts the trees of a plot into hits, misses and false detections, and scores a blind grid as a baseline."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.trees import Trees
from ..geometry.shapes import Shapes
from ..ml.metrics import ConfusionCounts
from ..runtime.job import Job
from .matching import match
from .rules import Rule

# Trees this far beyond a plot's bounds can still be paired with its own.
NEARBY_M = 8.0
_TOP_TREES_PER_M2 = 100 / 10_000
# Multiples of the mean spacing of the scored trees.
_GRID_SPACINGS = (0.5, 0.7, 1.0, 1.4)
_MAX_GRID_POINTS = 5_000_000


class MatchResult(NamedTuple):
    """`detected` and `reference` index all pairs, also those whose reference tree is too low to be scored.

    `inside` and `false_positive` are masks of the detected trees; the last two, of the reference trees.
    """

    detected: np.ndarray
    reference: np.ndarray
    inside: np.ndarray
    false_positive: np.ndarray
    true_positive: np.ndarray
    false_negative: np.ndarray

    @property
    def counts(self) -> ConfusionCounts:
        masks = self.true_positive, self.false_negative, self.false_positive
        return ConfusionCounts(*(int(np.count_nonzero(mask)) for mask in masks))


@dataclass(frozen=True)
class ReferencePlot:
    """One `outline`, all the `trees` in it, and the resolved rule by which detections pair with them."""

    outline: Shapes
    trees: Trees
    rule: Rule

    @functools.cached_property
    def min_height(self) -> float:
        """The lowest scored height in metres: a share of the mean of the 100 tallest trees per hectare."""
        heights = np.sort(self.trees.height[~np.isnan(self.trees.height)])
        tallest = heights[-max(1, round(self.outline.areas()[0] * _TOP_TREES_PER_M2)) :]
        return self.rule.canopy * float(tallest.mean()) if len(tallest) else -math.inf

    @functools.cached_property
    def scored(self) -> np.ndarray:
        """Which reference trees a detector is expected to find."""
        return ~(self.trees.height < self.min_height)

    def match(self, detected: Trees, inside: np.ndarray | None = None) -> MatchResult:
        """A paired detection is right wherever it stands; an unpaired one is false if its top is `inside`."""
        inside = self.outline.contains(0, detected.x, detected.y) if inside is None else inside
        paired, partners = match(detected, self.trees, self.rule)
        false_positive = inside & ~(detected.height < self.min_height)
        false_positive[paired] = False
        missed = self.scored.copy()
        missed[partners] = False
        return MatchResult(paired, partners, inside, false_positive, self.scored & ~missed, missed)


def near(outline: Shapes, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which points are close enough to a plot to take part in its pairing."""
    west, south, east, north = outline.bounds()[0] + NEARBY_M * np.array([-1, -1, 1, 1])
    return (x > west) & (x < east) & (y > south) & (y < north)


def best_blind_grid(plots: Sequence[tuple[ReferencePlot, Trees]], job: Job) -> tuple[ConfusionCounts, float]:
    """The counts and spacing (m) of the best regular grid that knows only the trees' density and size.

    Each plot comes with the trees detected around it.
    """
    references = [plot for plot, _ in plots]
    trees = sum(int(plot.scored.sum()) for plot in references)
    mean_spacing = math.sqrt(sum(plot.outline.areas()[0] for plot in references) / trees)
    widths = np.concatenate([plot.trees.crown_diameter[plot.scored] for plot in references])
    width = float(np.nanmedian(widths)) if references[0].rule.needs_crowns and (widths > 0).any() else 0.0
    results = []
    for step, multiple in enumerate(_GRID_SPACINGS):
        by_plot = []
        for index, (plot, detected) in enumerate(plots):
            by_plot.append(plot.match(_blind_grid(plot, detected, multiple * mean_spacing, width)).counts)
            job.advance((step + (index + 1) / len(plots)) / len(_GRID_SPACINGS))
        results.append((ConfusionCounts.total(by_plot), multiple * mean_spacing))
    return max(results, key=lambda result: result[0].f1)


def _blind_grid(plot: ReferencePlot, detected: Trees, spacing: float, width: float) -> Trees:
    """Detections with heights stand in for the canopy: a point takes its crown's height, or is in a gap."""
    from scipy.spatial import cKDTree

    west, south, east, north = plot.outline.bounds()[0]
    spacing = max(spacing, math.sqrt((east - west) * (north - south) / _MAX_GRID_POINTS))
    half = spacing / 2
    x, y = np.meshgrid(np.arange(west + half, east, spacing), np.arange(south + half, north, spacing))
    inside = plot.outline.contains(0, x, y)
    x, y, heights = x[inside], y[inside], None
    if detected.knows("height_m"):
        distance, nearest = cKDTree(np.column_stack([detected.x, detected.y])).query(np.column_stack([x, y]))
        covered = ~(distance > detected.crown_diameter[nearest] / 2)
        x, y, heights = x[covered], y[covered], detected.height[nearest[covered]]
    outlines = Shapes.circles(x, y, width / 2, corners=12) if width else None
    return Trees.from_tops(x, y, heights, outlines=outlines)
