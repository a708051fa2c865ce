"""What the network's outputs mean: the targets and the loss that trees give them, and the way back to trees."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...data.scene import Scene
from ...filters.maxima import find_maxima, snap_to_summits
from ...filters.smoothing import smooth
from ...geometry.planar import box_iou
from ...ml.logistic import sigmoid
from ...ml.network.unet import ALIGNMENT, STRIDE, UNet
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

# Lower peaks of the heatmap are never trees.
MIN_PEAK = 0.02
_BLUR = 0.5
_MAX_OFFSET = 4
# Of two boxes that share more than this of their union, the weaker is a duplicate.
_MAX_IOU = 0.2
# The half-side, in cells, of a box whose size was not learned.
_POINT_HALF = 2.0
_MAX_OUTPUT = 50.0
# Mirroring an image turns the sign of the offset in columns.
_MIRRORED = np.array([1, 1, -1, 1, 1], np.float32)

# The cells that blurring, offsets and snapping add to the network's reach.
DECODING_REACH = 3 * STRIDE + _MAX_OFFSET + 2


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


class HeatmapPeaks(NamedTuple):
    """The cells of the tops, the height of each peak, and each crown's top, left, bottom and right in cells."""

    rows: np.ndarray
    cols: np.ndarray
    peak: np.ndarray
    boxes: np.ndarray

    def take(self, which: np.ndarray) -> HeatmapPeaks:
        return HeatmapPeaks(*(column[which] for column in self))


def find_centres(
    networks: Sequence[UNet], image: np.ndarray, scene: Scene, max_radius: float | None
) -> HeatmapPeaks:
    """All possible trees. `max_radius` limits the half-sides, in cells; None if no sizes were learned."""
    # Blocks are tied to the whole raster's grid, so that tiling changes nothing.
    before = np.array(scene.window[:2]) % ALIGNMENT
    padding = tuple(zip(before, -(before + scene.valid.shape) % ALIGNMENT))
    valid = np.pad(scene.valid, padding)
    outputs = _mean_outputs(networks, np.pad(image, (*padding, (0, 0))), valid)
    known = np.asarray(valid.reshape(len(outputs), STRIDE, -1, STRIDE).any(axis=(1, 3)))
    heatmap = known * sigmoid(outputs[..., HEATMAP])
    smoothed = smooth(heatmap, known, _BLUR)
    blocks = np.column_stack(find_maxima(smoothed, smoothed > MIN_PEAK, np.zeros_like(smoothed)))
    offsets, sizes = _decode_boxes(outputs, heatmap, blocks)
    # Whole cells and fractions are kept apart, since their sum would round differently from tile to tile.
    cells = STRIDE * blocks - before + np.floor(offsets).astype(int)
    halves = np.full(sizes.shape, _POINT_HALF) if max_radius is None else np.clip(sizes, 1, max_radius)
    middles = cells + np.round(offsets % 1 * 64) / 64
    halves = np.round(halves * 64) / 64
    boxes = np.hstack([middles - halves, middles + halves])
    found = HeatmapPeaks(cells[:, 0], cells[:, 1], smoothed[tuple(blocks.T)], boxes)
    found = found.take(scene.grid.extent.holds(found.rows, found.cols))
    found = found.take(scene.allowed[found.rows, found.cols])
    found = found.take(np.lexsort((found.cols, found.rows)))
    found = found.take(_non_max_suppression(*found, 2 * halves.max(initial=0)))
    if scene.bands:
        return found
    rows, cols = snap_to_summits(scene.canopy, scene.allowed, found.rows, found.cols)
    return found._replace(rows=rows, cols=cols)


def _mean_outputs(networks: Sequence[UNet], image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The mean over the networks, and over the image and its mirror image."""
    total = sum(network.forward(image[None], valid[None])[0] for network in networks)
    mirrored = sum(
        network.forward(image[None, :, ::-1], valid[None, :, ::-1])[0, :, ::-1] for network in networks
    )
    mean = (total + mirrored * _MIRRORED) / (2 * len(networks))
    return np.nan_to_num(mean, copy=False).clip(-_MAX_OUTPUT, _MAX_OUTPUT)


def _decode_boxes(
    outputs: np.ndarray, heatmap: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each centre from its block's corner, and its half-sides, in cells, averaged over the nine nearest blocks."""
    steps = np.argwhere(np.ones((3, 3))) - 1
    rows, cols = np.moveaxis(blocks[:, None] + steps, 2, 0)
    weights = np.pad(heatmap, 1)[rows + 1, cols + 1, None].astype(float) ** 2
    # A trace of weight on the middle block keeps the sum above zero.
    weights[:, len(steps) // 2] += 1e-30
    nearby = outputs[rows.clip(0, len(heatmap) - 1), cols.clip(0, heatmap.shape[1] - 1)]
    offsets = (weights * (steps + OFFSET_UNIT * nearby[..., OFFSET])).sum(axis=1) / weights.sum(axis=1)
    sizes = (weights * nearby[..., SIZE]).sum(axis=1) / weights.sum(axis=1)
    offsets = np.clip(STRIDE * offsets, -_MAX_OFFSET, _MAX_OFFSET) + STRIDE / 2
    return offsets, STRIDE * SIZE_UNIT * np.exp(sizes)


@kernel
def _non_max_suppression(
    rows: np.ndarray, cols: np.ndarray, peak: np.ndarray, boxes: np.ndarray, reach: float
) -> np.ndarray:
    """Which centres, sorted by row, have no stronger one in their cell or over much of their box."""
    kept = np.ones(len(rows), np.bool_)
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            if rows[j] - rows[i] > reach + 1:
                break
            if box_iou(boxes[i], boxes[j]) > _MAX_IOU or (rows[i] == rows[j] and cols[i] == cols[j]):
                kept[i if peak[i] < peak[j] else j] = False
    return kept
