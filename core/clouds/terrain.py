"""The elevation of the ground anywhere in a survey, from its ground points or from a raster."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Union

import numpy as np

from ..geometry.grid import Window
from ..io.rasters import Raster
from .ground_surface import TRUSTED_RADIUS, ground_elevations
from .store import BIN, MM, Store

# Margins in bins. The wider ones serve only places far from any ground, such as the middle of a roof.
_MARGINS = (2 * TRUSTED_RADIUS // BIN, 8, 32)
_MOST_GROUND_POINTS = 3_000_000


@dataclass(frozen=True)
class PointTerrain:
    """Triangulated in fixed blocks of `block_size` bins, so that no caller's tiling can change it."""

    ground: Store
    block_size: int

    def around(self, bins: Window) -> PointTerrain:
        return replace(self, ground=self.ground.around(bins.grown(self.block_size + _MARGINS[-1])))

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Elevations at places, all in the store's millimetres. NaN where no ground is within reach."""
        z, size = np.full(len(x), np.nan), self.block_size
        if not len(x):
            return z
        rows, cols = y // (size * BIN), x // (size * BIN)
        for row in range(rows.min(), rows.max() + 1):
            for col in range(cols.min(), cols.max() + 1):
                block, here = Window(row * size, col * size, size, size), (rows == row) & (cols == col)
                if here.all():
                    return self._in_block(block, x, y)
                if here.any():
                    z[here] = self._in_block(block, x[here], y[here])
        return z

    def _in_block(self, block: Window, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        ground = self.ground.around(block.grown(_MARGINS[0]))
        z, distance = ground_elevations(ground.read(), x, y)
        for narrow, wide in zip(_MARGINS, _MARGINS[1:]):
            far = np.flatnonzero(distance > narrow * BIN / 4)
            wider = self.ground.around(block.grown(wide))
            if len(far) and ground.count < wider.count <= _MOST_GROUND_POINTS:
                ground = wider
                z[far], distance[far] = ground_elevations(ground.read(), x[far], y[far])
        return z


@dataclass(frozen=True)
class RasterTerrain:
    """A terrain model in the survey's frame, interpolated between its cell centres."""

    dtm: Raster
    origin: tuple[float, float]

    def around(self, bins: Window) -> RasterTerrain:
        return self

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not len(x):
            return np.empty(0)
        rows, cols = (n - 0.5 for n in self.dtm.grid.locate(x / MM + self.origin[0], y / MM + self.origin[1]))
        top, left = math.floor(rows.min()), math.floor(cols.min())
        block = self.dtm.read(
            Window.between(top, left, math.floor(rows.max()) + 2, math.floor(cols.max()) + 2)
        )
        (i, down), (j, across) = np.divmod(rows - top, 1), np.divmod(cols - left, 1)
        i, j = i.astype(np.intp), j.astype(np.intp)
        total, weights = np.zeros(len(x)), np.zeros(len(x))
        for row, row_weight in ((i, 1 - down), (i + 1, down)):
            for col, col_weight in ((j, 1 - across), (j + 1, across)):
                weight = row_weight * col_weight * block.valid[row, col]
                total += weight * block.values[0, row, col]
                weights += weight
        return np.divide(total * MM, weights, out=np.full(len(x), np.nan), where=weights > 0)


Terrain = Union[PointTerrain, RasterTerrain]
