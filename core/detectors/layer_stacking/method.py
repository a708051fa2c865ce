"""Layer stacking as a method. It reads the points behind a scene."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ...data.scene import Detection, Scene
from ...filters.grouped import counting_sort
from ...io.source import Source
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ..method import Method
from . import overlap
from .declaration import OVERLAP_SETTINGS, SUMMIT_SETTINGS, LayerStackingSettings
from .slices import CELL_M, CELL_MM, Slices
from .summits import POINTS_REACH_M, Summits, canopy_network, choose_summits, find_summits
from .support import Returns

if TYPE_CHECKING:
    from ..cloud_source import CloudScene, CloudSource

# In the trees of a labelled source: each one's points, as an array of their indices in the survey.
POINTS_COLUMN = "points"

# Points within the buffer of a place, all layers together; and the density that the method was made for.
_MIN_POINTS_PER_BUFFER = 1.0
_ADVISED_PULSES_PER_M2 = 5.0


class SlicedScene(NamedTuple):
    """`survey_index` is each sliced point's, if that is wanted. The overlap map needs no `summits`."""

    slices: Slices
    survey_index: np.ndarray | None
    summits: Summits | None


class LayerStacking(Method[LayerStackingSettings, SlicedScene]):
    @property
    def cost(self) -> float:  # type: ignore[override]
        return 2000.0 if self.settings.uses_overlap else 60.0

    @property
    def unsearched(self) -> tuple[str, ...]:
        return SUMMIT_SETTINGS if self.settings.uses_overlap else OVERLAP_SETTINGS

    def unused_settings(self, source: Source) -> dict[str, tuple[str, ...]]:
        if not self.settings.uses_overlap:
            return {"With CENTRES=summits": OVERLAP_SETTINGS}
        is_linked = self.settings.clustering == "linkage"
        unused = ("cluster_window", "refinements") if is_linked else ("cluster_width",)
        return {"On the overlap map": SUMMIT_SETTINGS, f"With CLUSTERING={self.settings.clustering}": unused}

    def cell_for(self, native: float) -> float:
        return CELL_M

    def adapted(self, source: Source, job: Job) -> LayerStacking:
        cloud, buffer = cast("CloudSource", source).cloud, self.settings.buffer
        min_density = _MIN_POINTS_PER_BUFFER / (math.pi * buffer**2)
        if cloud.density < min_density:
            raise CrownwiseError(
                f"{cloud.name} is too sparse to stack: it has {cloud.density:.1f} points per m², and a BUFFER of "
                f"{buffer:g} m needs {min_density:.1f}. Use canopyheightmodel and detecttrees instead."
            )
        if cloud.pulse_density < _ADVISED_PULSES_PER_M2:
            job.warn(
                f"{cloud.name} is sparse for layer stacking: {cloud.pulse_density:.1f} pulses per m², where "
                f"{_ADVISED_PULSES_PER_M2:.0f} are advised. canopyheightmodel and detecttrees may find more trees."
            )
        if self.settings.uses_overlap and self.settings.centres == "auto":
            job.info("A setting of the overlap map was changed, so the trees are the peaks of that map.")
        return self

    def margin(self, cell: float) -> float:
        if self.settings.uses_overlap:
            return overlap.margin(self.settings)
        return canopy_network().margin(cell) + self.settings.merge_distance

    def prepare(self, scene: Scene) -> SlicedScene:
        scene, uses_overlap = cast("CloudScene", scene), self.settings.uses_overlap
        points = scene.points(self.margin(CELL_M) if uses_overlap else POINTS_REACH_M)
        east = np.rint(1000 * (points.x - scene.grid.west)).astype(np.int64)
        south = np.rint(1000 * (scene.grid.north - points.y)).astype(np.int64)
        slices = Slices.from_points(east, south, points.z, scene.grid.extent.shape)
        summits = None
        if not uses_overlap:
            returns = Returns(_count_in_cells(east, south, scene), points.return_count[slices.source] <= 1)
            summits = find_summits(scene, slices, returns)
        return SlicedScene(slices, points.index[slices.source] if scene.labelled else None, summits)

    def detect(self, prepared: SlicedScene, crowns: bool = True) -> Detection:
        slices, index, summits = prepared
        if summits:
            trees = choose_summits(summits, slices, self.settings, crowns, index is not None)
        else:
            trees = overlap.stack_layers(slices, self.settings)
        (rows, cols), within = np.divmod([trees.south, trees.east], CELL_MM)
        # A top on a cell's very edge would lie on its crown's outline, and not within it.
        offsets = np.maximum(within, 1) / CELL_MM - 0.5
        columns = {}
        if index is not None and trees.point_labels is not None:
            columns[POINTS_COLUMN] = _points_by_tree(index, trees.point_labels, len(rows))
        return Detection(
            rows,
            cols,
            trees.score,
            trees.crown_labels,
            heights=trees.heights,
            columns=columns,
            offsets=offsets,
        )


def _count_in_cells(east: np.ndarray, south: np.ndarray, scene: Scene) -> np.ndarray:
    rows, cols, extent = south // CELL_MM, east // CELL_MM, scene.grid.extent
    cells = (rows * extent.cols + cols)[extent.holds(rows, cols)]
    return np.bincount(cells, minlength=extent.cells).reshape(extent.shape)


def _points_by_tree(index: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    order, starts = counting_sort(labels.astype(np.int64), count + 1)
    points = np.empty(count, object)
    for tree in range(count):
        points[tree] = index[order[starts[tree + 1] : starts[tree + 2]]]
    return points
