"""Estimates the ground under a surface model from its own lowest cells."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..clouds.classifying import densify
from ..clouds.densification import CANDIDATE_CELL, SURFACE_SEED_CELL, lowest_in_cells
from ..clouds.scratch import scratch_folder
from ..clouds.store import BIN, MM, WIDTH, Store, write_records
from ..clouds.terrain import PointTerrain
from ..geometry.grid import Grid, Window
from ..io.rasters import Raster
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks

_FINEST_CELL = 0.25
_TILE_SIZE, _BLOCK_BINS = 1024, 8


@dataclass(frozen=True)
class SurfaceGround:
    """The terrain, in millimetres east and north of the upper left corner of `grid`."""

    grid: Grid
    terrain: PointTerrain

    def around(self, window: Window) -> SurfaceGround:
        top, left, bottom, right = (
            int(n * self.grid.cell * MM // BIN) for n in (*window[:2], window.bottom, window.right)
        )
        return replace(
            self, terrain=self.terrain.around(Window.between(-bottom - 1, left, 1 - top, right + 1))
        )

    def under(self, window: Window, valid: np.ndarray) -> np.ndarray:
        """Elevations in metres under the valid cells of a window, and NaN under the others."""
        elevations = np.full(window.shape, np.nan)
        elevations[valid] = self.terrain.at(*_millimetres(self.grid, window, valid)) / MM
        return elevations


@contextmanager
def estimate_ground(surface: Raster, job: Job) -> Iterator[SurfaceGround]:
    coarse = surface.at(max(surface.grid.cell, _FINEST_CELL))
    tiles = plan_tiles(coarse.grid.extent, _TILE_SIZE, 0, coarse.filled())
    with scratch_folder(surface.file.path, 0, job) as scratch:
        lows, ground = scratch / "candidates", scratch / "ground"
        for folder in (lows, ground):
            folder.mkdir()
        picking, files = partial(_lowest_cells, coarse, lows), [*surface.paths, str(scratch)]
        candidates = Store.of(lows, run_tasks(picking, list(enumerate(tiles)), job.part(0, 0.2), files))
        found, _ = densify(candidates, Store.of(ground, ()), SURFACE_SEED_CELL, job.part(0.2, 1))
        yield SurfaceGround(surface.grid, PointTerrain(found, _BLOCK_BINS))


def _lowest_cells(surface: Raster, folder: Path, task: tuple[int, Tile]) -> np.ndarray:
    number, tile = task
    block = surface.read(tile.core)
    records = np.zeros((np.count_nonzero(block.valid), WIDTH), np.int32)
    records.T[:3] = (
        *_millimetres(surface.grid, tile.core, block.valid),
        np.rint(block.values[0, block.valid] * MM),
    )
    return write_records(folder, number, records[lowest_in_cells(records, CANDIDATE_CELL)])[0]


def _millimetres(grid: Grid, window: Window, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, cols = np.nonzero(chosen)
    east, south = (
        np.rint((n + 0.5) * grid.cell * MM).astype(np.int64) for n in (cols + window.col, rows + window.row)
    )
    return east, -south
