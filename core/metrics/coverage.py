"""Measures the mapped area of a raster or a point cloud."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..data.mapped_area import SurveyedArea
from ..data.region import EVERYWHERE, Region
from ..filters.smoothing import closing
from ..geometry.grid import Bounds, Grid, grown
from ..io.rasters import Raster
from ..io.source import TREE_MASK, allowed_by
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks

if TYPE_CHECKING:
    from ..clouds.cloud import Cloud, Points

# Nodata narrower than this hides no tree: it is a gap between returns.
_NARROW_GAP_M = 5.0
FINEST_CELL_M = 0.5
# A top on the line between two cells lies in both.
_SLACK_M = 1e-3


def raster_coverage(
    raster: Raster,
    job: Job,
    mask: Raster | None = None,
    complete: Sequence[Bounds] = (),
    region: Region = EVERYWHERE,
) -> SurveyedArea:
    """Where in `region` a raster has data and the `mask` allows trees. `complete` boxes are not read.

    A box of no size is a treetop, whose cell counts as mapped however little of it has data.
    """
    boxes = np.reshape(complete, (-1, 2, 2))
    is_top = (boxes[:, 0] == boxes[:, 1]).all(axis=1)
    known = np.clip(boxes[~is_top], raster.grid.bounds[:2], raster.grid.bounds[2:])
    raster = raster.at(max(raster.grid.cell, FINEST_CELL_M))
    mask = mask.onto(raster.grid, raster.frame) if mask and excludes_ground(mask) else None
    reach = raster.grid.cells_in(_NARROW_GAP_M / 2)
    # Tiles shrink to the data, which would cut off the narrow gaps between its pieces.
    filled = [window.grown(reach) for window in raster.filled()]
    tiles = plan_tiles(raster.grid.extent, job.tile_size, 2 * reach, filled)
    tiles = region.tiles(tiles, raster.grid, job.tile_size)
    paths = [*raster.paths, *(mask.paths if mask else ())]
    unread = [tile for tile in tiles if not _fill(known, raster.grid.cropped(tile.core).bounds)]
    masks = zip(
        (tile.core for tile in unread),
        run_tasks(partial(_raster_mask, raster, mask, reach), unread, job, paths),
    )
    full = ((tile.core, np.ones(tile.core.shape, bool)) for tile in sorted({*tiles} - {*unread}))
    around = (
        raster.grid.window(grown((x, y, x, y), _SLACK_M)) & raster.grid.extent for x, y in boxes[is_top, 0]
    )
    tops = ((window, np.ones(window.shape, bool)) for window in around)
    return SurveyedArea.from_masks(raster.grid, itertools.chain(masks, full, tops)).limited_to(region)


def excludes_ground(mask: Raster | None) -> bool:
    """A mask from `treemask` leaves nothing out: it shows where there are no trees, and that ground was surveyed."""
    return mask is not None and mask.file.description != TREE_MASK


def cloud_coverage(cloud: Cloud, job: Job) -> SurveyedArea:
    grid = cloud.grid(1.0)
    reach = grid.cells_in(max(_NARROW_GAP_M / 2, 2 / np.sqrt(cloud.density)))
    masks = cloud.map(partial(_cloud_mask, grid, reach), grid, 2 * reach * grid.cell, job)
    return SurveyedArea.from_masks(grid, ((tile.core, mask) for tile, mask in masks))


def _fill(boxes: np.ndarray, bounds: Bounds) -> bool:
    """Whether boxes that do not overlap, each as two corners, leave nothing of `bounds` uncovered."""
    sides = np.diff(np.clip(boxes, bounds[:2], bounds[2:]), axis=1)
    return math.isclose(
        sides.prod(axis=2).sum(), (bounds[2] - bounds[0]) * (bounds[3] - bounds[1]), abs_tol=1e-3
    )


def _raster_mask(raster: Raster, mask: Raster | None, reach: int, tile: Tile) -> np.ndarray:
    mapped = raster.read(tile.padded).valid
    if mask:
        mapped &= allowed_by(mask, tile.padded)
    return closing(mapped, reach)[tile.core.within(tile.padded)]


def _cloud_mask(grid: Grid, reach: int, points: Points, tile: Tile) -> np.ndarray:
    rows, cols = (np.floor(axis).astype(np.int64) for axis in grid.locate(points.x, points.y))
    held = tile.padded.holds(rows, cols)
    mask = np.zeros(tile.padded.shape, bool)
    mask[rows[held] - tile.padded.row, cols[held] - tile.padded.col] = True
    return closing(mask, reach)[tile.core.within(tile.padded)]
