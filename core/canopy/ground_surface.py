"""The terrain between and just beyond ground points. Coordinates are whole millimetres."""

from __future__ import annotations

import numpy as np

from ..geometry.delaunay import Triangulation

# A triangle with a circumcircle no larger is the same in any tile with twice this margin.
TRUSTED_RADIUS = 16_000
_NEIGHBOURS = 12
# Between these distances from ground points, their own slope gives way to a large triangle.
_NEAR, _FAR = 2_000, 6_000
_LONGEST_EXTRAPOLATION = 10_000
_STEEPEST = 1.5
_BATCH = 50_000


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
        local, _, distance[loose] = local_planes(ground, x[loose], y[loose])
        spanning = triangles.interpolate(x[loose], y[loose])
        weight = np.clip((distance[loose] - _NEAR) / (_FAR - _NEAR), 0, 1)
        z[loose] = local + np.nan_to_num(weight * (spanning - local))
    return z, distance


def local_planes(
    ground: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Planes through the nearest ground point, sloping as those around it do: z, slope and distance."""
    from scipy.spatial import cKDTree

    # Sorted, so that ties between neighbours do not depend on the order of the files.
    ground = ground[np.lexsort(ground.T[2::-1]), :3].astype(float)
    tree = cKDTree(ground[:, :2], balanced_tree=False, compact_nodes=False)
    places = np.column_stack([x, y]).astype(float)
    distance, nearest = tree.query(places)
    anchors, anchor_of = np.unique(nearest, return_inverse=True)
    slopes = np.empty((len(anchors), 2))
    for start in range(0, len(anchors), _BATCH):
        batch = slice(start, start + _BATCH)
        _, around = tree.query(ground[anchors[batch], :2], range(1, min(_NEIGHBOURS, len(ground)) + 1))
        slopes[batch] = _fitted_slopes(ground[around])
    reach = np.minimum(1, _LONGEST_EXTRAPOLATION / np.maximum(distance, 1))
    rise = (slopes[anchor_of] * (places - ground[nearest, :2])).sum(axis=1) * reach
    return ground[nearest, 2] + rise, np.hypot(*slopes.T)[anchor_of], distance


def _fitted_slopes(groups: np.ndarray) -> np.ndarray:
    """The least-squares gradient of each group (group, point, xyz)."""
    x, y, z = np.moveaxis(groups - groups.mean(axis=1, keepdims=True), 2, 0)
    xx, yy, xy, xz, yz = ((a * b).sum(axis=1) for a, b in ((x, x), (y, y), (x, y), (x, z), (y, z)))
    # Points in one line say nothing of the slope across it, which damping holds at 0.
    spread = xx + yy
    damping = 1 + spread * np.where(xx * yy - xy**2 < 0.01 * spread**2, 0.01, 0)
    xx, yy = xx + damping, yy + damping
    slopes = np.column_stack([yy * xz - xy * yz, xx * yz - xy * xz]) / (xx * yy - xy**2)[:, None]
    return slopes / np.maximum(np.hypot(*slopes.T) / _STEEPEST, 1)[:, None]
