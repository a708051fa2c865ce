"""Brings trees, stands and canopy data into one frame, for training and for applying a model alike."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...data.mapped_area import MappedArea
from ...geometry.crs import MetricCRS
from ...geometry.grid import Bounds, Grid
from ...io.features import Layer
from ...io.rasters import Raster, pixel_bounds
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from .area_metrics import chm_metrics, point_metrics, with_heights
from .cells import Cells, Members
from .coverage import cloud_coverage, raster_coverage
from .crown_footprint import InferredArea
from .samples import PlotMetrics
from .stands import Stands
from .tree_table import TreeTable

if TYPE_CHECKING:
    from ...clouds.cloud import Cloud
    from ...io.points.survey import Survey

_MOST_BOXES = 2000


@dataclass(frozen=True)
class Canopy:
    """The data that the trees came from, as far as it is at hand. Any of it tells where there was data.

    `cloud` is a survey that is already loaded. `photo` gives nothing but its extent.
    """

    chm: Raster | None = None
    survey: Survey | None = None
    cloud: Cloud | None = None
    photo: Raster | None = None

    @property
    def inputs(self) -> set[str]:
        return {name for name, given in (("chm", self.chm), ("points", self.survey or self.cloud)) if given}


@dataclass(frozen=True)
class InventoryInputs:
    """Trees that lie off the `footprint` have `stems` of 0."""

    trees: TreeTable
    footprint: MappedArea
    chm: Raster | None = None
    cloud: Cloud | None = None

    @property
    def footprint_is_inferred(self) -> bool:
        return isinstance(self.footprint, InferredArea)

    def sample(
        self, stands: Stands, cells: Cells, inputs: Collection[str], job: Job
    ) -> tuple[PlotMetrics, Members, np.ndarray]:
        """The cells' trees and metrics, which trees lie in which cell, and the cells that all `inputs` reach."""
        metrics: dict[str, np.ndarray] = {}
        if self.chm and "chm" in inputs:
            metrics.update(chm_metrics(self.chm, cells, boxes_around(stands), job.part(0, 0.4)))
        if self.cloud and "points" in inputs:
            metrics.update(point_metrics(self.cloud, cells, job.part(0.4, 0.9)))
        reached = np.ones(len(cells), bool)
        for name in metrics.keys() & {"chm_mean", "points_mean"}:
            reached &= np.isfinite(metrics[name])
        members = cells.locate(self.trees["x"], self.trees["y"])
        job.check()
        return PlotMetrics.of(self.trees, members, cells.cell_hectares, metrics), members, reached


def working_frame(trees: Layer, stands: Layer | None, canopy: Canopy, job: Job) -> MetricCRS:
    """The trees' frame or, where none of them has a position, that of another input."""
    if not trees.crs and stands and stands.crs and stands.count and stands.geometry != "none":
        job.warn(f"{trees.name} has no CRS, so it is taken to be in that of {stands.name}.")
        return stands.frame(job)
    if trees.count and trees.geometry != "none":
        return trees.frame(job)
    if other := canopy.chm or canopy.photo or canopy.cloud or canopy.survey:
        return other.frame
    return stands.frame(job) if stands and stands.geometry != "none" else MetricCRS(trees.crs, trees.crs)


def boxes_around(stands: Stands) -> list[Bounds]:
    """Bounds that together hold the stands: their own, or one around all where they are many."""
    boxes = stands.shapes.bounds()
    boxes = boxes[np.isfinite(boxes[:, 0])]
    if len(boxes) > _MOST_BOXES:
        boxes = np.r_[boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)][None]
    return [(west, south, east, north) for west, south, east, north in boxes.tolist()]


@contextmanager
def open_site(
    trees: TreeTable,
    canopy: Canopy,
    frame: MetricCRS,
    job: Job,
    *,
    needs_points: bool,
    stands: Stands | None = None,
    wooded_only: bool = False,
) -> Iterator[InventoryInputs]:
    """Points are decoded only if needed, or if nothing else shows where the data ends."""
    chm, photo = (raster and _in_frame(raster, frame) for raster in (canopy.chm, canopy.photo))
    with ExitStack() as stack:
        cloud = canopy.cloud
        if canopy.survey and not cloud and (needs_points or not (chm or photo)):
            from ...clouds.loading import load_cloud

            within = stands and [(w - 10, s - 10, e + 10, n + 10) for w, s, e, n in boxes_around(stands)]
            cloud = stack.enter_context(
                load_cloud(canopy.survey.onto(frame), job.part(0, 0.6), within=within or None)
            )
        if raster := photo or chm:
            footprint, name = raster_coverage(raster, job.part(0.6, 0.9)), raster.name
        elif cloud:
            footprint, name = cloud_coverage(cloud, job.part(0.6, 0.9)), "the point cloud"
        else:
            yield InventoryInputs(trees, InferredArea(trees, wooded_only))
            return
        trees = _on_data(trees, footprint, name, stands, job)
        if chm and len(trees) and not trees.knows("height"):
            job.info(f"{trees.name} has no heights, so they are taken from {chm.name}.")
            trees = with_heights(trees, chm, job.part(0.9, 1))
        yield InventoryInputs(trees, footprint, chm, cloud)


def _in_frame(raster: Raster, frame: MetricCRS) -> Raster:
    if (raster.frame.plane, raster.frame.unit) == (frame.plane, frame.unit):
        return raster
    bounds = frame.bounds_in_metres(pixel_bounds(raster.file.extent, raster.transform), raster.crs)
    if np.allclose(bounds, raster.grid.bounds, rtol=0, atol=1e-3):
        return raster
    return raster.onto(Grid.covering(bounds, raster.grid.cell), frame)


def _on_data(
    trees: TreeTable, footprint: MappedArea, name: str, stands: Stands | None, job: Job
) -> TreeTable:
    placed = (
        stands.members(trees["x"], trees["y"]).point if stands else np.flatnonzero(np.isfinite(trees["x"]))
    )
    off = np.unique(placed[~footprint.holds(trees["x"][placed], trees["y"][placed])])
    if len(placed) and len(off) == len(np.unique(placed)):
        raise CrownwiseError(f"None of the trees in {trees.name} lies on {name}. Check both and their CRSs.")
    # A few tops always fall just beyond the last cell.
    if len(off) <= 0.01 * len(placed):
        return trees
    job.warn(f"{len(off):,} trees lie where {name} has no data, and are left out of the figures per hectare.")
    stems = trees["stems"].copy()
    stems[off] = 0
    return replace(trees, columns={**trees.columns, "stems": stems})
