"""A canopy height model from a surface model: less a DTM, or less the ground that its lowest cells show."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..clouds.ground import densify
from ..clouds.ground_tin import CANDIDATE_CELL, CLOSED_CANOPY_WARNING, SURFACE_SEED_CELL, lowest_in_cells
from ..clouds.heights import HeightCounts
from ..clouds.store import BIN, MM, WIDTH, Store, scratch_folder, write_records
from ..clouds.terrain import PointTerrain
from ..geometry.grid import Grid, Window
from ..io.raster_writing import create_raster
from ..io.rasters import Raster
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks

_MIN_CELL = 0.25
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


def write_normalized_surface(
    surface: Raster,
    dtm: Raster | None,
    output: str | Path,
    job: Job,
    terrain_output: str | Path | None = None,
) -> None:
    """The surface minus the terrain, on the surface's grid. With no `dtm`, the terrain is estimated."""
    tiles = plan_tiles(surface.grid.extent, job.tile_size, 0, surface.filled())
    with ExitStack() as stack:
        tasks: list[tuple[Tile, Raster | SurfaceGround]]
        if dtm:
            tasks, files = [(tile, dtm.onto(surface.grid, surface.frame)) for tile in tiles], dtm.paths
        else:
            job.warn(f"{CLOSED_CANOPY_WARNING} Give a DTM if you can.")
            ground, job = stack.enter_context(_estimate_ground(surface, job.part(0, 0.6))), job.part(0.6, 1)
            tasks = [(tile, ground.around(tile.core)) for tile in tiles]
            files = (str(ground.terrain.ground.folder),)
        create = partial(create_raster, grid=surface.grid, frame=surface.frame)
        writer = stack.enter_context(create(output, kind="chm", description="canopy height"))
        terrain_writer = (
            stack.enter_context(create(terrain_output, kind="elevation")) if terrain_output else None
        )
        results, all_counts = (
            run_tasks(partial(_heights_of_tile, surface), tasks, job, surface.paths + files),
            [],
        )
        for (heights, terrain, counts), tile in zip(results, tiles):
            all_counts.append(counts)
            writer.write(tile.core, heights)
            if terrain_writer:
                terrain_writer.write(tile.core, terrain)
        total = HeightCounts.total(all_counts)
        if not total.known + total.unknown:
            raise CrownwiseError(f"{surface.name} holds no elevations. Choose a surface model that has some.")
        total.check(surface.name, dtm.name if dtm else None, job)


def _heights_of_tile(
    surface: Raster, task: tuple[Tile, Raster | SurfaceGround]
) -> tuple[np.ndarray, np.ndarray, HeightCounts]:
    tile, ground = task
    block = surface.read(tile.core)
    if isinstance(ground, SurfaceGround):
        terrain = ground.under(tile.core, block.valid).astype(np.float32)
    else:
        dtm = ground.read(tile.core)
        terrain = np.where(block.valid & dtm.valid, dtm.values[0], np.nan)
    heights = block.values[0] - terrain
    return np.maximum(heights, 0), terrain, HeightCounts.from_heights(heights[block.valid])


@contextmanager
def _estimate_ground(surface: Raster, job: Job) -> Iterator[SurfaceGround]:
    coarse = surface.at(max(surface.grid.cell, _MIN_CELL))
    tiles = plan_tiles(coarse.grid.extent, _TILE_SIZE, 0, coarse.filled())
    with scratch_folder(surface.file.path, 0, job) as scratch:
        lows, ground = scratch / "candidates", scratch / "ground"
        for folder in (lows, ground):
            folder.mkdir()
        picking, files = partial(_lowest_cells, coarse, lows), [*surface.paths, str(scratch)]
        candidates = Store.from_entries(
            lows, run_tasks(picking, list(enumerate(tiles)), job.part(0, 0.2), files)
        )
        found, _ = densify(candidates, Store.from_entries(ground, ()), SURFACE_SEED_CELL, job.part(0.2, 1))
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
