"""Tells roofs from crowns in a canopy height model: a roof is made of planes, and a crown curves everywhere."""

from __future__ import annotations

import numpy as np

from ..filters.smoothing import gaussian_reach, smooth

# In metres: the blur that hides a survey's noise, and the step over which curvature is measured.
_BLUR, _STEP = 0.3, 0.6
# Per metre. The smoothest dome of a broad crown curves twice as much.
_MAX_CURVATURE = 0.12
# The edges and ridges of a roof curve too, so only a share of it is plane.
_PLANE_SHARE = 0.15


def roof_reach(cell: float) -> float:
    """The metres around a segment that decide whether it is a roof."""
    return cell * (gaussian_reach(_BLUR / cell) + max(round(_STEP / cell), 1))


def are_roofs(
    heights: np.ndarray, known: np.ndarray, labels: np.ndarray, count: int, cell: float
) -> np.ndarray:
    """For each of the segments that are labelled from 1 to `count`, whether it is a roof."""
    step = max(round(_STEP / cell), 1)
    surface, (rows, cols) = np.pad(smooth(heights, known, _BLUR / cell), step), np.nonzero(labels)

    def at(down: int, across: int) -> np.ndarray:
        return surface[rows + step * (1 + down), cols + step * (1 + across)]

    plane = np.ones(len(rows), bool)
    for down, across in ((0, 1), (1, 0), (1, 1), (1, -1)):
        bend = abs(at(down, across) + at(-down, -across) - 2 * at(0, 0))
        plane &= bend < _MAX_CURVATURE * (down**2 + across**2) * (step * cell) ** 2
    own = labels[rows, cols] - 1
    return np.bincount(own, plane, count) > _PLANE_SHARE * np.bincount(own, minlength=count)
