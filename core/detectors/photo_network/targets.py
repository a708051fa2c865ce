"""What the photo network's outputs are to be. Beyond those of a heatmap, they say which cells are crown."""

from __future__ import annotations

import numpy as np

from ...ml.logistic import sigmoid
from ...ml.network.layers import space_to_depth
from .. import heatmaps
from ..heatmaps import OFFSET, SIZE

# The network gives its outputs once for each block of this many cells a side.
STRIDE = 4
# The logit that a cell is crown, for each cell of the block in reading order.
COVER = slice(heatmaps.OUTPUTS, heatmaps.OUTPUTS + STRIDE**2)
OUTPUTS = COVER.stop

_MIN_SIGMA = 0.6
_BOX_WEIGHT, _COVER_WEIGHT = 0.4, 0.35 / STRIDE**2


def draw_targets(
    trees: np.ndarray, labelled: np.ndarray, cover: np.ndarray, size_weight: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The targets of each block, and their weights.

    `trees` has rows, columns and half-sides in cells. `cover` runs from 0 to 1, and is NaN where unknown.
    """
    targets, weights = heatmaps.targets_of_boxes(trees, labelled, STRIDE, OUTPUTS, _MIN_SIGMA)
    weights[..., OFFSET] *= _BOX_WEIGHT
    weights[..., SIZE] *= _BOX_WEIGHT * size_weight
    targets[..., COVER] = np.nan_to_num(known := _by_block(cover))
    weights[..., COVER] = _COVER_WEIGHT * (_by_block(labelled) & ~np.isnan(known))
    return targets, weights


def cover_of_boxes(
    trees: np.ndarray, shape: tuple[int, ...], inner: float = 0.85, outer: float = 1.15
) -> np.ndarray:
    """1 within the `inner` share of the ellipse in a box, 0 beyond the `outer` share of all, and NaN between."""
    nearest = np.full(shape, np.inf)
    for row, col, tall, wide in trees:
        top, left = max(int(row - outer * tall), 0), max(int(col - outer * wide), 0)
        near = nearest[top : max(int(row + outer * tall) + 1, 0), left : max(int(col + outer * wide) + 1, 0)]
        rows, cols = np.ogrid[top : top + near.shape[0], left : left + near.shape[1]]
        np.minimum(near, np.hypot((rows + 0.5 - row) / tall, (cols + 0.5 - col) / wide), out=near)
    return np.select([nearest < inner, nearest < outer], [1, np.nan], 0).astype(np.float32)


def loss_gradient(outputs: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """That of the heatmap and its boxes, plus that of the cross-entropy of the cover."""
    gradient = heatmaps.loss_gradient(outputs, targets, weights)
    gradient[..., COVER] = weights[..., COVER] * (sigmoid(outputs[..., COVER]) - targets[..., COVER])
    return gradient


def _by_block(cells: np.ndarray) -> np.ndarray:
    return space_to_depth(cells[None, ..., None], STRIDE)[0]
