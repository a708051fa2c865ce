"""The ground on which trees were sought. Every figure per hectare divides by it.

Without it, unsurveyed or masked ground would pass for ground with no trees.
"""

from __future__ import annotations

import base64
import copy
import itertools
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import astuple
from typing import Any, TypeVar

import numpy as np
from osgeo import gdal, ogr

from ..geometry.grid import Bounds, Grid, Window
from ..geometry.shapes import Shapes
from ..geometry.wkb import from_wkb
from ..runtime.job import Job
from ..runtime.json_fields import JsonField
from ..runtime.limits import MAX_TILES
from ..tiling.tiles import plan_tiles
from .region import EVERYWHERE, Region

BLOCK = 256
FULL, EMPTY = np.ones((BLOCK, BLOCK), bool), np.zeros((BLOCK, BLOCK), bool)
# A block's row and column among all blocks.
Place = tuple[int, int]
SameArea = TypeVar("SameArea", bound="MappedArea")


class MappedArea(ABC):
    """A mask on `grid`, held in blocks, of which the full and the empty ones take no memory.

    It ends at the outline of `region`, wherever that cuts a cell.
    """

    grid: Grid
    region: Region = EVERYWHERE
    # A stand that does not touch these has no data.
    bounds: Bounds
    # A smaller share of a stand without data is within the mask's own error, and counts as none.
    tolerance = 0.01
    # Fewer square metres than this without data, in a stand that has some, may be just a gap in the canopy.
    doubtful_m2 = 0.0

    @abstractmethod
    def block(self, place: Place) -> np.ndarray:
        """The mask of one block, before `region` cuts it."""

    @abstractmethod
    def windows(self) -> list[Window]:
        """Parts of the grid that together hold the data that is worth mapping."""

    def limited_to(self: SameArea, region: Region) -> SameArea:
        part = copy.copy(self)
        part.region = self.region & region
        return part

    def covers(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The area on a lattice: a row for each of the sorted `y`, and a column for each of the sorted `x`."""
        mask = self.blocks_cover(x, y)
        return mask & self.region.covers(x, y) if self.region and mask.any() else mask

    def blocks_cover(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """As `covers`, before `region` cuts the area."""
        rows, cols = self.cells_of(x, y)
        mask = np.empty((len(y), len(x)), bool)
        for (row, down), (col, across) in itertools.product(_runs(rows // BLOCK), _runs(cols // BLOCK)):
            block = self.block((row, col))
            if block is FULL or block is EMPTY:
                mask[down, across] = block is FULL
            else:
                mask[down, across] = block[np.ix_(rows[down] % BLOCK, cols[across] % BLOCK)]
        return mask

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Which points lie on the area."""
        rows, cols = self.cells_of(x, y)
        held = np.zeros(len(x), bool)
        for place, which in by_block(rows, cols).items():
            held[which] = self.block(place)[rows[which] % BLOCK, cols[which] % BLOCK]
        return held & self.region.holds(x, y) if self.region else held

    def cells_of(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = self.grid.locate(x, y)
        return np.floor(rows).astype(np.int64), np.floor(cols).astype(np.int64)

    def outline(self, job: Job) -> Shapes:
        """The area as one shape."""
        pieces = ogr.Geometry(ogr.wkbMultiPolygon)
        for place in sorted({place for window in self.windows() for place, _ in _blocks_of(window)}):
            for polygon in _polygons(self.block(place), place):
                pieces.AddGeometry(polygon)
            job.check()
        if pieces.IsEmpty():
            return from_wkb([None])
        # In whole cells, so that the blocks join exactly. Rows count upwards, which keeps rings anticlockwise.
        union = from_wkb([bytes(pieces.UnionCascaded().ExportToIsoWkb(ogr.wkbNDR))])
        return self.region.clip(union.mapped(lambda col, up: self.grid.corner(-up, col)))


class SurveyedArea(MappedArea):
    """An area that was measured, cell by cell, on a raster or a point cloud."""

    def __init__(self, grid: Grid, blocks: Mapping[Place, np.ndarray]) -> None:
        self.grid, self.bounds, self._blocks = grid, grid.bounds, blocks

    @classmethod
    def from_masks(cls, grid: Grid, masks: Iterable[tuple[Window, np.ndarray]]) -> SurveyedArea:
        blocks: dict[Place, np.ndarray] = {}
        for window, mask in masks:
            for place, piece in _blocks_of(window):
                if (part := mask[piece.within(window)]).any():
                    block = blocks.get(place, EMPTY).copy()
                    block[piece.within(block_window(place))] = part
                    blocks[place] = FULL if block.all() else block
        return cls(grid, blocks)

    def block(self, place: Place) -> np.ndarray:
        return self._blocks.get(place, EMPTY)

    def windows(self) -> list[Window]:
        return [block_window(place) & self.grid.extent for place in self._blocks]

    @property
    def cell_count(self) -> int:
        return sum(np.count_nonzero(mask) for mask in self._blocks.values())

    def within(self, other: MappedArea) -> SurveyedArea:
        """The part of this area that lies in another."""

        def shared(place: Place) -> tuple[Window, np.ndarray]:
            window, steps = block_window(place), np.arange(BLOCK)
            x, y = self.grid.centre(window.row + steps, window.col + steps)
            return window, self._blocks[place] & other.blocks_cover(x, y)

        area = SurveyedArea.from_masks(self.grid, map(shared, self._blocks))
        return area.limited_to(self.region & other.region)

    def to_dict(self) -> dict[str, Any]:
        """Each block is its row, its column, and its bits, which are empty for a full one."""
        blocks = [[*place, "" if mask is FULL else _packed(mask)] for place, mask in self._blocks.items()]
        region = {"region": self.region.to_dict()} if self.region else {}
        return {"grid": astuple(self.grid), "blocks": blocks, **region}

    @classmethod
    def from_dict(cls, saved: JsonField) -> SurveyedArea:
        west, north, cell, rows, cols = saved["grid"].items(5, 5)
        grid = Grid(west.number(), north.number(), cell.number(1e-3, 1e4), rows.integer(), cols.integer())
        blocks = (block.items(3, 3) for block in saved["blocks"].items(0, MAX_TILES))
        area = cls(grid, {(row.integer(), col.integer()): _unpacked(bits) for row, col, bits in blocks})
        return area if saved["region"].missing else area.limited_to(Region.from_dict(saved["region"]))


def block_window(place: Place) -> Window:
    return Window(place[0] * BLOCK, place[1] * BLOCK, BLOCK, BLOCK)


def by_block(rows: np.ndarray, cols: np.ndarray) -> dict[Place, np.ndarray]:
    """The indices of the cells that lie in each block."""
    rows, cols = rows // BLOCK, cols // BLOCK
    order = np.lexsort((cols, rows))
    groups = np.split(order, np.flatnonzero(np.diff(rows[order]) | np.diff(cols[order])) + 1)
    return {(int(rows[group[0]]), int(cols[group[0]])): group for group in groups if len(group)}


def _blocks_of(window: Window) -> list[tuple[Place, Window]]:
    """The blocks that a window touches, each with the part that lies in it."""
    return [(tile.place, tile.core) for tile in plan_tiles(window, BLOCK, 0)]


def _runs(values: np.ndarray) -> list[tuple[int, slice]]:
    """Each run of equal values, and where it lies."""
    cuts = [0, *map(int, np.flatnonzero(np.diff(values)) + 1), len(values)]
    return [(int(values[start]), slice(start, stop)) for start, stop in zip(cuts, cuts[1:])]


def _packed(mask: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(np.packbits(mask).tobytes())).decode()


def _unpacked(saved: JsonField) -> np.ndarray:
    if not saved.text():
        return FULL
    try:
        packed = zlib.decompressobj().decompress(base64.b64decode(saved.text()), FULL.size // 8)
        return np.unpackbits(np.frombuffer(packed, np.uint8)).reshape(FULL.shape) > 0
    except (ValueError, zlib.error):
        saved.refuse("should be a packed mask")


def _polygons(mask: np.ndarray, place: Place) -> list[ogr.Geometry]:
    raster = gdal.GetDriverByName("MEM").Create("", BLOCK, BLOCK, 1, gdal.GDT_Byte)
    raster.SetGeoTransform((place[1] * BLOCK, 1, 0, -place[0] * BLOCK, 0, -1))
    band = raster.GetRasterBand(1)
    band.WriteRaster(0, 0, BLOCK, BLOCK, mask.tobytes())
    # GDAL 3.11 merged the drivers of memory, and deprecates the old one.
    driver = "MEM" if raster.GetDriver().GetMetadataItem("DCAP_VECTOR") else "Memory"
    memory = ogr.GetDriverByName(driver).CreateDataSource("")
    layer = memory.CreateLayer("data", geom_type=ogr.wkbPolygon)
    gdal.Polygonize(band, band, layer, -1)
    return [feature.GetGeometryRef().Clone() for feature in layer]
