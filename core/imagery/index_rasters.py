"""Writes a vegetation index for a whole photo."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from ..io.raster_writing import create_raster
from ..io.rasters import Raster
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks
from .index_names import INDICES
from .indices import choose_index, compute_index


def write_index(photo: Raster, index: str, output: str | Path, job: Job) -> None:
    """Bands and their differences come out in the file's own numbers, as a raster calculator gives them."""
    index = choose_index(index, photo.bands)
    job.info(f"Computing {index}: {INDICES[index].formula}.")
    tiles = plan_tiles(photo.grid.extent, job.tile_size, 0, photo.filled())
    with create_raster(output, photo.grid, photo.frame, "index", index) as writer:
        for tile, values in zip(
            tiles, run_tasks(partial(_index_tile, photo, index), tiles, job, photo.paths)
        ):
            writer.write(tile.core, values)


def _index_tile(photo: Raster, index: str, tile: Tile) -> np.ndarray:
    block = photo.read(tile.core)
    return np.where(
        block.valid, compute_index(index, dict(zip(photo.bands, block.values * photo.white))), np.nan
    )
