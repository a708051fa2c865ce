"""Tells from reference trees how right each candidate is."""

from __future__ import annotations

import numpy as np

from ...accuracy.scoring import ReferencePlot
from ...geometry.grid import Grid
from ...geometry.planar import paired_box_iou
from .candidates import Candidates
from .judge import Labelled

# Labels rise from wrong to right between these overlaps with a drawn crown,
_OVERLAPS = (0.2, 0.5)
# or fall between these distances from a stem or a top, as shares of the distance at which trees pair.
_NEAR, _FAR = 0.17, 0.42
_NEAREST_TREES = 6
# Candidates in one square this many metres wide count as views of the same tree.
_SITE = 12.0


def label_candidates(
    found: Candidates, features: tuple[str, ...], grid: Grid, reference: ReferencePlot
) -> Labelled:
    """The candidates within the plot, labelled."""
    x, y = grid.centre(found.rows, found.cols)
    inside = reference.outline.contains(0, x, y)
    found, x, y = found.take(inside), x[inside], y[inside]
    sites = (np.floor(y / _SITE) * 2**24 + np.floor(x / _SITE)).astype(np.int64)
    return Labelled(features, found.table(features), _labels(found, grid, reference), sites)


def _labels(found: Candidates, grid: Grid, reference: ReferencePlot) -> np.ndarray:
    from scipy.spatial import cKDTree

    trees = reference.trees.take(reference.scored)
    if not len(trees) or not len(found):
        return np.zeros(len(found))
    boxes, nearest = found.boxes(grid), list(range(1, min(_NEAREST_TREES, len(trees)) + 1))
    if trees.has_crowns:
        _, which = cKDTree(_middles(trees.boxes)).query(_middles(boxes), nearest)
        iou = np.max([paired_box_iou(boxes, trees.boxes[nth]) for nth in which.T], axis=0)
        return np.interp(iou, _OVERLAPS, [0, 1])
    apexes = np.column_stack(grid.centre(found.rows, found.cols))
    distance, _ = cKDTree(np.column_stack([trees.x, trees.y])).query(apexes, nearest)
    # A strict rule still leaves a cell or two, since the peak of a match is no surer than that.
    ramp = np.maximum(np.array([_NEAR, _FAR]) * reference.rule.distance, np.array([1, 3]) * grid.cell)
    # Points give no size, but a crown that holds several of them is too large.
    held = (distance < found.radius[:, None]).sum(axis=1)
    return np.interp(distance[:, 0], ramp, [1, 0]) / np.maximum(held, 1)


def _middles(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, :2] + boxes[:, 2:]) / 2
