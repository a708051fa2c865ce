"""The share of each stand's mapped ground that lies under canopy, whichever stand holds the top."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Union

import numpy as np

from ...data.mapped_area import BLOCK, MappedArea, Place, block_window, by_block
from ...data.provenance import DetectorRecord
from ...data.trees import Trees
from ...geometry.crs import MetricCRS
from ...geometry.grid import Grid, Window
from ...geometry.shapes import Shapes
from ...io.features import Layer
from ...io.rasters import Raster
from ...io.tree_reading import are_boxes
from ...runtime.arithmetic import ratio
from ...runtime.job import Job
from ...tiling.tiles import Tile, run_tasks
from ..trees.crown_cells import CrownCells
from .canopy_metrics import tiles_within
from .stands import Stands

if TYPE_CHECKING:
    from ...clouds.cloud import Cloud, Points

# Canopy starts at the second of these heights, or lower where lower trees were sought.
_CANOPY_M = (0.5, 2.0)
# A large stand is sampled. These many cells give its cover to about a quarter of a percent.
_SAMPLES, _MAX_STEP = 40_000, 8
# Beyond these many in all, even small stands are sampled, a metre apart.
_MANY_CELLS = 4e6
# Points are taken in cells that hold about the square of this many pulses.
_PULSES_A_SIDE = 1.5
_CELLS_ACROSS_CROWN, _CELLS_AT_ONCE, _WIDEST_CROWN_M = 8, 2e6, 200.0


class CrownMask:
    """The ground under any of the crowns that were added, as a bit for each small cell."""

    def __init__(self) -> None:
        self.grid = Grid(0.0, 0.0, 0.5, 0, 0)
        self._blocks: dict[Place, np.ndarray] = {}

    @classmethod
    def from_layer(cls, layer: Layer, frame: MetricCRS, job: Job) -> CrownMask:
        """Crowns that are drawn as boxes are the ellipses within."""
        mask, done = cls(), 0
        for batch in layer.batches([]):
            shapes, done = batch.shapes(frame), done + len(batch)
            mask.add(_ellipses(shapes) if not layer.find("edge") and are_boxes(layer, shapes) else shapes)
            job.advance(done / layer.count)
        return mask

    def noting(self, batches: Iterable[Trees]) -> Iterator[Trees]:
        """Adds the crowns of each batch as it passes."""
        for trees in batches:
            self.add(trees.crowns)
            yield trees

    def add(self, crowns: Shapes) -> None:
        bounds = crowns.bounds()
        sides = bounds[:, 2:] - bounds[:, :2]
        drawn = np.flatnonzero((crowns.areas() > 0) & (sides.max(axis=1) < _WIDEST_CROWN_M))
        if not len(drawn):
            return
        if not self._blocks:
            cell = 2.0 ** round(math.log2(np.median(sides[drawn]) / _CELLS_ACROSS_CROWN))
            # Off the round coordinates, on which the edges of traced crowns lie.
            self.grid = Grid(0.01, 0.01, min(max(cell, 1 / 16), 0.5), 0, 0)
        load = (sides[drawn] / self.grid.cell + 1).prod(axis=1).cumsum() // _CELLS_AT_ONCE
        for some in np.split(drawn, np.flatnonzero(np.diff(load)) + 1):
            cells = CrownCells.from_shapes(crowns.take(some), self.grid)
            for place, which in by_block(cells.rows, cells.cols).items():
                block = np.zeros((BLOCK, BLOCK), bool)
                block[cells.rows[which] % BLOCK, cells.cols[which] % BLOCK] = True
                self._blocks[place] = np.packbits(block) | self._blocks.get(place, np.uint8(0))

    def blocks(self) -> Iterator[tuple[Window, np.ndarray]]:
        for place, bits in self._blocks.items():
            yield block_window(place), np.unpackbits(bits).reshape(BLOCK, BLOCK)


Canopy = Union[Raster, "Cloud", CrownMask]


class Cover(NamedTuple):
    """Each stand's share, and in words what that is a share of."""

    shares: np.ndarray
    basis: str


def canopy_cover(
    canopy: Canopy,
    stands: Stands,
    hectares: np.ndarray,
    area: MappedArea,
    detector: DetectorRecord | None,
    job: Job,
) -> Cover:
    """By cells of heights, by their highest points, or by crowns. `hectares` are the stands' in the mapped `area`."""
    if isinstance(canopy, CrownMask):
        basis = "the share of the mapped ground that lies under any crown's outline"
        return Cover(_under_crowns(canopy, stands, hectares, area, job), basis)
    if isinstance(canopy, Raster):
        chm = canopy.at(max(canopy.grid.cell, 0.25))
        tiles = tiles_within(chm, stands.boxes(), job)
        samples = run_tasks(partial(_sample_raster, chm, _step(chm.grid.cell, hectares)), tiles, job.local())
    else:
        grid = canopy.grid(max(round(_PULSES_A_SIDE / math.sqrt(canopy.pulse_density), 1), 0.5))
        samples = (part for _, part in canopy.map(partial(_highest_returns, grid), grid, 0.0, job.local()))
    lowest = float(np.clip(detector.min_height if detector else np.inf, *_CANOPY_M))
    heights = lowest, (detector and detector.max_height) or np.inf
    return Cover(
        _share_within(samples, heights, stands, area),
        f"the share of the mapped ground whose canopy is at least {lowest:g} m high",
    )


def _under_crowns(
    crowns: CrownMask, stands: Stands, hectares: np.ndarray, area: MappedArea, job: Job
) -> np.ndarray:
    grid, covered = crowns.grid, np.zeros(len(stands))
    step = _step(grid.cell, hectares)
    for window, mask in crowns.blocks():
        rows, cols = _scattered(window, step, mask > 0)
        np.add.at(covered, _count(stands, area, *grid.centre(rows + window.row, cols + window.col))[1], 1)
        job.check()
    return np.minimum(ratio(covered * (step * grid.cell) ** 2 / 10_000, hectares), 1)


def _count(stands: Stands, area: MappedArea, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point on the mapped area and its stand."""
    mapped = np.flatnonzero(area.holds(x, y))
    point, stand = stands.members(x[mapped], y[mapped])
    return mapped[point], stand


def _share_within(
    samples: Iterable[np.ndarray], heights: tuple[float, float], stands: Stands, area: MappedArea
) -> np.ndarray:
    seen, covered = np.zeros((2, len(stands)))
    for x, y, z in samples:
        point, stand = _count(stands, area, x, y)
        is_canopy = (z[point] >= heights[0]) & (z[point] <= heights[1])
        seen += np.bincount(stand, minlength=len(stands))
        covered += np.bincount(stand, is_canopy, len(stands))
    return ratio(covered, seen)


def _step(cell: float, hectares: np.ndarray) -> int:
    """One cell is sampled in each square of so many a side."""
    cells = 10_000 * hectares[hectares > 0] / cell**2
    if not len(cells):
        return 1
    least = 1 / cell if cells.sum() > _MANY_CELLS else 1
    return int(min(max(math.sqrt(np.percentile(cells, 10) / _SAMPLES), least, 1), _MAX_STEP))


def _scattered(window: Window, step: int, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sampled cells of a window that are `wanted`. They are the same whatever the tiling.

    Each lies at its own place in its square, since a plain lattice could keep step with planted rows.
    """
    down = np.arange(window.row // step, (window.bottom - 1) // step + 1)[:, None]
    across = np.arange(window.col // step, (window.right - 1) // step + 1)
    mixed = (down * 73_856_093 ^ across * 19_349_663) % 1_000_003
    mixed = mixed * mixed % 999_983
    rows, cols = down * step + mixed % step, across * step + mixed // step % step
    inside = window.holds(rows, cols)
    rows, cols = rows[inside] - window.row, cols[inside] - window.col
    return rows[wanted[rows, cols]], cols[wanted[rows, cols]]


def _sample_raster(chm: Raster, step: int, tile: Tile) -> np.ndarray:
    values, valid, _ = chm.read(tile.core)
    rows, cols = _scattered(tile.core, step, valid)
    return np.array([*chm.grid.centre(rows + tile.core.row, cols + tile.core.col), values[0, rows, cols]])


def _highest_returns(grid: Grid, points: Points, tile: Tile) -> np.ndarray:
    """One for each cell, since an oblique scan puts more of its points on trees than between them."""
    points = points.take(tile.core.holds(*grid.locate(points.x, points.y)))
    rows, cols = np.floor(grid.locate(points.x, points.y)).astype(np.int64)
    highest = np.full(tile.core.shape, -np.inf, np.float32)
    np.maximum.at(highest, (rows - tile.core.row, cols - tile.core.col), points.z)
    rows, cols = np.nonzero(np.isfinite(highest))
    return np.array([*grid.centre(rows + tile.core.row, cols + tile.core.col), highest[rows, cols]])


def _ellipses(boxes: Shapes) -> Shapes:
    bounds = boxes.bounds()
    bounds = bounds[np.isfinite(bounds[:, 0]), None]
    circle = Shapes.circles(np.zeros(1), np.zeros(1), 0.5, 24).xy[:-1] + 0.5
    return Shapes.from_rings(bounds[..., :2] + circle * (bounds[..., 2:] - bounds[..., :2]))
