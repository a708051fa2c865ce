"""Where there was data. Without knowing it, unsurveyed ground would pass for ground with no trees."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from osgeo import gdal, ogr

from ..geometry.shapes import Shapes
from ..geometry.wkb import from_wkb
from ..grid import Bounds, Grid, Window
from ..io.rasters import Raster
from ..job import Job
from ..tiles import Tile, plan_tiles, run_tasks

if TYPE_CHECKING:
    from ..clouds.cloud import Cloud, Points

BLOCK = 256
FULL, EMPTY = np.ones((BLOCK, BLOCK), bool), np.zeros((BLOCK, BLOCK), bool)
Place = tuple[int, int]

# A void narrower than this hides no tree: it is a gap between returns.
_NARROW_VOID_M = 5.0


class Footprint(ABC):
    """A mask on `grid`, held in blocks, of which the full and the empty ones take no memory."""

    grid: Grid
    # A stand that does not touch these has no data.
    bounds: Bounds
    # A smaller share of a stand without data is within the mask's own error, and counts as none.
    tolerance = 0.01
    # A void of fewer square metres than this, in a stand that has data, may be just a gap in the canopy.
    doubtful_m2 = 0.0

    @abstractmethod
    def block(self, place: Place) -> np.ndarray:
        """The mask of the block in this row and column of blocks."""

    @abstractmethod
    def windows(self) -> list[Window]:
        """Parts of the grid that together hold the data that is worth mapping."""

    def covers(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The mask on a lattice: a row for each of the sorted `y`, and a column for each of the sorted `x`."""
        rows, cols = self.cells_of(x, y)
        mask = np.empty((len(y), len(x)), bool)
        for (row, down), (col, across) in itertools.product(_runs(rows // BLOCK), _runs(cols // BLOCK)):
            block = self.block((row, col))
            uniform = block is FULL or block is EMPTY
            mask[down, across] = (
                block is FULL if uniform else block[np.ix_(rows[down] % BLOCK, cols[across] % BLOCK)]
            )
        return mask

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Which points lie on the data."""
        rows, cols = self.cells_of(x, y)
        held = np.zeros(len(x), bool)
        for place, which in by_block(rows, cols).items():
            held[which] = self.block(place)[rows[which] % BLOCK, cols[which] % BLOCK]
        return held

    def cells_of(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = self.grid.locate(x, y)
        return np.floor(rows).astype(np.int64), np.floor(cols).astype(np.int64)

    def outline(self, job: Job) -> Shapes:
        """The data's area as one shape."""
        pieces = ogr.Geometry(ogr.wkbMultiPolygon)
        for place in sorted({place for window in self.windows() for place, _ in blocks_of(window)}):
            for polygon in _polygons(self.block(place), place):
                pieces.AddGeometry(polygon)
            job.check()
        if pieces.IsEmpty():
            return from_wkb([None])
        # In whole cells, so that the blocks join exactly. Rows count upwards, which keeps rings anticlockwise.
        union = from_wkb([bytes(pieces.UnionCascaded().ExportToIsoWkb(ogr.wkbNDR))])
        return union.mapped(lambda col, up: self.grid.corner(-up, col))


class SurveyFootprint(Footprint):
    """The cells of a raster or a point cloud that hold data."""

    def __init__(self, grid: Grid, masks: Iterable[tuple[Window, np.ndarray]]) -> None:
        self.grid = grid
        self._blocks: dict[Place, np.ndarray] = {}
        self._windows: list[Window] = []
        for window, mask in masks:
            for place, piece in blocks_of(window):
                if (part := mask[piece.within(window)]).any():
                    block = self.block(place).copy()
                    block[piece.within(block_window(place))] = part
                    self._blocks[place] = FULL if block.all() else block
                    self._windows.append(piece)
        self.bounds = grid.bounds

    def block(self, place: Place) -> np.ndarray:
        return self._blocks.get(place, EMPTY)

    def windows(self) -> list[Window]:
        return self._windows


def raster_footprint(raster: Raster, job: Job) -> Footprint:
    raster = raster.at(max(raster.grid.cell, 0.5))
    reach = raster.grid.cells_in(_NARROW_VOID_M / 2)
    # Tiles shrink to the data, which would cut off the narrow voids between its pieces.
    filled = [window.grown(reach) for window in raster.filled()]
    tiles = plan_tiles(raster.grid.extent, job.tile_size, 2 * reach, filled)
    masks = run_tasks(partial(_raster_mask, raster, reach), tiles, job, raster.paths)
    return SurveyFootprint(raster.grid, zip((tile.core for tile in tiles), masks))


def cloud_footprint(cloud: Cloud, job: Job) -> Footprint:
    grid = cloud.grid(1.0)
    reach = grid.cells_in(max(_NARROW_VOID_M / 2, 2 / np.sqrt(cloud.density)))
    masks = cloud.map(partial(_cloud_mask, grid, reach), grid, 2 * reach * grid.cell, job)
    return SurveyFootprint(grid, ((tile.core, mask) for tile, mask in masks))


def block_window(place: Place) -> Window:
    return Window(place[0] * BLOCK, place[1] * BLOCK, BLOCK, BLOCK)


def blocks_of(window: Window) -> list[tuple[Place, Window]]:
    """The blocks that a window touches, each with the part that lies in it."""
    return [(tile.place, tile.core) for tile in plan_tiles(window, BLOCK, 0)]


def by_block(rows: np.ndarray, cols: np.ndarray) -> dict[Place, np.ndarray]:
    """The indices of the cells that lie in each block."""
    rows, cols = rows // BLOCK, cols // BLOCK
    order = np.lexsort((cols, rows))
    groups = np.split(order, np.flatnonzero(np.diff(rows[order]) | np.diff(cols[order])) + 1)
    return {(int(rows[group[0]]), int(cols[group[0]])): group for group in groups if len(group)}


def _raster_mask(raster: Raster, reach: int, tile: Tile) -> np.ndarray:
    return _closed(raster.read(tile.padded).valid, reach)[tile.core.within(tile.padded)]


def _cloud_mask(grid: Grid, reach: int, points: Points, tile: Tile) -> np.ndarray:
    rows, cols = (np.floor(axis).astype(np.int64) for axis in grid.locate(points.x, points.y))
    held = tile.padded.holds(rows, cols)
    mask = np.zeros(tile.padded.shape, bool)
    mask[rows[held] - tile.padded.row, cols[held] - tile.padded.col] = True
    return _closed(mask, reach)[tile.core.within(tile.padded)]


def _closed(mask: np.ndarray, reach: int) -> np.ndarray:
    if mask.all() or not mask.any():
        return mask
    from scipy.ndimage import maximum_filter, minimum_filter

    return minimum_filter(maximum_filter(mask, 2 * reach + 1), 2 * reach + 1)


def _runs(values: np.ndarray) -> list[tuple[int, slice]]:
    """Each run of equal values, and where it lies."""
    cuts = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return [(int(values[start]), slice(start, stop)) for start, stop in zip(cuts, cuts[1:])]


def _polygons(mask: np.ndarray, place: Place) -> list[ogr.Geometry]:
    raster = gdal.GetDriverByName("MEM").Create("", BLOCK, BLOCK, 1, gdal.GDT_Byte)
    raster.SetGeoTransform((place[1] * BLOCK, 1, 0, -place[0] * BLOCK, 0, -1))
    band = raster.GetRasterBand(1)
    band.WriteRaster(0, 0, BLOCK, BLOCK, mask.tobytes())
    memory = ogr.GetDriverByName("Memory").CreateDataSource("")
    layer = memory.CreateLayer("data", geom_type=ogr.wkbPolygon)
    gdal.Polygonize(band, band, layer, -1)
    return [feature.GetGeometryRef().Clone() for feature in layer]
