"""What the network's outputs mean: the targets that reference trees give them, and the loss against those."""

from __future__ import annotations

import math

import numpy as np

from ...ml.logistic import sigmoid
from ...runtime.jit import kernel

# The outputs of a block: the logit of the heatmap, which peaks on the centres of trees; the offset to that
# centre in rows and columns; and the logs of the half-sides of the crown's box.
HEATMAP, OFFSET, SIZE, OUTPUTS = 0, slice(1, 3), slice(3, 5), 5
# Offsets and half-sides are in multiples of this many blocks.
OFFSET_UNIT, SIZE_UNIT = 2.0, 3.0
# Centres are rare, so an untrained heatmap starts low.
INITIAL_OUTPUTS = (-3.0, 0.0, 0.0, 0.0, 0.0)

# The sigma of a tree's Gaussian: as a share of its half-side, and at least, in blocks, for boxes and points.
_SIGMA_SHARE, _MIN_SIGMA, _POINT_SIGMA = 0.35, 1.0, 1.4
_CENTRE_WEIGHT, _BOX_WEIGHT = 2.0, 0.5
_HUBER_DELTA = 0.2


@kernel
def draw_targets(centres: np.ndarray, halves: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> None:
    """Puts a Gaussian on each tree. The blocks under it learn the offset to its centre, and its size.

    `centres` and `halves` are in blocks, and `halves` is 0 where the size is unknown.
    """
    for i in range(targets.shape[0]):
        for j in range(targets.shape[1]):
            weights[i, j, HEATMAP] = 1
    for tree in range(len(centres)):
        row, col, sized = centres[tree, 0], centres[tree, 1], halves[tree, 0] > 0 and halves[tree, 1] > 0
        floor = _MIN_SIGMA if sized else _POINT_SIGMA
        tall, wide = max(_SIGMA_SHARE * halves[tree, 0], floor), max(_SIGMA_SHARE * halves[tree, 1], floor)
        for i in range(max(int(row - 3 * tall), 0), min(int(row + 3 * tall) + 1, targets.shape[0])):
            for j in range(max(int(col - 3 * wide), 0), min(int(col + 3 * wide) + 1, targets.shape[1])):
                down, across = row - i - 0.5, col - j - 0.5
                heat = math.exp(-0.5 * ((down / tall) ** 2 + (across / wide) ** 2))
                if heat > targets[i, j, HEATMAP]:
                    # Every tree counts alike, however many blocks it covers.
                    weight = heat / (tall * wide) if heat > 0.1 else 0.0
                    targets[i, j, HEATMAP] = heat
                    targets[i, j, 1], targets[i, j, 2] = down / OFFSET_UNIT, across / OFFSET_UNIT
                    for axis in range(2):
                        targets[i, j, 3 + axis] = math.log(halves[tree, axis] / SIZE_UNIT) if sized else 0.0
                        weights[i, j, 1 + axis], weights[i, j, 3 + axis] = weight, weight if sized else 0.0


def loss_gradient(outputs: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the cross-entropy of the heatmap, which counts more near centres, plus Huber's loss on the boxes."""
    gradient = _BOX_WEIGHT * np.clip((outputs - targets) / _HUBER_DELTA, -1, 1)
    heatmap = targets[..., HEATMAP]
    gradient[..., HEATMAP] = (sigmoid(outputs[..., HEATMAP]) - heatmap) * (1 + _CENTRE_WEIGHT * heatmap)
    return gradient * weights
