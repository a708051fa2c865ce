"""The terrain between and just beyond ground points. Coordinates are whole millimetres."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..geometry.delaunay import Triangulation

# A triangle with a circumcircle no larger is the same in any tile with twice this margin.
TRUSTED_RADIUS = 16_000
# How many points give the slope beyond the ground's edge, and how many a point is compared with.
_SLOPE_POINTS, _PEERS = 12, 8
# Between these distances from ground points, their own slope gives way to a large triangle.
_NEAR, _FAR = 2_000, 6_000
_LONGEST_EXTRAPOLATION = 10_000
_STEEPEST = 1.5
# Decides between neighbours that are equally near by their place, rather than by their order.
_TIE_BREAK = np.array([1e-3, 3.1e-3])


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
    tree, places = _tree(ground), np.column_stack([x, y]) + _TIE_BREAK
    distance, nearest = tree.query(places)
    anchors, anchor_of = np.unique(nearest, return_inverse=True)
    _, around = tree.query(ground[anchors, :2] + _TIE_BREAK, range(1, min(_SLOPE_POINTS, len(ground)) + 1))
    _, slopes = _fitted_planes(ground[around], np.ones(around.shape))
    reach = np.minimum(1, _LONGEST_EXTRAPOLATION / np.maximum(distance, 1))
    return ground[nearest, 2] + (slopes[anchor_of] * (places - ground[nearest, :2])).sum(
        axis=1
    ) * reach, distance


def prominences(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each point stands above the plane of its neighbours, and their mean distance."""
    if len(points) <= _PEERS // 2:
        return np.zeros(len(points)), np.ones(len(points))
    points = points.astype(float)
    distances, around = _tree(points).query(points[:, :2], range(2, min(_PEERS + 1, len(points)) + 1))
    distance = distances.mean(axis=1) + 1
    centres, slopes = _fitted_planes(points[around], (0.3 + distances / distance[:, None]) ** -2)
    offsets = points - centres
    return offsets[:, 2] - (slopes * offsets[:, :2]).sum(axis=1), distance


def _tree(points: np.ndarray) -> Any:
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
    return centres, slopes / np.maximum(np.hypot(*slopes.T) / _STEEPEST, 1)[:, None]
