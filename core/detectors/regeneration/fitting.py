"""Learns from reference trees the size of the crowns, their colours, and height from diameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ...data.trees import Trees
from ...imagery.clusters import Clusters, fit_clusters
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ..training_plots import TrainingPlot
from .declaration import RegenerationSettings

_CLUSTERS = 100
_MAX_PIXELS = 100_000
# Pixels are samples of a tree within this share of its radius, and of the ground beyond the second.
_CORE, _CLEAR = 0.7, 1.25
# Where no crown was measured, they are taken to be this many cells wide, and at most the second.
_TYPICAL_CROWN_CELLS, _MAX_CROWN_CELLS = 10, 30
_MIN_TREES_FOR_HEIGHTS = 10
# The published height equation comes from crowns well below this, in metres.
_LARGEST_SAPLING = 2.5


def crown_settings(
    plots: Sequence[TrainingPlot], settings: RegenerationSettings, cell: float
) -> dict[str, Any]:
    """The cell size, the largest crown and the line from diameter to height that suit the reference."""
    diameter = np.concatenate([plot.trees.crown_diameter for plot in plots])
    height = np.concatenate([plot.trees.height for plot in plots])
    known, both = diameter[diameter > 0], (diameter > 0) & (height > 0)
    largest = 1.25 * float(np.percentile(known, 99)) if len(known) else _MAX_CROWN_CELLS * cell
    fitted: dict[str, Any] = {"max_diameter": min(max(round(largest, 1), settings.max_diameter), 60.0)}
    typical = float(np.median(known)) if len(known) else _TYPICAL_CROWN_CELLS * cell
    if typical > 2 * _TYPICAL_CROWN_CELLS * cell:
        fitted["working_cell"] = round(typical / _TYPICAL_CROWN_CELLS, 2)
    if np.count_nonzero(both) >= _MIN_TREES_FOR_HEIGHTS and np.ptp(diameter[both]) > cell:
        slope, intercept = np.polyfit(diameter[both], height[both], 1).round(4).tolist()
        if 0 < slope <= 50 and abs(intercept) <= 100:
            return {**fitted, "height_slope": slope, "height_intercept": intercept}
    if typical > _LARGEST_SAPLING:
        fitted["estimate_height"] = False
    return fitted


def fit_colour_clusters(plots: Sequence[TrainingPlot], cell: float, seed: int, job: Job) -> Clusters:
    """Clusters labelled by the pixels well inside the reference crowns, and those well clear of them."""
    rng, bands = np.random.default_rng(seed), plots[0].source.raster.bands
    pixels, distances = [], []
    for done, plot in enumerate(plots):
        job.advance(done / len(plots))
        scene = plot.scene(cell, 0.0)
        cells = np.argwhere(plot.inside(scene) & scene.valid)
        at = tuple(cells[rng.permutation(len(cells))[: _MAX_PIXELS // len(plots) + 1]].T)
        pixels.append(np.column_stack([scene.bands[colour][at] for colour in bands]))
        distances.append(_distance_in_radii(plot.trees, np.column_stack(scene.grid.centre(*at)), cell))
    sample, away = np.concatenate(pixels), np.concatenate(distances)
    trees, others = sample[away <= _CORE], sample[away > _CLEAR]
    if not len(trees) or not len(others):
        raise CrownwiseError(
            f"The plots give examples of only one class: {'no ground shows' if len(trees) else 'no crown is seen'} "
            "in them. This method needs small, separate crowns in fine cells; try the method learned."
        )
    return fit_clusters(bands, sample, trees, others, _CLUSTERS, seed)


def _distance_in_radii(trees: Trees, xy: np.ndarray, cell: float) -> np.ndarray:
    """How far each point lies from the trees around it, in their own radii."""
    if not len(trees):
        return np.full(len(xy), np.inf)
    radius = np.where(trees.crown_diameter > 0, trees.crown_diameter, _TYPICAL_CROWN_CELLS * cell) / 2
    nearest = list(range(1, min(len(trees), 4) + 1))
    distance, tree = cKDTree(np.column_stack([trees.x, trees.y])).query(xy, nearest)
    return (distance / radius[tree]).min(axis=1)
