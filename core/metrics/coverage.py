"""Measures the mapped area of a raster or a point cloud."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..data.mapped_area import SurveyedArea
from ..filters.smoothing import closing
from ..geometry.grid import Grid
from ..io.rasters import Raster
from ..io.source import TREE_MASK, allowed_by
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks

if TYPE_CHECKING:
    from ..clouds.cloud import Cloud, Points

# Nodata narrower than this hides no tree: it is a gap between returns.
_NARROW_GAP_M = 5.0
_FINEST_CELL_M = 0.5


def raster_coverage(raster: Raster, job: Job, mask: Raster | None = None) -> SurveyedArea:
    """Where a raster has data and the `mask` allows trees.

    A mask from `treemask` leaves nothing out: it shows where there are no trees, and that ground was surveyed.
    """
    raster = raster.at(max(raster.grid.cell, _FINEST_CELL_M))
    mask = mask.onto(raster.grid, raster.frame) if mask and mask.file.description != TREE_MASK else None
    reach = raster.grid.cells_in(_NARROW_GAP_M / 2)
    # Tiles shrink to the data, which would cut off the narrow gaps between its pieces.
    filled = [window.grown(reach) for window in raster.filled()]
    tiles = plan_tiles(raster.grid.extent, job.tile_size, 2 * reach, filled)
    paths = [*raster.paths, *(mask.paths if mask else ())]
    masks = run_tasks(partial(_raster_mask, raster, mask, reach), tiles, job, paths)
    return SurveyedArea.from_masks(raster.grid, zip((tile.core for tile in tiles), masks))


def cloud_coverage(cloud: Cloud, job: Job) -> SurveyedArea:
    grid = cloud.grid(1.0)
    reach = grid.cells_in(max(_NARROW_GAP_M / 2, 2 / np.sqrt(cloud.density)))
    masks = cloud.map(partial(_cloud_mask, grid, reach), grid, 2 * reach * grid.cell, job)
    return SurveyedArea.from_masks(grid, ((tile.core, mask) for tile, mask in masks))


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
