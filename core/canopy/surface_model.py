"""A canopy height model from a surface model: less a DTM, or less the ground that its lowest cells show."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..clouds.ground import densify
from ..clouds.ground_tin import CANDIDATE_CELL, CLOSED_CANOPY_WARNING, SURFACE_SEED_CELL, lowest_in_cells
from ..clouds.heights import HeightCounts
from ..clouds.store import BIN, MM, WIDTH, Store, X, Y, Z, scratch_folder, write_records
from ..clouds.terrain import PointTerrain
from ..geometry.grid import Grid, Window
from ..io.ground_level import ground_level
from ..io.parts import Extent
from ..io.raster_writing import create_rasters
from ..io.rasters import Raster
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..tiling.tiles import plan_tiles, run_calls

_MIN_CELL = 0.25
_TILE_SIZE, _BLOCK_BINS = 1024, 8
_SAMPLES, _SAMPLE_SIZE = 12, 256
# In metres. Grass can explain an offset between these two, and no datum one beyond the limits.
_NOTED_OFFSET, _CORRECTED_OFFSET = 0.5, 1.0
_OFFSET_LIMITS = (-10.0, 110.0)


@dataclass(frozen=True)
class SurfaceGround:
    """The terrain, in millimetres east and north of the upper left corner of `grid`."""

    grid: Grid
    terrain: PointTerrain

    def around(self, window: Window) -> SurfaceGround:
        edges = window.row, window.col, window.bottom, window.right
        top, left, bottom, right = (int(edge * self.grid.cell * MM // BIN) for edge in edges)
        bins = Window.between(-bottom - 1, left, 1 - top, right + 1)
        return SurfaceGround(self.grid, self.terrain.around(bins))

    def under(self, window: Window, valid: np.ndarray) -> np.ndarray:
        """Elevations in metres under the valid cells of a window, and NaN under the others."""
        elevations = np.full(window.shape, np.nan)
        elevations[valid] = self.terrain.at(*_millimetres(self.grid, window, valid)) / MM
        return elevations


def write_normalized_surface(
    surface: Raster,
    dtm: Raster | None,
    output: Path,
    job: Job,
    terrain_output: Path | None,
    extent: Extent | None = None,
) -> None:
    """The surface minus the terrain, on the surface's grid. With no `dtm`, the terrain is estimated.

    Only the `extent` is written, but the ground and its offset are found from all of the surface.
    """
    part = extent.window_on(surface.grid, surface.frame, surface.name) if extent else surface.grid.extent
    windows = [tile.core for tile in plan_tiles(part, job.tile_size, 0, surface.filled())]
    outputs = [(output, "chm", "canopy height"), (terrain_output, "elevation", "elevation")]
    with ExitStack() as stack:
        grounds: Iterable[Raster | SurfaceGround]
        if dtm:
            dtm = dtm.onto(surface.grid, surface.frame)
            grounds, files, offset = itertools.repeat(dtm), dtm.paths, _datum_offset(surface, dtm, job)
        else:
            job.warn(f"{CLOSED_CANOPY_WARNING} Give a DTM if you can.")
            estimated = stack.enter_context(_estimate_ground(surface, job.part(0, 0.6)))
            grounds, files = map(estimated.around, windows), (str(estimated.terrain.ground.folder),)
            job, offset = job.part(0.6, 1), 0.0
        calls = (partial(_heights_in, surface, offset, *pair) for pair in zip(windows, grounds))
        write, all_counts = (
            stack.enter_context(create_rasters(surface.grid.cropped(part), surface.frame, *outputs)),
            [],
        )
        for window, heights, terrain, counts in run_calls(calls, len(windows), job, surface.paths + files):
            write(window._replace(row=window.row - part.row, col=window.col - part.col), heights, terrain)
            all_counts.append(counts)
        total = HeightCounts.total(all_counts)
        if not total.known + total.unknown:
            raise CrownwiseError(f"{surface.name} holds no elevations. Choose a surface model that has some.")
        total.check(surface.name, dtm, job)


def _datum_offset(surface: Raster, dtm: Raster, job: Job) -> float:
    """How far the surface's bare ground lies above the terrain, where that is plain enough to correct."""
    differences = [np.empty(0, np.float32)]
    coarse = surface.at(max(surface.grid.cell, _MIN_CELL))
    for window in coarse.sample_windows(_SAMPLES, _SAMPLE_SIZE):
        top, ground = coarse.read(window), dtm.onto(coarse.grid, coarse.frame).read(window)
        differences.append((top.values[0] - ground.values[0])[top.valid & ground.valid])
    level = ground_level(np.concatenate(differences))
    if level is None or abs(level) < _NOTED_OFFSET or not _OFFSET_LIMITS[0] < level < _OFFSET_LIMITS[1]:
        return 0.0
    found = (
        f"What looks like bare ground in {surface.name} lies {abs(level):.1f} m "
        f"{'above' if level > 0 else 'below'} {dtm.name}"
    )
    if 0 < level < _CORRECTED_OFFSET:
        job.warn(f"{found}. Unless it is grass or a crop, every tree is too tall by as much.")
        return 0.0
    job.warn(
        f"{found}, as when their vertical datums differ, so all heights are corrected by that much. If that "
        "level is a crop or a thicket instead, subtract the two in the raster calculator."
    )
    return round(level, 3)


def _heights_in(
    surface: Raster, offset: float, window: Window, ground: Raster | SurfaceGround
) -> tuple[Window, np.ndarray, np.ndarray, HeightCounts]:
    block = surface.read(window)
    if isinstance(ground, SurfaceGround):
        terrain = ground.under(window, block.valid).astype(np.float32)
    else:
        dtm = ground.read(window)
        terrain = np.where(block.valid & dtm.valid, dtm.values[0] + offset, np.nan)
    # Stored elevations are off by a fraction of a millimetre, which would decide the top of each plateau.
    heights = (block.values[0] - terrain).round(3)
    return window, np.maximum(heights, 0), terrain, HeightCounts.from_heights(heights[block.valid])


@contextmanager
def _estimate_ground(surface: Raster, job: Job) -> Iterator[SurfaceGround]:
    coarse = surface.at(max(surface.grid.cell, _MIN_CELL))
    tiles = plan_tiles(coarse.grid.extent, _TILE_SIZE, 0, coarse.filled())
    with scratch_folder(surface.file.path, 0, job) as scratch:
        lows, ground = scratch / "candidates", scratch / "ground"
        for folder in (lows, ground):
            folder.mkdir()
        calls = (partial(_lowest_cells, coarse, tile.core, lows, number) for number, tile in enumerate(tiles))
        entries = run_calls(calls, len(tiles), job.part(0, 0.2), [*surface.paths, str(scratch)])
        candidates = Store.from_entries(lows, entries)
        found, _ = densify(candidates, Store.from_entries(ground, ()), SURFACE_SEED_CELL, job.part(0.2, 1))
        yield SurfaceGround(surface.grid, PointTerrain(found, _BLOCK_BINS))


def _lowest_cells(surface: Raster, window: Window, folder: Path, number: int) -> np.ndarray:
    block = surface.read(window)
    records = np.zeros((np.count_nonzero(block.valid), WIDTH), np.int32)
    records[:, X], records[:, Y] = _millimetres(surface.grid, window, block.valid)
    records[:, Z] = np.rint(block.values[0, block.valid] * MM)
    return write_records(folder, number, records[lowest_in_cells(records, CANDIDATE_CELL)])[0]


def _millimetres(grid: Grid, window: Window, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, cols = np.nonzero(chosen)
    east = np.rint((cols + window.col + 0.5) * grid.cell * MM).astype(np.int64)
    south = np.rint((rows + window.row + 0.5) * grid.cell * MM).astype(np.int64)
    return east, -south
