"""Crown outlines found along rays from the apex, and the diameters measured on them. Lengths are in cells."""

from __future__ import annotations

import math

import numpy as np

from ...runtime.jit import kernel


def ray_directions(count: int) -> np.ndarray:
    """Rows of east and north, anticlockwise from east."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


@kernel
def cast_rays(
    band: np.ndarray,
    labels: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    directions: np.ndarray,
    reach: int,
) -> np.ndarray:
    """For each apex and direction, how far out the band falls most steeply. The band is NaN where there is no data.

    A ray ends one pixel beyond its segment, or after `reach` steps. With no fall, the border stands.
    """
    radii = np.empty((len(rows), len(directions)))
    for tree in range(len(rows)):
        for ray in range(len(directions)):
            before, steepest, edge, step = np.float64(band[rows[tree], cols[tree]]), 0.0, 0, 0
            inside = True
            while inside and step < reach:
                step += 1
                row, col = rows[tree] - step * directions[ray, 1], cols[tree] + step * directions[ray, 0]
                value = _bilinear(band, row, col)
                if before - value > 0 and before - value >= steepest:
                    steepest, edge = before - value, step
                before = value
                inside = not math.isnan(value) and labels[int(row + 0.5), int(col + 0.5)] == tree + 1
            radii[tree, ray] = (edge or step) - 0.5
    return radii


@kernel
def _bilinear(band: np.ndarray, row: float, col: float) -> float:
    top, left = math.floor(row), math.floor(col)
    if not (0 <= top < band.shape[0] - 1 and 0 <= left < band.shape[1] - 1):
        return np.nan
    # Rounded, so that the same ray gives the same value wherever its tile begins.
    down, across = np.rint(1024 * (row - top)) / 1024, np.rint(1024 * (col - left)) / 1024
    upper = band[top, left] + across * (band[top, left + 1] - band[top, left])
    lower = band[top + 1, left] + across * (band[top + 1, left + 1] - band[top + 1, left])
    return upper + down * (lower - upper)


def without_spikes(radii: np.ndarray) -> np.ndarray:
    """The median of each ray and its two neighbours."""
    left, right = np.roll(radii, 1, axis=1), np.roll(radii, -1, axis=1)
    return radii.clip(np.minimum(left, right), np.maximum(left, right))


def diameters(rings: np.ndarray) -> np.ndarray:
    """For rings as (tree, vertex, 2): the mean of the two widths through the centre of the bounding box."""
    centred = rings - (rings.min(axis=1, keepdims=True) + rings.max(axis=1, keepdims=True)) / 2
    x, y = centred[..., 0], centred[..., 1]
    return (_width(x, y) + _width(y, x)) / 2


def _width(along: np.ndarray, off: np.ndarray) -> np.ndarray:
    """The distance between the outermost points at which each ring crosses the line where `off` is 0."""
    next_along, next_off = np.roll(along, -1, axis=1), np.roll(off, -1, axis=1)
    crosses = (off > 0) != (next_off > 0)
    at = along + (next_along - along) * off / np.where(crosses, off - next_off, 1)
    return np.where(crosses, at, -np.inf).max(axis=1) - np.where(crosses, at, np.inf).min(axis=1)


def clip_to_outlines(labels: np.ndarray, rows: np.ndarray, cols: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The segments, less the cells beyond each one's outline."""
    at = np.nonzero(labels)
    tree, count = labels[at] - 1, radii.shape[1]
    north, east = rows[tree] - at[0], at[1] - cols[tree]
    ray = np.rint(np.arctan2(north, east) / (2 * np.pi) * count).astype(int) % count
    result = np.zeros_like(labels)
    result[at] = np.where(np.hypot(north, east) <= radii[tree, ray], tree + 1, 0)
    return result
