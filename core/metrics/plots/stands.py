"""The areas that are summed over: the user's polygons or plots, the squares of a grid, or all the data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.fields import GRID_CELL, Field
from ...data.inferred_area import InferredArea
from ...data.mapped_area import MappedArea
from ...data.plots import PlotDesign
from ...data.trees import Trees
from ...geometry.crs import MetricCRS
from ...geometry.grid import Bounds, Grid, Window
from ...geometry.overlay import as_multipolygons
from ...geometry.shapes import Shapes
from ...io.features import Features, Layer
from ...io.plots import read_outlines
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ...tiling.tiles import plan_tiles
from .cells import Cells, Members, polygon_cells, polygon_members

MAX_SQUARES = 2_000_000
_MAX_BOXES = 2000
# Samples along each piece, by which its share with data is measured, and pieces along a tile of them.
_SAMPLES, _TILE = 10, 64
_ROW = 2**32
# Larger squares are measured in pieces of about this side.
_PIECE_M = 50.0


class Stands:
    """`shapes` are in the trees' frame. `rows`, `fields` and `geometry` are what the output starts from."""

    fields: Sequence[Field] = ()
    geometry: str | Layer = "polygon"
    # The user's own, where they come from one.
    layer: Layer | None = None

    def __init__(
        self, names: Sequence[str], shapes: Shapes, frame: MetricCRS, design: PlotDesign | None = None
    ) -> None:
        self.names, self.shapes, self.hectares, self.design = names, shapes, shapes.areas() / 10_000, design
        self.frame, self.rows = frame, Features({}, shapes.mapped(frame.from_metres), frame.crs)

    def __len__(self) -> int:
        return len(self.hectares)

    def warn(self, which: np.ndarray, words: str, job: Job) -> None:
        """Names some stands, if there are any. `words` follow "These stands"."""
        if which.any():
            job.warn(f"These stands {words}: {listing(itertools.compress(self.names, which))}.")

    def boxes(self, margin: float = 0.0) -> list[Bounds]:
        """Bounds that together hold the stands: their own, or one around all where they are many."""
        boxes = self.shapes.bounds()
        boxes = boxes[np.isfinite(boxes[:, 0])]
        if len(boxes) > _MAX_BOXES:
            boxes = np.r_[boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)][None]
        return list(boxes + margin * np.array([-1, -1, 1, 1]))

    def members(self, x: np.ndarray, y: np.ndarray) -> Members:
        """The stands that hold each point."""
        return polygon_members(self.shapes, x, y)

    def cells(self, mapped_area: MappedArea, cell_ha: float, job: Job) -> Cells:
        """The mapped ground, in cells of about `cell_ha`."""
        return polygon_cells(self.shapes, mapped_area, cell_ha, job)


def whole_area(mapped_area: MappedArea, frame: MetricCRS, job: Job) -> Stands:
    """One stand that covers all the data."""
    if isinstance(mapped_area, InferredArea):
        job.warn(
            "With no STANDS, CHM or POINTS, the area is that of the trees and of gaps up to 30 m wide. "
            "Give one of them for figures per hectare that include open ground."
        )
    stands = Stands(["Whole area"], mapped_area.outline(job), frame)
    stands.geometry = "multipolygon"
    return stands


def read_stands(
    layer: Layer, frame: MetricCRS, job: Job, radius: float | None = None, *, sized: bool = True
) -> Stands:
    """Polygons, or plots given as points or as rows with no position, with their own sizes or a `radius`."""
    if not layer.count:
        raise CrownwiseError(f"{layer.name} holds no stands. Check its selection and filter.")
    features = layer.read()
    names, shapes, design, rows = read_outlines(
        layer, features, frame, job, radius, placed=False, sized=sized
    )
    stands = Stands(names, shapes, frame, design)
    if layer.geometry == "none":
        stands.hectares = np.nan_to_num(design.hectares)
    stands.warn(~(stands.hectares > 0), "have no position or no area, so their figures are NULL", job)
    stands.layer, stands.fields, stands.rows, stands.geometry = layer, layer.fields, rows, layer
    if rows is not features:
        # A repair may leave an outline in several parts.
        stands.rows, stands.geometry = replace(rows, geometries=as_multipolygons(rows.wkb)), "multipolygon"
    if layer.geometry == "point":
        # As circles, the result can go straight into training.
        circles = shapes.mapped(lambda x, y: frame.from_metres(x, y, layer.crs))
        stands.rows = Features(features.columns, circles, layer.crs or frame.crs, layer.name)
        stands.geometry = "polygon"
    return stands


class GridStands(Stands):
    """The squares that hold data or trees, in reading order. Grid lines fall on multiples of `size`."""

    fields = (GRID_CELL,)

    def __init__(self, size: float, mapped_area: MappedArea, trees: Trees, job: Job) -> None:
        self._size = size
        self._grid = Grid(0.0, 0.0, size, 0, 0)
        boxes = (mapped_area.grid.cropped(window).bounds for window in mapped_area.windows())
        windows = [self._grid.window((w + 1e-6, s + 1e-6, e - 1e-6, n - 1e-6)) for w, s, e, n in boxes]
        everywhere = Window(-_ROW // 2, -_ROW // 2, _ROW, _ROW)
        self._tiles = [tile.core for tile in plan_tiles(everywhere, _TILE, 0, windows)]
        if sum(tile.cells for tile in self._tiles) > MAX_SQUARES:
            raise CrownwiseError(
                f"A GRID_SIZE of {size:g} m makes more than {MAX_SQUARES:,} cells here. Choose a larger one."
            )
        split = max(round(size / _PIECE_M), 1)
        rows, cols, shares = self._pieces(mapped_area, split, job)
        measured = _key(rows // split, cols // split)
        placed = np.isfinite(trees.x)
        self._keys = np.union1d(measured, _keys_of(size, trees.x[placed], trees.y[placed]))
        rows, cols = np.divmod(self._keys, _ROW)
        west, north = self._grid.corner(rows, cols - _ROW // 2)
        squares = Shapes.boxes(np.column_stack([west, north - size, west + size, north]))
        numbers = np.arange(len(squares)) + 1
        super().__init__([f"cell {number}" for number in numbers], squares, trees.origin.frame)
        self.hectares = np.full(len(squares), size**2 / 10_000)
        self.rows = replace(self.rows, columns={GRID_CELL.name: numbers})
        covered = np.bincount(np.searchsorted(self._keys, measured), shares, len(squares)) / split**2
        # A square that is all but covered counts as whole.
        self.mapped_hectares = self.hectares * np.where(covered >= 1 - mapped_area.tolerance, 1, covered)

    def members(self, x: np.ndarray, y: np.ndarray) -> Members:
        placed = np.flatnonzero(np.isfinite(x))
        keys = _keys_of(self._size, x[placed], y[placed])
        places = np.searchsorted(self._keys, keys)
        listed = np.append(self._keys, np.iinfo(np.int64).max)[places] == keys
        return Members(placed[listed], places[listed])

    def cells(self, mapped_area: MappedArea, cell_ha: float, job: Job) -> Cells:
        """Those of the whole area as one stand, so that neither a tree nor the total depends on the grid."""
        return polygon_cells(mapped_area.outline(job), mapped_area, cell_ha, job)

    def _pieces(self, mapped_area: MappedArea, split: int, job: Job) -> list[np.ndarray]:
        """The row, column and share with data of the squares' parts that have any."""
        step = self._size / split
        # A region may have details as small as a shed.
        spacing = 0.5 if mapped_area.region else 2.0
        samples = max(_SAMPLES, min(math.ceil(step / spacing), 100))
        found: list[tuple[np.ndarray, ...]] = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        for tile in self._tiles:
            fine = Window(*(split * number for number in tile))
            for (top, left, rows, cols), _, _ in plan_tiles(fine, _TILE * _SAMPLES * 2 // samples, 0):
                x = (left + (np.arange(cols * samples) + 0.5) / samples) * step
                y = -(top + (np.arange(rows * samples) + 0.5) / samples) * step
                share = mapped_area.covers(x, y).reshape(rows, samples, cols, samples).mean(axis=(1, 3))
                row, col = np.nonzero(share)
                found.append((row + top, col + left, share[row, col]))
                job.check()
        return [np.concatenate(column) for column in zip(*found)]


def _key(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return rows * _ROW + cols + _ROW // 2


def _keys_of(size: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return _key(-1 - np.floor(y / size).astype(np.int64), np.floor(x / size).astype(np.int64))
