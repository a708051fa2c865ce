"""Finds the faces and brows of cliffs, which the ground's classification leaves out."""

from __future__ import annotations

import numpy as np

from .columns import RAISED_METRES, Columns

# Rock lies no higher than the ground within reach, where that rises by so much.
_ROCK_REACH, _ROCK_RISE = 24.0, 6.0
# The shares of its points that are single returns, and whose neighbourhood is flat.
_ROCK_SOLID, _ROCK_FLAT = 0.9, 0.6
_MAX_PEAKED = 0.05
# A neighbourhood's points, the metres that it may span, and its thickness as a share of its width.
_ROCK_NEIGHBOURS, _ROCK_SPAN, _ROCK_THICKNESS = 12, 6.0, 0.25
_MIN_POINTS = 10


def on_rock(columns: Columns, doubted: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """Solid, thin surfaces under the brow of a cliff, which are too steep for the ground to follow."""
    from scipy import ndimage
    from scipy.spatial import cKDTree

    found, width = np.zeros(len(doubted), bool), 2 * round(_ROCK_REACH / columns.cell) + 1
    brow = ndimage.maximum_filter(columns.highest(columns.z, ground), width)
    foot = -ndimage.maximum_filter(columns.highest(-columns.z, ground), width)
    brow[brow < foot + _ROCK_RISE] = -np.inf
    raised = doubted & (columns.height > RAISED_METRES / 3)
    below = raised & (columns.z <= columns.at_points(brow) + 1)
    if not below.any():
        return found
    singles, everything = (
        ndimage.correlate(columns.count(chosen), np.ones((3, 3), int))
        for chosen in (below & columns.is_single, raised)
    )
    below &= columns.at_points(singles >= _ROCK_SOLID * everything)
    tested = np.flatnonzero(below)
    if len(tested) < 2 * _ROCK_NEIGHBOURS:
        return found

    # One point in each metre, so that a dense survey is judged at the same scale as a sparse one.
    points = np.column_stack([columns.x[tested], columns.y[tested], columns.z[tested]]).astype(float)
    keys = np.floor(points).astype(np.int64) @ np.array([1, 2**12, 2**24])
    _, voxel, counts = np.unique(keys, return_inverse=True, return_counts=True)
    centres = np.column_stack([np.bincount(voxel, axis) for axis in points.T]) / counts[:, None]
    if len(centres) < 2 * _ROCK_NEIGHBOURS:
        return found
    distances, near = cKDTree(centres).query(centres, 2 * _ROCK_NEIGHBOURS)
    offsets = centres[near[:, :_ROCK_NEIGHBOURS]]
    offsets -= offsets.mean(axis=1, keepdims=True)
    spreads = np.linalg.eigvalsh(offsets.transpose(0, 2, 1) @ offsets)
    is_flat = spreads[:, 0] <= _ROCK_THICKNESS**2 * spreads[:, 1]
    is_rock = (is_flat[near].mean(axis=1) >= _ROCK_FLAT) & (distances[:, -1] < _ROCK_SPAN)
    found[tested] = is_rock[near[:, :_ROCK_NEIGHBOURS]].any(axis=1)[voxel]

    # A crown at the foot of a slope is as smooth to a camera, but rock has no peaks, and meets the ground above.
    faces, count = ndimage.label(columns.count(found), np.ones((3, 3)))
    face = columns.at_points(faces)
    above = ndimage.maximum_filter(columns.highest(columns.z, ground), 5)
    meets = found & (columns.height > RAISED_METRES) & (columns.z <= columns.at_points(above) + 0.5)
    peaks = found & columns.at_points(_peaks(columns, doubted | ground))
    met, peaked, points_in = (np.bincount(face[kind], minlength=count + 1) for kind in (meets, peaks, found))
    found &= ((met >= _MIN_POINTS) & (peaked <= _MAX_PEAKED * points_in))[face]
    # The brow itself is a crease, and not flat.
    beside = ndimage.maximum_filter(columns.highest(columns.z, found), 5)
    return below & (columns.z <= columns.at_points(beside) + 0.5)


def _peaks(columns: Columns, chosen: np.ndarray) -> np.ndarray:
    """The cells from which the surface falls away in all four directions within a crown's width."""
    from scipy import ndimage

    top, width = columns.highest(columns.z, chosen), 2 * round(_ROCK_REACH / 2 / columns.cell) + 1
    top = np.where(np.isinf(top), np.inf, top)
    opened = np.maximum(*(ndimage.grey_opening(top, size) for size in ((1, width), (width, 1))))
    return top > opened + RAISED_METRES
