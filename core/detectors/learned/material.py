"""Reads the training plots at a cell size that suits their trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...accuracy.scoring import ReferencePlot
from ...data.scene import Scene
from ...data.trees import Trees
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..training_plots import TrainingPlot
from .channels import Channels
from .lessons import Plot
from .model import MOST_RADIUS
from .network import REACH

# How many cells span a typical crown or, where there are none, the way to the nearest neighbour.
_CELLS_ACROSS, _CELLS_APART = 14.5, 12.0
# Resampling blurs, so the input's own cells are kept if they are within this factor of the wanted ones.
_NEAR_ENOUGH, _MOST_ENLARGED = 1.3, 2.0
_CANOPY_RADIUS_M = 8.0
_LEAST_TREES = 10
_MOST_CELLS = 50_000_000
# A stem is in sight if the canopy above it is no more than this many metres higher.
_OVERTOPPED = 1.0


class Material(NamedTuple):
    """One scene, plot and reference for each example. `radius` is the largest of a crown, in cells."""

    cell: float
    channels: Channels
    scenes: Sequence[Scene]
    plots: Sequence[Plot]
    references: Sequence[ReferencePlot]
    sized: bool
    radius: float

    @classmethod
    def read(cls, examples: Sequence[TrainingPlot], cell: float | None, job: Job) -> Material:
        references = [example.reference for example in examples if example.reference]
        canopy = [reference.trees.take(reference.scored) for reference in references]
        if (count := sum(map(len, canopy))) < _LEAST_TREES:
            raise CrownwiseError(
                f"The learned method cannot learn from {count} trees. Give TREES with a few hundred, or "
                "choose another method."
            )
        diameters = np.concatenate([trees.crown_diameter for trees in canopy])
        diameters = diameters[diameters > 0]
        sized = len(diameters) > count / 2
        spacing = _spacing(canopy)
        wanted = np.median(diameters) / _CELLS_ACROSS if sized else spacing / _CELLS_APART
        cell = cell or _working_cell(float(wanted), examples[0].source.grid.cell)
        if (cells := sum(example.hectares for example in examples) * 10_000 / cell**2) > _MOST_CELLS:
            raise CrownwiseError(
                f"The plots hold {cells:,.0f} cells of {cell:.3g} m, over the {_MOST_CELLS:,} that the learned "
                "method trains on. Use fewer plots."
            )
        scenes = list(run_tasks(lambda example: example.scene(cell, REACH * cell), examples, job))
        channels = Channels.fitted(scenes)
        plots = run_tasks(
            lambda i: _plot(examples[i], references[i], scenes[i], channels),
            range(len(scenes)),
            job.part(1, 1),
        )
        unsized = spacing if channels.bands else _CANOPY_RADIUS_M
        radius = np.clip((diameters.max() / 2 if sized else unsized) / cell, 2, MOST_RADIUS)
        return cls(cell, channels, scenes, list(plots), references, sized, round(float(radius), 1))


def _spacing(plots: Sequence[Trees]) -> float:
    """The median distance from a tree to the nearest other."""
    places = np.unique(np.concatenate([np.column_stack([trees.x, trees.y]) for trees in plots]), axis=0)
    return float(min(np.median(KDTree(places).query(places, 2)[0][:, 1]), 20.0))


def _working_cell(wanted: float, native: float) -> float:
    if native / _NEAR_ENOUGH <= wanted <= native * _NEAR_ENOUGH:
        return native
    return float(f"{max(wanted, native / _MOST_ENLARGED):.2g}")


def _plot(example: TrainingPlot, reference: ReferencePlot, scene: Scene, channels: Channels) -> Plot:
    trees = reference.trees
    west, south, east, north = trees.boxes.T
    rows, cols = scene.grid.locate((west + east) / 2, (south + north) / 2)
    table = np.column_stack(
        [rows, cols, (north - south) / (2 * scene.cell), (east - west) / (2 * scene.cell)]
    )
    taught = reference.scored
    if scene.peaks is not None:
        # Low trees in gaps are not scored, but they are trees. Those under others cannot be seen.
        at = (np.clip(index.astype(int), 0, size - 1) for index, size in zip((rows, cols), scene.valid.shape))
        taught = taught | (scene.canopy[tuple(at)] <= trees.height + _OVERTOPPED)
    return Plot(channels.of(scene), scene.valid, example.inside(scene) & scene.valid, table[taught])
