"""What the photo network's outputs are to be. Beyond those of a heatmap, they say which cells are crown."""

from __future__ import annotations

import numpy as np

from ...ml.logistic import sigmoid
from ...ml.network.layers import space_to_depth
from .. import heatmaps
from ..heatmaps import HEATMAP, OFFSET, SIZE

# The network gives its outputs once for each block of this many cells a side.
STRIDE = 4
# The logit that a cell is crown, for each cell of the block in reading order.
COVER = slice(heatmaps.OUTPUTS, heatmaps.OUTPUTS + STRIDE**2)
OUTPUTS = COVER.stop

_MIN_SIGMA = 0.6
_BOX_WEIGHT, _COVER_WEIGHT = 0.4, 0.35 / STRIDE**2
# A crown that a border cuts is a tree if this much of its box is left. Less is neither right nor wrong.
_MIN_SHOWN = 0.4


def draw_targets(
    trees: np.ndarray, labelled: np.ndarray, cover: np.ndarray, size_weight: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The targets of each block, and their weights.

    `trees` has rows, columns and half-sides in cells. `cover` runs from 0 to 1, and is NaN where unknown.
    """
    shape = (labelled.shape[0] // STRIDE, labelled.shape[1] // STRIDE)
    targets, weights = np.zeros((2, *shape, OUTPUTS), np.float32)
    low, high = (np.clip(trees[:, :2] + side * trees[:, 2:], 0, labelled.shape) for side in (-1, 1))
    sized = (trees[:, 2:] > 0).all(axis=1)
    shown = np.prod(high - low, axis=1) / np.where(sized, 4 * np.prod(trees[:, 2:], axis=1), 1)
    whole = np.where(sized, shown >= _MIN_SHOWN, (low == trees[:, :2]).all(axis=1))
    centres, halves = (low + high)[whole] / (2 * STRIDE), (high - low)[whole] / (2 * STRIDE)
    heatmaps.draw_targets(centres, halves, _MIN_SIGMA, targets, weights)
    for (top, left), (bottom, right) in zip(
        *(np.rint(each[~whole & (shown > 0.1)] / STRIDE).astype(int) for each in (low, high))
    ):
        weights[top:bottom, left:right, HEATMAP] *= targets[top:bottom, left:right, HEATMAP] > 0.1
    weights[..., OFFSET] *= _BOX_WEIGHT
    weights[..., SIZE] *= _BOX_WEIGHT * size_weight
    inside = _by_block(labelled)
    weights[..., : COVER.start] *= inside.any(axis=2, keepdims=True)
    targets[..., COVER] = np.nan_to_num(known := _by_block(cover))
    weights[..., COVER] = _COVER_WEIGHT * (inside & ~np.isnan(known))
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
