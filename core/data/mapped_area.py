"""Where there was data. Without knowing it, unsurveyed ground would pass for ground with no trees."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
from osgeo import gdal, ogr

from ..geometry.grid import Bounds, Grid, Window
from ..geometry.shapes import Shapes
from ..geometry.wkb import from_wkb
from ..runtime.job import Job
from ..tiling.tiles import plan_tiles

BLOCK = 256
FULL, EMPTY = np.ones((BLOCK, BLOCK), bool), np.zeros((BLOCK, BLOCK), bool)
Place = tuple[int, int]


class MappedArea(ABC):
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


class SurveyedArea(MappedArea):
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
