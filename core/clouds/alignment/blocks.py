"""Fits a survey to a reference one block at a time, since a photogrammetric cloud drifts."""

from __future__ import annotations

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from ...geometry.grid import Bounds
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..cloud import Cloud
from .closest_points import Target, spread_sample
from .searching import best_offset
from .similarity import Similarity
from .surfaces import read_surface

_LEAST_POINTS = 500
_CHECKED_POINTS = 10_000
_LEAST_FIRM_POINTS = 30
_RIVAL_SHIFTS_M = 15.0
_LEAST_CLARITY = 0.5
_MOST_LEFT_M = 2.5
_MOST_DEGREES = 5.0
_MOST_GROWTH = 0.05


class Residuals(NamedTuple):
    """Median distances to the reference's surface, in metres. NaN where too few points come near it."""

    overall: float
    firm: float


class Block(NamedTuple):
    """`move` is None where the block has no reference, or does not match it; `fault` then says which."""

    x: float
    y: float
    points: int
    move: Similarity | None = None
    residuals: Residuals = Residuals(np.nan, np.nan)
    fault: str = ""


NO_REFERENCE, NO_MATCH = "no reference", "no match"


def fit_blocks(moving: Cloud, fixed: Cloud, size: float, reach: float, job: Job) -> list[Block]:
    """Equal blocks of about `size` metres over the moving cloud, less those that are next to empty."""
    west, south, east, north = moving.bounds
    across, up = (
        np.linspace(a, b, max(round((b - a) / size), 1) + 1) for a, b in ((west, east), (south, north))
    )
    tasks = []
    for (bottom, top), (left, right) in itertools.product(zip(up, up[1:]), zip(across, across[1:])):
        job.check()
        bounds, wider = (left, bottom, right, top), (left - reach, bottom - reach, right + reach, top + reach)
        if (part := moving.around(_rimmed(bounds))).store.count:
            tasks.append((part, bounds, fixed.around(_rimmed(wider)), wider))
    folders = [str(cloud.store.folder) for cloud in (moving, fixed)]
    return list(filter(None, run_tasks(partial(_fit_block, reach, job.tile_size), tasks, job, folders)))


def _rimmed(bounds: Bounds) -> Bounds:
    """With the cells that the edges cut."""
    return bounds[0] - 1, bounds[1] - 1, bounds[2] + 1, bounds[3] + 1


def _fit_block(reach: float, tile_size: int, task: tuple[Cloud, Bounds, Cloud, Bounds]) -> Block | None:
    moving, bounds, fixed, wider = task
    points = read_surface(moving, bounds, tile_size).points
    if len(points) < _LEAST_POINTS:
        return None
    surface, (x, y) = read_surface(fixed, wider, tile_size), points[:, :2].mean(axis=0)
    block = Block(float(x), float(y), len(points))
    offset = best_offset(points, surface.points, reach) if len(surface.points) >= _LEAST_POINTS else None
    if offset is None:
        return block._replace(fault=NO_REFERENCE)

    points, target = points[_over(points + offset.shift, surface.points)], Target(surface)
    move = target.fit(points, Similarity(points.mean(axis=0), np.eye(3), offset.shift))
    if move is None or not _is_match(move, points, surface.points):
        return block._replace(fault=NO_MATCH)
    return block._replace(
        move=move, residuals=_residuals(target, move(spread_sample(points, _CHECKED_POINTS)))
    )


def _is_match(move: Similarity, points: np.ndarray, surface: np.ndarray) -> bool:
    """Any two canopies can be brought close, but only the right fit stands out from the shifts around it."""
    if max(abs(move.turn), move.tilt) > _MOST_DEGREES or abs(move.scale - 1) > _MOST_GROWTH:
        return False
    left = best_offset(move(points), surface, _RIVAL_SHIFTS_M)
    return left is not None and left.clarity >= _LEAST_CLARITY and np.hypot(*left.shift[:2]) <= _MOST_LEFT_M


def _over(points: np.ndarray, surface: np.ndarray, cell: float = 2.0) -> np.ndarray:
    """Which points have the surface under them. Others would be drawn to its rim."""
    own, known = (
        (np.floor(some[:, :2] / cell).astype(np.int64) * [1 << 32, 1]).sum(axis=1)
        for some in (points, surface)
    )
    return np.isin(own, known)


def _residuals(target: Target, points: np.ndarray) -> Residuals:
    contacts = target.contacts(points)
    firm = abs(contacts.gaps[contacts.firm])
    return Residuals(
        float(np.median(abs(contacts.gaps))),
        float(np.median(firm)) if len(firm) >= _LEAST_FIRM_POINTS else np.nan,
    )
