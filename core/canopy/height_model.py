"""Canopy height, terrain and surface rasters from a point cloud."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..clouds.cloud import Cloud
from ..clouds.loading import load_cloud
from ..clouds.preparation import Preparation
from ..geometry.grid import Grid
from ..io.points.survey import Survey
from ..io.raster_writing import create_raster
from ..runtime.job import Job
from ..tiling.tiles import Tile
from .choices import Surfacing
from .recipe import Recipe

# Kriging is slow, and a running tile cannot be cancelled.
_KRIGED_TILE_SIZE = 128


def write_height_model(
    survey: Survey,
    output: str | Path,
    job: Job,
    surfacing: Surfacing | None = None,
    preparation: Preparation | None = None,
    *,
    dtm: str | Path | None = None,
    dsm: str | Path | None = None,
) -> None:
    """Writes a survey's canopy height model, and if asked its terrain and surface on the same grid."""
    with load_cloud(survey, job.part(0, 0.75), preparation) as cloud:
        write_cloud_heights(cloud, output, job.part(0.75, 1), surfacing, dtm=dtm, dsm=dsm)


def write_cloud_heights(
    cloud: Cloud,
    output: str | Path,
    job: Job,
    surfacing: Surfacing | None = None,
    *,
    dtm: str | Path | None = None,
    dsm: str | Path | None = None,
) -> None:
    """The same for a cloud that is already loaded."""
    recipe = Recipe.for_cloud(cloud, surfacing or Surfacing(), job)
    grid = cloud.grid(recipe.cell)
    if recipe.method == "kriged":
        job = replace(job, tile_size=min(job.tile_size, _KRIGED_TILE_SIZE))
    if (dtm or dsm) and cloud.terrain is None:
        job.warn(f"{cloud.name} holds heights above ground, so its terrain is 0 everywhere.")
    layers = ((output, "chm", "canopy height"), (dtm, "elevation", "terrain"), (dsm, "elevation", "surface"))
    with ExitStack() as files:
        writers = [
            files.enter_context(create_raster(path, grid, cloud.frame, kind, description)) if path else None
            for path, kind, description in layers
        ]
        task = partial(_rasters_of_tile, recipe, grid, bool(dtm or dsm))
        for tile, rasters in cloud.map_parts(task, grid, recipe.margin, job):
            for writer, values in zip(writers, rasters):
                if writer:
                    writer.write(tile.core, values)


def _rasters_of_tile(
    recipe: Recipe, grid: Grid, with_terrain: bool, cloud: Cloud, tile: Tile
) -> list[np.ndarray]:
    heights, terrain = recipe.apply(cloud, grid, tile)
    if not with_terrain:
        return [heights]
    if terrain is None:
        rows, cols = np.nonzero(~np.isnan(heights))
        terrain = np.full(heights.shape, np.nan)
        terrain[rows, cols] = cloud.ground_at(*grid.centre(rows + tile.core.row, cols + tile.core.col))
    return [heights, terrain.astype(np.float32), (terrain + heights).astype(np.float32)]
