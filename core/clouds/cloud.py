"""A point cloud as methods see it: clean points in metres, read by area and mapped over tiles."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..geometry.crs import MetricCRS
from ..geometry.grid import Bounds, Grid, Window
from ..io.points.files import ISOLATED
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_calls
from .store import BIN, INDEX, MM, Attributes, Store, X, Y, Z
from .terrain import Terrain

Result = TypeVar("Result")

_MAX_POINTS_PER_TILE = 2_000_000
_MIN_TILE_METRES = 32


@dataclass(frozen=True)
class Points:
    """In metres. `z` is the height above ground, and 0 on buildings and water."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    intensity: np.ndarray
    return_number: np.ndarray
    return_count: np.ndarray
    classification: np.ndarray
    # Its place among all of the survey's points.
    index: np.ndarray
    # The flight line, which LAS calls the point source.
    strip: np.ndarray

    def __len__(self) -> int:
        return len(self.x)

    @property
    def first(self) -> np.ndarray:
        """Which are first returns. All are, in a cloud with no return numbers."""
        return self.return_number <= 1

    def take(self, chosen: Any) -> Points:
        return Points(
            self.x[chosen],
            self.y[chosen],
            self.z[chosen],
            self.intensity[chosen],
            self.return_number[chosen],
            self.return_count[chosen],
            self.classification[chosen],
            self.index[chosen],
            self.strip[chosen],
        )


@dataclass(frozen=True)
class Cloud:
    """Made by `load_cloud`, and valid inside its `with` block. It may be read from any thread, and pickles.

    Densities are per m² of the area that has points. `terrain` is what was subtracted, if anything.
    """

    name: str
    frame: MetricCRS
    bounds: Bounds
    density: float
    pulse_density: float
    has_intensity: bool
    has_returns: bool
    every_point: bool
    survey_count: int
    origin: tuple[float, float]
    store: Store
    terrain: Terrain | None
    # The files' bounds, if their ground points were removed. A gap within them is open ground.
    open_ground: tuple[Bounds, ...] = ()

    def grid(self, cell: float) -> Grid:
        return Grid.covering(self.bounds, cell)

    def around(self, bounds: Bounds) -> Cloud:
        """The part needed to read `bounds`, which is small enough to send to a worker."""
        bins = self._bins(bounds)
        terrain = self.terrain.around(bins) if self.terrain else None
        return replace(self, store=self.store.around(bins), terrain=terrain)

    def read(self, bounds: Bounds) -> Points:
        """The points within `bounds`, edges included, in an order that all areas share."""
        records = self.store.around(self._bins(bounds)).read()
        area = self._millimetres(bounds)
        wanted = area.holds(*(np.ascontiguousarray(records[:, axis]) for axis in (Y, X)))
        if not self.every_point:
            wanted &= Attributes.from_records(records).classification != ISOLATED
        records = records.take(np.flatnonzero(wanted), axis=0)
        x, y = (records[:, axis] / MM for axis in (X, Y))
        x += self.origin[0]
        y += self.origin[1]
        classes, returns, intensity, strip = map(np.ascontiguousarray, Attributes.from_records(records)[:4])
        z = np.divide(records[:, Z], MM, dtype=np.float32)
        index = records[:, INDEX].astype(np.uint32)
        return Points(x, y, z, intensity, returns & 15, returns >> 4, classes, index, strip)

    def sample(self, count: int) -> Points:
        """About `count` neighbouring points, from the middle of the survey's widest part."""
        strip = max(self.store.strips(), key=lambda strip: strip.cols)
        x, y = np.array([strip.col + strip.cols / 2, strip.row + 0.5]) * BIN / MM + self.origin
        half = max(math.sqrt(count / self.density), BIN / MM) / 2
        return self.read((x - half, y - half, x + half, y + half))

    def ground_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The elevation of the ground, in metres. It is 0 for a survey that came as heights."""
        if self.terrain is None:
            return np.zeros(len(x))
        x, y = (np.rint((axis - zero) * MM).astype(np.int64) for axis, zero in zip((x, y), self.origin))
        return self.terrain.at(x, y) / MM

    def map(
        self, function: Callable[[Points, Tile], Result], grid: Grid, margin: float, job: Job
    ) -> Iterator[tuple[Tile, Result]]:
        """Yields each tile with `function` of the points in it and its `margin` of metres, in reading order."""
        return self.map_parts(partial(_with_points, function, grid), grid, margin, job)

    def map_parts(
        self, function: Callable[[Cloud, Tile], Result], grid: Grid, margin: float, job: Job
    ) -> Iterator[tuple[Tile, Result]]:
        """As `map`, for a function that takes the part of the cloud around its tile."""
        size, cells = self.tile_size(job.tile_size, grid.cell), grid.cells_in(margin)
        tiles = plan_tiles(grid.extent, size, cells, (grid.window(b).grown(cells) for b in self._filled()))
        calls = (partial(function, self.around(grid.cropped(tile.padded).bounds), tile) for tile in tiles)
        results = run_calls(calls, len(tiles), job, [str(self.store.folder)])
        return ((tile, result) for result, tile in zip(results, tiles))

    def tile_size(self, size: int, cell: float) -> int:
        """`size`, in cells of `cell` metres, halved until a tile's points fit in memory."""
        while size * cell >= 2 * max(_MIN_TILE_METRES, cell) and (
            self.store.max_per_block(math.ceil(size * cell * MM / BIN)) > _MAX_POINTS_PER_TILE
        ):
            size //= 2
        return size

    def column(self, dtype: Any) -> np.ndarray:
        """Zeros on disk, one for each point of the survey's files, to be filled by `Points.index`."""
        if self.survey_count > 2**32:
            raise CrownwiseError(f"{self.name} has over 4 billion points to rewrite. Process it in parts.")
        with tempfile.TemporaryFile(dir=self.store.folder) as stream:
            return np.memmap(stream, dtype, "w+", shape=self.survey_count)

    def _filled(self) -> Iterator[Bounds]:
        (x, y), step = self.origin, BIN / MM
        for strip in self.store.strips():
            west, south = x + strip.col * step, y + strip.row * step
            yield west, south, west + strip.cols * step, south + step

    def _millimetres(self, bounds: Bounds) -> Window:
        offsets = np.clip(np.subtract(bounds, self.origin * 2) * MM, 1 - 2**31, 2**31 - 2)
        west, south, east, north = (round(offset) for offset in offsets.tolist())
        return Window.between(south, west, north + 1, east + 1)

    def _bins(self, bounds: Bounds) -> Window:
        area = self._millimetres(bounds)
        return Window.between(area.row // BIN, area.col // BIN, -(-area.bottom // BIN), -(-area.right // BIN))


def _with_points(function: Callable[[Points, Tile], Result], grid: Grid, cloud: Cloud, tile: Tile) -> Result:
    return function(cloud.read(grid.cropped(tile.padded).bounds), tile)
