"""Canopy height models from rasters: by taking the terrain from a surface, and by filling pits."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from ..clouds.densification import CLOSED_CANOPY_WARNING
from ..clouds.fit import Fit
from ..io.raster_writing import create_raster
from ..io.rasters import Raster
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks
from .choices import PitRule
from .pits import fill_pits
from .surface_ground import SurfaceGround, estimate_ground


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
            ground, job = stack.enter_context(estimate_ground(surface, job.part(0, 0.6))), job.part(0.6, 1)
            tasks, files = (
                [(tile, ground.around(tile.core)) for tile in tiles],
                (str(ground.terrain.ground.folder),),
            )
        create = partial(create_raster, grid=surface.grid, frame=surface.frame)
        writer = stack.enter_context(create(output, kind="chm", description="canopy height"))
        terrain_writer = (
            stack.enter_context(create(terrain_output, kind="elevation")) if terrain_output else None
        )
        results, fits = run_tasks(partial(_heights_of_tile, surface), tasks, job, surface.paths + files), []
        for (heights, terrain, fit), tile in zip(results, tiles):
            fits.append(fit)
            writer.write(tile.core, heights)
            if terrain_writer:
                terrain_writer.write(tile.core, terrain)
        total = Fit.total(fits)
        if not total.known + total.unknown:
            raise CrownwiseError(f"{surface.name} holds no elevations. Choose a surface model that has some.")
        total.check(surface.name, dtm.name if dtm else None, job)


def write_without_pits(
    chm: Raster, output: str | Path, job: Job, rule: PitRule | None = None, changed: str | Path | None = None
) -> int:
    """Writes the model with its pits filled, and if asked a mask of them. Returns how many cells rose."""
    rule, count = rule or PitRule(), 0
    tiles = plan_tiles(chm.grid.extent, job.tile_size, rule.passes, chm.filled())
    with ExitStack() as stack:
        writer = stack.enter_context(create_raster(output, chm.grid, chm.frame, "chm", "canopy height"))
        mask = (
            stack.enter_context(create_raster(changed, chm.grid, chm.frame, "mask", "pits"))
            if changed
            else None
        )
        for (heights, raised), tile in zip(
            run_tasks(partial(_filled_tile, chm, rule), tiles, job, chm.paths), tiles
        ):
            writer.write(tile.core, heights)
            if mask:
                mask.write(tile.core, raised, ~np.isnan(heights))
            count += int(np.count_nonzero(raised))
    job.info(f"Filled {count:,} pits.")
    return count


def _heights_of_tile(
    surface: Raster, task: tuple[Tile, Raster | SurfaceGround]
) -> tuple[np.ndarray, np.ndarray, Fit]:
    tile, ground = task
    block = surface.read(tile.core)
    if isinstance(ground, SurfaceGround):
        terrain = ground.under(tile.core, block.valid).astype(np.float32)
    else:
        dtm = ground.read(tile.core)
        terrain = np.where(block.valid & dtm.valid, dtm.values[0], np.nan)
    heights = block.values[0] - terrain
    return np.maximum(heights, 0), terrain, Fit.of(heights[block.valid])


def _filled_tile(chm: Raster, rule: PitRule, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    block, core = chm.read(tile.padded), tile.core.within(tile.padded)
    before = np.where(block.valid, block.values[0], np.nan)
    after = fill_pits(before, rule)
    return after[core], (after > before)[core]
