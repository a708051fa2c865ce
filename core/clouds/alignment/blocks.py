"""Fits a survey to a reference one block at a time, since a photogrammetric cloud drifts."""

from __future__ import annotations

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from ...geometry.grid import Bounds, grown
from ...runtime.job import Job
from ...tiling.tiles import run_calls
from ..cloud import Cloud
from .icp import ReferenceSurface, Similarity, spread_sample
from .surfaces import best_offset, read_surface

NO_REFERENCE, NO_MATCH = "no reference", "no match"

_MIN_POINTS = 500
_CHECKED_POINTS = 10_000
_MIN_FIRM_POINTS = 30
_CHECKED_SHIFTS_M = 15.0
_MIN_CLARITY = 0.5
_MAX_REMAINING_SHIFT_M = 2.5
_COVER_CELL_M = 2.0
_MAX_DEGREES = 5.0
_MAX_SCALE_CHANGE = 0.05


class BlockFit(NamedTuple):
    """`transform` is None where the block has no reference, or does not match it; `failure` then says which."""

    x: float
    y: float
    points: int
    transform: Similarity | None = None
    # Median metres to the reference's surface, and to its firm parts. NaN where too few points come near.
    residual: float = np.nan
    firm_residual: float = np.nan
    failure: str = ""


def fit_blocks(moving: Cloud, fixed: Cloud, size: float, reach: float, job: Job) -> list[BlockFit]:
    """Equal blocks of about `size` metres over the moving cloud, less those that are next to empty."""
    west, south, east, north = moving.bounds
    across, up = (
        np.linspace(a, b, max(round((b - a) / size), 1) + 1) for a, b in ((west, east), (south, north))
    )
    calls = []
    for (bottom, top), (left, right) in itertools.product(zip(up, up[1:]), zip(across, across[1:])):
        job.check()
        bounds = left, bottom, right, top
        # A metre more takes in the cells that the edges cut.
        if (part := moving.around(grown(bounds, 1))).store.count:
            reference = fixed.around(grown(bounds, reach + 1))
            calls.append(partial(_fit_block, part, reference, bounds, reach, job.tile_size))
    folders = [str(cloud.store.folder) for cloud in (moving, fixed)]
    return list(filter(None, run_calls(iter(calls), len(calls), job, folders)))


def _fit_block(moving: Cloud, fixed: Cloud, bounds: Bounds, reach: float, tile_size: int) -> BlockFit | None:
    points = read_surface(moving, bounds, tile_size).points
    if len(points) < _MIN_POINTS:
        return None
    surface, (x, y) = read_surface(fixed, grown(bounds, reach), tile_size), points[:, :2].mean(axis=0)
    block = BlockFit(float(x), float(y), len(points))
    offset = best_offset(points, surface.points, reach) if len(surface.points) >= _MIN_POINTS else None
    if offset is None:
        return block._replace(failure=NO_REFERENCE)

    points, target = points[_over(points + offset.shift, surface.points)], ReferenceSurface(surface)
    transform = target.fit(points, Similarity(points.mean(axis=0), np.eye(3), offset.shift))
    if transform is None or not _is_match(transform, points, surface.points):
        return block._replace(failure=NO_MATCH)
    matched = target.correspondences(transform(spread_sample(points, _CHECKED_POINTS)))
    distances = abs(matched.distances)
    firm = np.median(distances[matched.firm]) if matched.firm.sum() >= _MIN_FIRM_POINTS else np.nan
    return block._replace(
        transform=transform, residual=float(np.median(distances)), firm_residual=float(firm)
    )


def _is_match(transform: Similarity, points: np.ndarray, surface: np.ndarray) -> bool:
    """Any two canopies can be brought close, but only the right fit stands out from the shifts around it."""
    degrees = max(abs(transform.rotation), transform.tilt)
    if degrees > _MAX_DEGREES or abs(transform.scale - 1) > _MAX_SCALE_CHANGE:
        return False
    remaining = best_offset(transform(points), surface, _CHECKED_SHIFTS_M)
    if remaining is None or not remaining.clarity >= _MIN_CLARITY:
        return False
    return bool(np.hypot(*remaining.shift[:2]) <= _MAX_REMAINING_SHIFT_M)


def _over(points: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Which points have the surface under them. Others would be drawn to its rim."""
    own, known = (
        (np.floor(some[:, :2] / _COVER_CELL_M).astype(np.int64) * [1 << 32, 1]).sum(axis=1)
        for some in (points, surface)
    )
    return np.isin(own, known)
