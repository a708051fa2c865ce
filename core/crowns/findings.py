"""A detection as trees to be scored: the same ones that mapping would give, without tracing outlines."""

from __future__ import annotations

import numpy as np

from ..data.scene import Detection, Scene
from ..data.trees import Trees
from ..runtime.jit import kernel


def found_trees(found: Detection, scene: Scene) -> Trees:
    """The detected trees in the frame's metres, with the boxes of their crowns if those were drawn."""
    return locate_trees(found, scene)[0]


def locate_trees(found: Detection, scene: Scene, min_height: float = 0.0) -> tuple[Trees, np.ndarray]:
    """The trees that the mask and the least height allow, and their indices in the detection."""
    rows, cols, grid = found.rows, found.cols, scene.grid
    kept = scene.allowed[rows, cols]
    height = None if scene.peaks is None or found.heights is not None else scene.peaks[rows, cols]
    boxes = None if found.outlines is None else found.outlines.bounds()
    if found.labels is not None:
        kept &= found.labels[rows, cols] == np.arange(1, len(rows) + 1)
        peaks = np.empty((0, 0), np.float32) if scene.peaks is None or not scene.bands else scene.peaks
        top, left, bottom, right, highest = _extents(found.labels, len(rows), peaks)
        boxes = np.column_stack([*grid.corner(bottom, left), *grid.corner(top, right)])
        height = highest if peaks.size else height
    height = height if found.heights is None else found.heights
    if height is not None:
        kept &= ~(height < min_height)
    trees = Trees.from_tops(*found.positions(grid), height, boxes=boxes)
    which = kept.nonzero()[0]
    return (trees if len(which) == len(kept) else trees.take(which)), which


@kernel
def _extents(labels: np.ndarray, count: int, peaks: np.ndarray) -> np.ndarray:
    """Rows of each crown's top, left, bottom and right edge in cells, and of its highest peak."""
    extents = np.full((5, count), np.nan)
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            tree = labels[row, col] - 1
            if tree < 0:
                continue
            # Written so that NaN, which marks a crown not yet seen, gives way.
            if not extents[0, tree] <= row:
                extents[0, tree] = row
            if not extents[1, tree] <= col:
                extents[1, tree] = col
            extents[2, tree] = row + 1
            if not extents[3, tree] > col:
                extents[3, tree] = col + 1
            if peaks.size and not np.isnan(peaks[row, col]) and not extents[4, tree] >= peaks[row, col]:
                extents[4, tree] = peaks[row, col]
    return extents
