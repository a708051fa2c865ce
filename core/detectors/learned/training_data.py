"""The training plots as a network sees them: images, with their trees in cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy.spatial import KDTree

from ...accuracy.scoring import ReferencePlot
from ...data.scene import Scene
from ...data.trees import Trees
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..training_plots import TrainingPlot

_MARGIN_CELLS = 40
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


class TreeSizes(NamedTuple):
    """In metres: the `diameters` of the crowns, if most trees have one, and the usual way to a neighbour."""

    diameters: np.ndarray
    spacing: float

    @classmethod
    def from_plots(cls, plots: Sequence[TrainingPlot]) -> TreeSizes:
        canopy = [plot.reference.trees.take(plot.reference.scored) for plot in plots if plot.reference]
        if (count := sum(map(len, canopy))) < _MIN_TREES:
            raise CrownwiseError(
                f"The learned method cannot learn from {count} trees. Give more TREES, spread over the plots "
                "so that every fold leaves some to learn from, or choose another method."
            )
        diameters = np.concatenate([trees.crown_diameter for trees in canopy])
        diameters = diameters[diameters > 0]
        return cls(diameters if len(diameters) > count / 2 else diameters[:0], _spacing(canopy))

    @property
    def known(self) -> bool:
        return len(self.diameters) > 0


def read_scenes(plots: Sequence[TrainingPlot], cell: float, job: Job) -> list[Scene]:
    if (cells := sum(plot.hectares for plot in plots) * 10_000 / cell**2) > _MAX_CELLS:
        raise CrownwiseError(
            f"The plots hold {cells:,.0f} cells of {cell:.3g} m, over the {_MAX_CELLS:,} that the learned "
            "method trains on. Use fewer plots."
        )
    return list(run_tasks(lambda plot: plot.scene(cell, _MARGIN_CELLS * cell), plots, job))


def label_images(
    plots: Sequence[TrainingPlot], scenes: Sequence[Scene], to_image: Callable[[Scene], np.ndarray], job: Job
) -> list[LabelledImage]:
    return list(run_tasks(lambda i: _label(plots[i], scenes[i], to_image(scenes[i])), range(len(plots)), job))


def _spacing(plots: Sequence[Trees]) -> float:
    """The median distance in metres from a tree to the nearest other."""
    places = np.unique(np.concatenate([np.column_stack([trees.x, trees.y]) for trees in plots]), axis=0)
    return float(min(np.median(KDTree(places).query(places, 2)[0][:, 1]), 20.0))


def _label(plot: TrainingPlot, scene: Scene, image: np.ndarray) -> LabelledImage:
    trees, reference = plot.trees, cast(ReferencePlot, plot.reference)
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
    return LabelledImage(scene, reference, image, labelled, table[visible])
