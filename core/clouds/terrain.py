"""The elevation of the ground anywhere in a survey, from its ground points or from a raster.

Coordinates and elevations are the store's whole millimetres.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Union

import numpy as np

from ..geometry.delaunay import Triangulation
from ..geometry.grid import Window
from ..io.rasters import Raster
from .store import BIN, MM, Store

# A triangle with a circumcircle no larger is the same in any tile with twice this margin.
TRUSTED_RADIUS = 16_000
# Margins in bins. The wider ones serve only places far from any ground, such as the middle of a roof.
_MARGINS = (2 * TRUSTED_RADIUS // BIN, 8, 32)
_MAX_GROUND_POINTS = 3_000_000
# How many points give the slope beyond the ground's edge, and how many a point is compared with.
_SLOPE_POINTS, _NEIGHBOURS = 12, 8
# Between these distances from ground points, their own slope gives way to a large triangle.
_NEAR, _FAR = 2_000, 6_000
_MAX_EXTRAPOLATION = 10_000
_MAX_SLOPE = 1.5
# Decides between neighbours that are equally near by their place, rather than by their order.
_TIE_BREAK = np.array([1e-3, 3.1e-3])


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
                    return self.around_block(block, x, y)
                if here.any():
                    z[here] = self.around_block(block, x[here], y[here])
        return z

    def around_block(self, block: Window, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """As `at`, for places in and just beyond one of its blocks, all from that block's triangles."""
        ground = self.ground.around(block.grown(_MARGINS[0]))
        z, distance = ground_elevations(ground.read(), x, y)
        for narrow, wide in zip(_MARGINS, _MARGINS[1:]):
            far = np.flatnonzero(distance > narrow * BIN / 4)
            wider = self.ground.around(block.grown(wide))
            if len(far) and ground.count < wider.count <= _MAX_GROUND_POINTS:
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

    def around_block(self, block: Window, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.at(x, y)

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


def ground_elevations(ground: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The terrain through `ground` (point, xyz) at x, y, and how far from any ground each place is.

    It is linear on the Delaunay triangles, where the distance is given as 0. Along the edge of the
    data those are slivers that join distant points, so there the local slope is continued instead.
    """
    if not len(ground) or not len(x):
        return np.full(len(x), np.nan), np.full(len(x), np.inf, np.float32)
    triangles = Triangulation((int(x[0]), int(y[0]))).add(*ground.T[:3])
    z, distance = triangles.interpolate(x, y, TRUSTED_RADIUS), np.zeros(len(x), np.float32)
    if len(loose := np.flatnonzero(np.isnan(z))):
        local, distance[loose] = local_planes(ground, x[loose], y[loose])
        spanning = triangles.interpolate(x[loose], y[loose])
        weight = np.clip((distance[loose] - _NEAR) / (_FAR - _NEAR), 0, 1)
        z[loose] = local + np.nan_to_num(weight * (spanning - local))
    return z, distance


def local_planes(ground: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The elevation on a plane through the nearest ground point that slopes as its neighbours do.

    Also returns the distance to that point.
    """
    ground = ground[:, :3].astype(float)
    tree, places = _kd_tree(ground), np.column_stack([x, y]) + _TIE_BREAK
    distance, nearest = tree.query(places)
    anchors, anchor_of = np.unique(nearest, return_inverse=True)
    _, around = tree.query(ground[anchors, :2] + _TIE_BREAK, range(1, min(_SLOPE_POINTS, len(ground)) + 1))
    _, slopes = _fitted_planes(ground[around], np.ones(around.shape))
    reach = np.minimum(1, _MAX_EXTRAPOLATION / np.maximum(distance, 1))
    rise = (slopes[anchor_of] * (places - ground[nearest, :2])).sum(axis=1)
    return ground[nearest, 2] + rise * reach, distance


def prominences(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each point stands above the plane of its neighbours, and their mean distance."""
    if len(points) <= _NEIGHBOURS // 2:
        return np.zeros(len(points)), np.ones(len(points))
    points = points.astype(float)
    distances, around = _kd_tree(points).query(points[:, :2], range(2, min(_NEIGHBOURS + 1, len(points)) + 1))
    distance = distances.mean(axis=1) + 1
    centres, slopes = _fitted_planes(points[around], (0.3 + distances / distance[:, None]) ** -2)
    offsets = points - centres
    return offsets[:, 2] - (slopes * offsets[:, :2]).sum(axis=1), distance


def _kd_tree(points: np.ndarray) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(points[:, :2], balanced_tree=False, compact_nodes=False)


def _fitted_planes(groups: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the gradient of each group (group, point, xyz), by weighted least squares."""
    weights = weights / weights.sum(axis=1, keepdims=True)
    centres = np.einsum("gp,gpa->ga", weights, groups)
    offsets = (groups - centres[:, None]) * np.sqrt(weights)[..., None]
    (xx, xy, xz), (_, yy, yz) = (offsets.transpose(0, 2, 1)[:, :2] @ offsets).transpose(1, 2, 0)
    # Points in one line say nothing of the slope across it, which damping holds at 0.
    spread = xx + yy
    damping = 1 + spread * np.where(xx * yy - xy**2 < 0.01 * spread**2, 0.01, 0)
    xx, yy = xx + damping, yy + damping
    slopes = np.column_stack([yy * xz - xy * yz, xx * yz - xy * xz]) / (xx * yy - xy**2)[:, None]
    return centres, slopes / np.maximum(np.hypot(*slopes.T) / _MAX_SLOPE, 1)[:, None]
