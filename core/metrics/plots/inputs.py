"""Brings trees, their mapped area and canopy data into one frame, for training and for applying a model alike."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...data.inferred_area import InferredArea
from ...data.mapped_area import MappedArea, SurveyedArea
from ...data.region import EVERYWHERE, Region
from ...data.trees import Trees
from ...geometry.crs import MetricCRS
from ...geometry.grid import Grid
from ...io.features import Layer
from ...io.rasters import Raster, pixel_bounds
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ..coverage import cloud_coverage, raster_coverage
from .canopy_metrics import chm_metrics, point_metrics, with_heights
from .cells import Cells, Locate, Members
from .cover import Cover, CrownMask, canopy_cover
from .plot_metrics import PlotMetrics
from .stands import GridStands, Stands, whole_area

if TYPE_CHECKING:
    from ...clouds.cloud import Cloud
    from ...io.points.survey import Survey

# Without a model, cells serve only to measure the area with data.
_MEASURING_HA = 0.25
_POINTS_AROUND_STANDS_M = 10.0


@dataclass(frozen=True)
class CanopyData:
    """The data that the trees came from, as far as it is at hand. Any of it tells where there was data.

    `cloud` is a survey that is already loaded, and `coverage` the area with data where that is already
    measured, less any ground that was `masked`. `photo` gives nothing but its extent.
    `crowns` show the canopy where there are no heights.
    """

    chm: Raster | None = None
    survey: Survey | None = None
    cloud: Cloud | None = None
    photo: Raster | None = None
    coverage: SurveyedArea | None = None
    masked: bool = False
    crowns: CrownMask | None = None

    @property
    def kinds(self) -> set[str]:
        """Which of `chm` and `points` there are."""
        return {name for name, given in (("chm", self.chm), ("points", self.survey or self.cloud)) if given}


class MeasuredStands(NamedTuple):
    """Stands with their mapped `hectares` and the trees on them. Those off the data have `stems` of 0.

    `cover` is each stand's share under canopy, where that was asked for and can be told.
    """

    trees: Trees
    stands: Stands
    hectares: np.ndarray
    cells: Cells
    canopy_metrics: dict[str, np.ndarray]
    area_is_inferred: bool
    cover: Cover | None

    def cell_metrics(self) -> PlotMetrics:
        members = self.cells.locate(self.trees.x, self.trees.y)
        return PlotMetrics.from_trees(self.trees, members, self.cells.hectares, self.canopy_metrics)


def working_frame(trees: Layer, stands: Layer | None, canopy: CanopyData, job: Job) -> MetricCRS:
    """The trees' frame or, where none of them has a position, that of another input."""
    if not trees.crs and stands and stands.crs and stands.count and stands.geometry != "none":
        job.warn(f"{trees.name} has no CRS, so it is taken to be in that of {stands.name}.")
        return stands.frame(job)
    if trees.count and trees.geometry != "none":
        return trees.frame(job)
    if other := canopy.chm or canopy.photo or canopy.cloud or canopy.survey:
        return other.frame
    return (stands if stands and stands.geometry != "none" else trees).frame(job)


def measure_stands(
    trees: Trees,
    canopy: CanopyData,
    stands: Stands | None,
    cell_ha: float | None,
    kinds: Collection[str],
    job: Job,
    grid_size: float | None = None,
    part: Region = EVERYWHERE,
    with_cover: bool = False,
) -> MeasuredStands:
    """Cuts the mapped ground of `stands`, or of a grid, or else all of it, into cells of about `cell_ha`.

    The mapped area is what the trees' layer records, within what the canopy data covers. With neither, it is
    inferred from the crowns. The cells' canopy is measured in those `kinds` of data that are at hand.
    Ground and trees outside `part` are left out.
    """
    frame, recorded = trees.origin.frame, trees.origin.mapped_area
    region = recorded.region & part if recorded else part
    chm, photo = (raster and in_frame(raster, frame) for raster in (canopy.chm, canopy.photo))
    with ExitStack() as stack:
        cloud, raster = canopy.cloud, photo or chm
        if canopy.survey and not cloud and ("points" in kinds or not raster):
            from ...clouds.loading import load_cloud

            margin = _POINTS_AROUND_STANDS_M
            within = stands.boxes(margin) if stands else region.boxes(margin)
            survey = canopy.survey.onto(frame)
            cloud = stack.enter_context(load_cloud(survey, job.part(0, 0.25), within=within or None))
        covered = cloud_coverage(cloud, job.part(0.25, 0.35)) if cloud and not raster else None
        if raster:
            covered = canopy.coverage or raster_coverage(raster, job.part(0.25, 0.35), region=region)
        all_trees, trees = trees, trees.take(part.holds(trees.x, trees.y)) if part else trees
        if covered:
            trees = _on_data(trees, covered, raster.name if raster else "the point cloud", stands, job)
        if chm and len(trees) and not trees.knows("height_m"):
            trees = heights_from_raster(trees, chm, job.part(0.35, 0.4))

        surveyed = covered.within(recorded) if covered and recorded else covered or recorded
        area = surveyed or InferredArea(all_trees, wooded_only=stands is None and not grid_size)
        area = area.limited_to(part)
        if stands is None:
            stands = GridStands(grid_size, area, trees, job) if grid_size else whole_area(area, frame, job)
        cells = canopy_cells = _cells(stands, area, all_trees, part, cell_ha, job.part(0.4, 0.55))
        hectares = stands.mapped_hectares if isinstance(stands, GridStands) else cells.stand_hectares
        if (
            canopy.masked
            or area.region
            or (covered and surveyed and surveyed.cell_count < covered.cell_count)
        ):
            # A cell's outline spans the masked ground in it, whose canopy must not count.
            canopy_cells = replace(cells, locate=partial(_locate_within, area, cells.locate))

        metrics: dict[str, np.ndarray] = {}
        if chm and "chm" in kinds:
            metrics.update(chm_metrics(chm, canopy_cells, stands.boxes(), job.part(0.55, 0.7)))
        if cloud and "points" in kinds:
            metrics.update(point_metrics(cloud, canopy_cells, job.part(0.7, 0.9)))
        seen = (chm or cloud or canopy.crowns) if with_cover else None
        cover = (
            canopy_cover(seen, stands, hectares, area, trees.origin.detector, job.part(0.9, 1))
            if seen
            else None
        )
    return MeasuredStands(trees, stands, hectares, cells, metrics, surveyed is None, cover)


def _cells(
    stands: Stands, area: MappedArea, trees: Trees, part: Region, cell_ha: float | None, job: Job
) -> Cells:
    if isinstance(stands, GridStands):
        if cell_ha is None:
            return Cells(np.arange(len(stands)), stands.mapped_hectares, len(stands), stands.members)
        if isinstance(area, InferredArea):
            area = InferredArea(trees, wooded_only=True).limited_to(part)
    return stands.cells(area, cell_ha or _MEASURING_HA, job)


def heights_from_raster(trees: Trees, chm: Raster, job: Job) -> Trees:
    job.info(f"{trees.origin.name} has no heights, so they are taken from {chm.name}.")
    return with_heights(trees, in_frame(chm, trees.origin.frame), job)


def _locate_within(area: MappedArea, locate: Locate, x: np.ndarray, y: np.ndarray) -> Members:
    point, cell = locate(x, y)
    held = area.holds(x[point], y[point])
    return Members(point[held], cell[held])


def in_frame(raster: Raster, frame: MetricCRS) -> Raster:
    if (raster.frame.plane, raster.frame.unit) == (frame.plane, frame.unit):
        return raster
    bounds = frame.bounds_in_metres(pixel_bounds(raster.file.extent, raster.transform), raster.crs)
    if np.allclose(bounds, raster.grid.bounds, rtol=0, atol=1e-3):
        return raster
    return raster.onto(Grid.covering(bounds, raster.grid.cell), frame)


def _on_data(trees: Trees, area: MappedArea, name: str, stands: Stands | None, job: Job) -> Trees:
    placed = np.flatnonzero(np.isfinite(trees.x))
    if area.holds(trees.x[placed], trees.y[placed]).all():
        return trees
    if stands:
        placed = stands.members(trees.x, trees.y).point
    off = np.unique(placed[~area.holds(trees.x[placed], trees.y[placed])])
    if len(placed) and len(off) == len(np.unique(placed)):
        raise CrownwiseError(
            f"None of the trees in {trees.origin.name} lies on {name}. Check both and their CRSs."
        )
    # A few tops always fall just beyond the last cell.
    if len(off) <= 0.01 * len(placed):
        return trees
    job.warn(f"{len(off):,} trees lie where {name} has no data, and are left out of the figures per hectare.")
    stems = trees["stems"].copy()
    stems[off] = 0
    return trees.with_columns(stems=stems)
