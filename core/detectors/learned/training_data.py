"""Reads the training plots at a cell size that suits their trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...accuracy.scoring import ReferencePlot
from ...data.scene import Scene
from ...data.trees import Trees
from ...ml.network.unet import REACH
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..training_plots import TrainingPlot
from .model import MAX_RADIUS, Channels

# How many cells span a typical crown or, where there are none, the way to the nearest neighbour.
_CELLS_ACROSS, _CELLS_APART = 14.5, 12.0
# Resampling blurs, so the input's own cells are kept if they are within this factor of the wanted ones.
_NEAR_ENOUGH, _MAX_UPSAMPLING = 1.3, 2.0
# The largest crown radius on a canopy height model, where no sizes are learned.
_CANOPY_RADIUS_M = 8.0
_MIN_TREES = 10
_MAX_CELLS = 50_000_000
# A stem is visible if the canopy above it is no more than this many metres higher.
_OVERTOPPED = 1.0


class LabelledImage(NamedTuple):
    """One plot. `trees` has each tree's row, column and two half-sides in cells, which are 0 where unknown.

    Only where a cell is `labelled` does the lack of a reference tree mean that there is no tree.
    """

    scene: Scene
    reference: ReferencePlot
    image: np.ndarray
    labelled: np.ndarray
    trees: np.ndarray


class TrainingData(NamedTuple):
    """`cell` is in metres. `sized` says whether the trees have crowns, whose largest `radius` is in cells."""

    cell: float
    channels: Channels
    plots: Sequence[LabelledImage]
    sized: bool
    radius: float

    @classmethod
    def read(cls, plots: Sequence[TrainingPlot], cell: float | None, job: Job) -> TrainingData:
        """The scaling of the channels, and the `cell` size unless it is given, come from these plots alone."""
        references = [plot.reference for plot in plots if plot.reference]
        canopy = [reference.trees.take(reference.scored) for reference in references]
        if (count := sum(map(len, canopy))) < _MIN_TREES:
            raise CrownwiseError(
                f"The learned method cannot learn from {count} trees. Give TREES with a few hundred, spread "
                "over the plots so that every fold leaves some to learn from, or choose another method."
            )
        diameters = np.concatenate([trees.crown_diameter for trees in canopy])
        diameters = diameters[diameters > 0]
        sized = len(diameters) > count / 2
        spacing = _spacing(canopy)
        wanted = np.median(diameters) / _CELLS_ACROSS if sized else spacing / _CELLS_APART
        cell = cell or _working_cell(float(wanted), plots[0].source.grid.cell)
        if (cells := sum(plot.hectares for plot in plots) * 10_000 / cell**2) > _MAX_CELLS:
            raise CrownwiseError(
                f"The plots hold {cells:,.0f} cells of {cell:.3g} m, over the {_MAX_CELLS:,} that the learned "
                "method trains on. Use fewer plots."
            )
        scenes = list(run_tasks(lambda plot: plot.scene(cell, REACH * cell), plots, job))
        channels = Channels.fit(scenes)
        images = run_tasks(
            lambda i: _label(plots[i], references[i], scenes[i], channels), range(len(plots)), job.part(1, 1)
        )
        unsized = spacing if channels.bands else _CANOPY_RADIUS_M
        radius = np.clip((diameters.max() / 2 if sized else unsized) / cell, 2, MAX_RADIUS)
        return cls(cell, channels, list(images), sized, round(float(radius), 1))


def _spacing(plots: Sequence[Trees]) -> float:
    """The median distance in metres from a tree to the nearest other."""
    places = np.unique(np.concatenate([np.column_stack([trees.x, trees.y]) for trees in plots]), axis=0)
    return float(min(np.median(KDTree(places).query(places, 2)[0][:, 1]), 20.0))


def _working_cell(wanted: float, native: float) -> float:
    if native / _NEAR_ENOUGH <= wanted <= native * _NEAR_ENOUGH:
        return native
    return float(f"{max(wanted, native / _MAX_UPSAMPLING):.2g}")


def _label(plot: TrainingPlot, reference: ReferencePlot, scene: Scene, channels: Channels) -> LabelledImage:
    trees = reference.trees
    west, south, east, north = trees.boxes.T
    rows, cols = scene.grid.locate((west + east) / 2, (south + north) / 2)
    halves = (north - south) / (2 * scene.cell), (east - west) / (2 * scene.cell)
    table = np.column_stack([rows, cols, *halves])
    visible = reference.scored
    if scene.peaks is not None:
        # Low trees in gaps are not scored, but they are trees. Those under others cannot be seen.
        at = (np.clip(index.astype(int), 0, size - 1) for index, size in zip((rows, cols), scene.valid.shape))
        visible = visible | (scene.canopy[tuple(at)] <= trees.height + _OVERTOPPED)
    labelled = plot.inside(scene) & scene.valid
    return LabelledImage(scene, reference, channels.transform(scene), labelled, table[visible])
