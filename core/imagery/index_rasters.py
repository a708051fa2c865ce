"""Rasters of a vegetation index: recognising a saved one, and computing one from a photo as it is read."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..geometry.grid import Window
from ..io.raster_files import RasterFile
from ..io.rasters import Raster
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks
from .index_names import INDICES
from .indices import index_of_block

# The side of the blocks of a saved index, which leaves out those that hold no data.
_BLOCK = 256
# The photo is read in pieces of this many pixels across, which bounds the memory.
_PIECE = 1024


def held_index(raster: Raster) -> str:
    """The index that `vegetationindex` wrote into a raster. It is empty for any other raster."""
    is_plain_band = raster.kind == "photo" and len(raster.bands) == 1 and raster.white == 1
    return raster.file.description if is_plain_band and raster.file.description in INDICES else ""


def computed_index(photo: Raster, index: str, band: str, job: Job) -> Raster:
    """What `write_index` would save, cell for cell, with no file. Its one band is called `band`."""
    grid, frame = photo.grid, photo.frame
    west, north, cell = (length / frame.unit for length in (grid.west, grid.north, grid.cell))
    return replace(
        photo,
        file=_IndexFile(photo, index),
        bands=(band,),
        crs=frame.plane,
        transform=(west, cell, 0.0, north, 0.0, -cell),
        filled_pixels=_blocks_with_data(photo, job),
        white=1.0,
        labels=(),
    )


class _IndexFile(RasterFile):
    """Computes the index before any averaging, since the ratio of two means is not the mean of the ratios."""

    def __init__(self, photo: Raster, index: str) -> None:
        super().__init__(photo.file.path, (1,), photo.grid.extent, scales=(1.0,), offsets=(0.0,))
        self._photo, self._index = photo, index

    @property
    def description(self) -> str:
        return self._index

    def read(self, window: Window, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        values = np.full(window.shape, np.nan, np.float32)
        inside = window & Window(0, 0, self.extent.rows // stride, self.extent.cols // stride)
        middles = slice(stride // 2, None, stride)
        for piece, _, _ in plan_tiles(inside, max(_PIECE // stride, 1), 0):
            block = self._photo.read(Window(*(stride * number for number in piece)))
            values[piece.within(window)] = index_of_block(self._photo, self._index, block)[middles, middles]
        valid = np.isfinite(values)
        return np.where(valid, values, np.float32(0))[None], valid


def _blocks_with_data(photo: Raster, job: Job) -> tuple[Window, ...]:
    """Detectors sample a raster where it is filled, so only the same blocks give the same trees."""
    extent = photo.grid.extent
    tiles = plan_tiles(extent, _PIECE, 0, photo.filled())
    found = run_tasks(partial(_blocks_of_tile, photo), tiles, job, photo.paths)
    return tuple(
        Window(row * _BLOCK, col * _BLOCK, _BLOCK, _BLOCK) & extent for places in found for row, col in places
    )


def _blocks_of_tile(photo: Raster, tile: Tile) -> list[tuple[int, int]]:
    valid = photo.read(tile.core).valid
    blocks = plan_tiles(tile.core, _BLOCK, 0)
    return [block.place for block in blocks if valid[block.core.within(tile.core)].any()]
