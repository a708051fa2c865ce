"""The score of guessing: a regular grid of trees that knows only how dense, tall and wide they are."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..data.trees import Trees
from ..geometry.shapes import Shapes
from ..ml.metrics import ConfusionCounts
from ..runtime.job import Job
from .scoring import ReferencePlot

# Multiples of the mean spacing of the scored trees.
_SPACINGS = (0.5, 0.7, 1.0, 1.4)
_MOST_POINTS = 5_000_000


def best_blind_grid(plots: Sequence[tuple[ReferencePlot, Trees]], job: Job) -> tuple[ConfusionCounts, float]:
    """The tally and spacing of the best grid, given each plot and the trees detected around it."""
    references = [plot for plot, _ in plots]
    trees = sum(int(plot.scored.sum()) for plot in references)
    mean_spacing = math.sqrt(sum(plot.outline.areas()[0] for plot in references) / trees)
    widths = np.concatenate([plot.trees.crown_diameter[plot.scored] for plot in references])
    width = float(np.nanmedian(widths)) if references[0].rule.needs_crowns and (widths > 0).any() else 0.0
    results = []
    for step, multiple in enumerate(_SPACINGS):
        tallies = []
        for index, (plot, found) in enumerate(plots):
            tallies.append(plot.match(_grid(plot, found, multiple * mean_spacing, width)).counts)
            job.advance((step + (index + 1) / len(plots)) / len(_SPACINGS))
        results.append((ConfusionCounts.total(tallies), multiple * mean_spacing))
    return max(results, key=lambda result: result[0].f1)


def _grid(plot: ReferencePlot, found: Trees, spacing: float, width: float) -> Trees:
    """Detections with heights stand in for the canopy: a point takes its crown's height, or is in a gap."""
    from scipy.spatial import cKDTree

    west, south, east, north = plot.outline.bounds()[0]
    spacing = max(spacing, math.sqrt((east - west) * (north - south) / _MOST_POINTS))
    x, y = np.meshgrid(
        np.arange(west + spacing / 2, east, spacing), np.arange(south + spacing / 2, north, spacing)
    )
    inside = plot.outline.contains(0, x, y)
    x, y, heights = x[inside], y[inside], None
    if found.knows("height_m"):
        gap, nearest = cKDTree(np.column_stack([found.x, found.y])).query(np.column_stack([x, y]))
        covered = ~(gap > found.crown_diameter[nearest] / 2)
        x, y, heights = x[covered], y[covered], found.height[nearest[covered]]
    return Trees.from_tops(
        x, y, heights, outlines=Shapes.circles(x, y, width / 2, corners=12) if width else None
    )
