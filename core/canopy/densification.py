"""Ground classification by progressive TIN densification (Axelsson 2000).

Points are rows that start with x, y and z in whole millimetres.
"""

from __future__ import annotations

import math

import numpy as np

from ..geometry.delaunay import Triangulation
from .ground_surface import TRUSTED_RADIUS, local_planes

CANDIDATE_CELL = 1_000
_SEED_CELL = 16_000
_FURTHEST = 1_400
_ANGLES = (6, 10, 14)
_MOST_ROUNDS = 20


def lowest_in_cells(points: np.ndarray, cell: int) -> np.ndarray:
    """The index of the lowest point in each square cell."""
    x, y, z = points[:, :3].T.astype(np.int64)
    cells = (y // cell << 32) + x // cell
    order = np.lexsort(((y << 32) + x, z, cells))
    return order[np.diff(cells[order], prepend=cells[order[:1]] - 1) != 0]


def find_ground(candidates: np.ndarray, doubtful: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Which candidates are ground, given some `known` ground. `doubtful` ones are never seeds."""
    is_ground = np.zeros(len(candidates), bool)
    sure = np.flatnonzero(~doubtful)
    is_ground[sure[lowest_in_cells(candidates[sure], _SEED_CELL)]] = True
    ground = np.concatenate([known[:, :3], candidates[is_ground, :3]])
    if not len(ground) or not len(candidates):
        return is_ground
    triangles = Triangulation((int(ground[0, 0]), int(ground[0, 1]))).add(*ground.T)
    for angle in _ANGLES:
        for _ in range(_MOST_ROUNDS):
            waiting = np.flatnonzero(~is_ground)
            x, y, z = candidates[waiting, :3].T
            above = z - triangles.interpolate(x, y, TRUSTED_RADIUS)
            dx, dy, _ = triangles.corners_around(x, y)
            reach = np.hypot(dx, dy).min(axis=1)
            loose = np.isnan(above)
            plane, _, reach[loose] = local_planes(ground, x[loose], y[loose])
            above[loose] = z[loose] - plane
            new = waiting[np.abs(above) <= np.minimum(_FURTHEST, reach * math.tan(math.radians(angle)))]
            if not len(new):
                break
            is_ground[new] = True
            triangles.add(*candidates[new, :3].T)
            ground = np.concatenate([ground, candidates[new, :3]])
    return is_ground
