"""Measures the mapped area of a raster or a point cloud."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...data.mapped_area import MappedArea, SurveyedArea
from ...filters.smoothing import closing
from ...geometry.grid import Grid
from ...io.rasters import Raster
from ...runtime.job import Job
from ...tiling.tiles import Tile, plan_tiles, run_tasks

if TYPE_CHECKING:
    from ...clouds.cloud import Cloud, Points

# A void narrower than this hides no tree: it is a gap between returns.
_NARROW_VOID_M = 5.0


def raster_coverage(raster: Raster, job: Job) -> MappedArea:
    raster = raster.at(max(raster.grid.cell, 0.5))
    reach = raster.grid.cells_in(_NARROW_VOID_M / 2)
    # Tiles shrink to the data, which would cut off the narrow voids between its pieces.
    filled = [window.grown(reach) for window in raster.filled()]
    tiles = plan_tiles(raster.grid.extent, job.tile_size, 2 * reach, filled)
    masks = run_tasks(partial(_raster_mask, raster, reach), tiles, job, raster.paths)
    return SurveyedArea(raster.grid, zip((tile.core for tile in tiles), masks))


def cloud_coverage(cloud: Cloud, job: Job) -> MappedArea:
    grid = cloud.grid(1.0)
    reach = grid.cells_in(max(_NARROW_VOID_M / 2, 2 / np.sqrt(cloud.density)))
    masks = cloud.map(partial(_cloud_mask, grid, reach), grid, 2 * reach * grid.cell, job)
    return SurveyedArea(grid, ((tile.core, mask) for tile, mask in masks))


def _raster_mask(raster: Raster, reach: int, tile: Tile) -> np.ndarray:
    return closing(raster.read(tile.padded).valid, reach)[tile.core.within(tile.padded)]


def _cloud_mask(grid: Grid, reach: int, points: Points, tile: Tile) -> np.ndarray:
    rows, cols = (np.floor(axis).astype(np.int64) for axis in grid.locate(points.x, points.y))
    held = tile.padded.holds(rows, cols)
    mask = np.zeros(tile.padded.shape, bool)
    mask[rows[held] - tile.padded.row, cols[held] - tile.padded.col] = True
    return closing(mask, reach)[tile.core.within(tile.padded)]
