"""Ground classification by progressive TIN densification (Axelsson 1999).

Points are rows that start with x, y and z in whole millimetres.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..geometry.delaunay import Triangulation
from .terrain import TRUSTED_RADIUS, local_planes, prominences

CANDIDATE_CELL = 1_000
# A camera sees nothing through a crown, so its seeds must lie further apart than a laser's.
LASER_SEED_CELL, SURFACE_SEED_CELL = 10_000, 20_000
CLOSED_CANOPY_WARNING = (
    "The ground is estimated from the lowest parts of the surface. Under closed canopy, where no ground "
    f"shows for {SURFACE_SEED_CELL // 1000} m or more, trees come out too short."
)

# A point joins the ground if it is no further above its triangle, and no steeper from any corner.
_MAX_DISTANCE, _MAX_SLOPE = 1_400, math.tan(math.radians(22))
_MAX_ROUNDS = 25


class _Tolerance(NamedTuple):
    """How far a point may stand above or below its neighbours: a height, and a slope on their distance."""

    above: tuple[float, float]
    below: tuple[float, float]
    passes: int


# A seed on a crown or a roof would lift the ground all around, so those are weeded out first.
_FOR_SEEDS = _Tolerance((0, 0.2), (math.inf, 0), 10)
# The wide angle climbs ridges and banks, but also shrubs, which are taken out afterwards.
_FOR_GROUND = _Tolerance((100, 0.05), (1_000, 0.3), 3)


def lowest_in_cells(points: np.ndarray, cell: int) -> np.ndarray:
    """The index of the lowest point in each square cell."""
    x, y, z = points[:, :3].T.astype(np.int64)
    if not len(x):
        return np.empty(0, np.intp)
    (row, down), (col, across) = np.divmod(y, cell), np.divmod(x, cell)
    cells = (row - row.min()) * (np.ptp(col) + 1) + col - col.min()
    order = np.argsort(cells)
    # Ties go by place rather than by order.
    rank = (z * cell * cell + down * cell + across)[order]
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    is_lowest = rank == np.repeat(np.minimum.reduceat(rank, starts), np.diff(starts, append=len(x)))
    lowest = np.flatnonzero(is_lowest)
    return order[lowest[np.searchsorted(lowest, starts)]]


def find_ground(
    candidates: np.ndarray, is_isolated: np.ndarray, known: np.ndarray, seed_cell: int
) -> np.ndarray:
    """Which candidates are ground, given some `known` ground. Isolated ones must not lie far below it."""
    points = np.concatenate([candidates[:, :3], known[:, :3]])
    is_known = np.arange(len(points)) >= len(candidates)
    is_isolated = np.append(is_isolated, np.zeros(len(known), bool))
    is_ground, sure = is_known.copy(), np.flatnonzero(~is_isolated)
    is_ground[sure[lowest_in_cells(points[sure], seed_cell)]] = True
    if is_ground.any():
        _drop_outliers(points, is_ground, is_known, _FOR_SEEDS)
        _densify(points, is_ground, is_isolated)
        _drop_outliers(points, is_ground, is_known, _FOR_GROUND)
    return is_ground[: len(candidates)]


def _drop_outliers(
    points: np.ndarray, is_ground: np.ndarray, is_known: np.ndarray, tolerance: _Tolerance
) -> None:
    (over, over_slope), (under, under_slope), passes = tolerance
    for _ in range(passes):
        ground = np.flatnonzero(is_ground)
        rise, distance = prominences(points[ground])
        outliers = (rise > over + over_slope * distance) | (-rise > under + under_slope * distance)
        outliers &= ~is_known[ground]
        if outliers.all() or not outliers.any():
            return
        is_ground[ground[outliers]] = False


def _densify(points: np.ndarray, is_ground: np.ndarray, is_isolated: np.ndarray) -> None:
    """Each round, every triangle takes in the lowest of its points that fit."""
    surface, new = Triangulation((int(points[0, 0]), int(points[0, 1]))), np.flatnonzero(is_ground)
    for _ in range(_MAX_ROUNDS):
        surface.add(*points[new].T)
        waiting = np.flatnonzero(~is_ground)
        x, y, z = points[waiting].T
        triangles, level = surface.locate(x, y, TRUSTED_RADIUS)
        reach = surface.nearest_corner(triangles, x, y)
        if (loose := np.isnan(level)).any():
            level[loose], reach[loose] = local_planes(points[is_ground], x[loose], y[loose])
        above = z - level
        fits = above <= np.minimum(_MAX_DISTANCE, _MAX_SLOPE * reach)
        fits &= (above > -_MAX_DISTANCE) | ~is_isolated[waiting]
        lowest_first = np.flatnonzero(fits)[np.argsort(above[fits], kind="stable")]
        new = waiting[lowest_first[np.unique(triangles[lowest_first], return_index=True)[1]]]
        if not len(new):
            return
        is_ground[new] = True
