"""What a network's outputs mean: the targets and the loss that trees give them, and the way back to trees."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.scene import Scene
from ..filters.maxima import find_maxima, snap_to_summits
from ..filters.smoothing import smooth
from ..geometry.planar import box_iou
from ..ml.logistic import Logistic, sigmoid
from ..ml.network.network import Network
from ..runtime.jit import kernel
from ..runtime.json_fields import JsonField

# The outputs of a block: the logit of the heatmap, which peaks on the centres of trees; the offset to that
# centre in rows and columns; and the logs of the half-sides of the crown's box.
HEATMAP, OFFSET, SIZE, OUTPUTS = 0, slice(1, 3), slice(3, 5), 5
# Offsets and half-sides are in multiples of this many blocks.
OFFSET_UNIT, SIZE_UNIT = 2.0, 3.0
# Centres are rare, so an untrained heatmap starts low.
INITIAL_OUTPUTS = (-3.0, 0.0, 0.0, 0.0, 0.0)

# The sigma of a tree's Gaussian: as a share of its half-side, and in blocks where it has none.
_SIGMA_SHARE, _POINT_SIGMA = 0.35, 1.4
_CENTRE_WEIGHT, _BOX_WEIGHT = 2.0, 0.5
_HUBER_DELTA = 0.2
# A crown that a border cuts is a tree if this much of its box is left. Less is neither right nor wrong.
_MIN_SHOWN = 0.4

# Lower peaks of the heatmap are never trees.
MIN_PEAK = 0.02
# In blocks.
_MAX_OFFSET = 2
# The half-side, in cells, of a box whose size was not learned.
_POINT_HALF = 2.0
_MAX_OUTPUT = 50.0
# The order of an image's axes, and those that are mirrored.
_VIEWS = [(order, axes) for order in ((0, 1), (1, 0)) for axes in ((), (1,), (0,), (0, 1))]
# The blocks that blurring, offsets and snapping add to a network's reach.
DECODING_REACH = 4 + _MAX_OFFSET


@kernel
def draw_targets(
    centres: np.ndarray, halves: np.ndarray, min_sigma: float, targets: np.ndarray, weights: np.ndarray
) -> None:
    """Puts a Gaussian on each tree. The blocks under it learn the offset to its centre, and its size.

    `centres` and `halves` are in blocks, and `halves` is 0 where the size is unknown.
    """
    for i in range(targets.shape[0]):
        for j in range(targets.shape[1]):
            weights[i, j, HEATMAP] = 1
    for tree in range(len(centres)):
        row, col, sized = centres[tree, 0], centres[tree, 1], halves[tree, 0] > 0 and halves[tree, 1] > 0
        floor = min_sigma if sized else _POINT_SIGMA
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


def targets_of_boxes(
    trees: np.ndarray, labelled: np.ndarray, stride: int, outputs: int, min_sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """The targets of each block and their weights, for trees given as rows, columns and half-sides in cells.

    Only blocks with a `labelled` cell count. Any `outputs` beyond a heatmap's are left at zero.
    """
    blocks = (labelled.shape[0] // stride, labelled.shape[1] // stride)
    targets, weights = np.zeros((2, *blocks, outputs), np.float32)
    low, high = (np.clip(trees[:, :2] + side * trees[:, 2:], 0, labelled.shape) for side in (-1, 1))
    sized = (trees[:, 2:] > 0).all(axis=1)
    shown = np.prod(high - low, axis=1) / np.where(sized, 4 * np.prod(trees[:, 2:], axis=1), 1)
    whole = np.where(sized, shown >= _MIN_SHOWN, (low == trees[:, :2]).all(axis=1))
    centres, halves = (low + high)[whole] / (2 * stride), (high - low)[whole] / (2 * stride)
    draw_targets(centres, halves, min_sigma, targets, weights)
    for (top, left), (bottom, right) in zip(
        *(np.rint(each[~whole & (shown > 0.1)] / stride).astype(int) for each in (low, high))
    ):
        weights[top:bottom, left:right, HEATMAP] *= targets[top:bottom, left:right, HEATMAP] > 0.1
    weights *= labelled.reshape(blocks[0], stride, -1, stride).any(axis=(1, 3))[..., None]
    return targets, weights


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

    @property
    def widths(self) -> np.ndarray:
        """The geometric mean of each box's sides, in cells."""
        return np.sqrt(np.prod(self.boxes[:, 2:] - self.boxes[:, :2], axis=1))

    def take(self, which: np.ndarray) -> HeatmapPeaks:
        return HeatmapPeaks(*(column[which] for column in self))


class Prediction(NamedTuple):
    """The `outputs` of the blocks over a scene, which start this many cells `before` its first row and column."""

    outputs: np.ndarray
    known: np.ndarray
    before: np.ndarray
    stride: int

    @property
    def heatmap(self) -> np.ndarray:
        return self.known * sigmoid(self.outputs[..., HEATMAP])


class Decoding(NamedTuple):
    """The heatmap's `blur` is in blocks.

    Of two centres within `reach` cells, whose boxes share over `max_iou` of their union, the weaker is a duplicate.
    """

    blur: float
    max_iou: float
    reach: float = math.inf


def block_padding(scene: Scene, alignment: int) -> list[tuple[int, int]]:
    """The cells to add on each side, so that blocks lie on the whole raster's grid whatever the tiles."""
    starts = scene.window[:2]
    return [
        (start % alignment, -(start + size) % alignment) for start, size in zip(starts, scene.valid.shape)
    ]


def predict(networks: Sequence[Network], image: np.ndarray, scene: Scene, views: int) -> Prediction:
    """The mean over the networks, and over up to eight `views`: the image, mirrored and turned."""
    stride, padding = networks[0].stride, block_padding(scene, networks[0].alignment)
    valid, image = np.pad(scene.valid, padding), np.pad(image, (*padding, (0, 0)))
    total = np.zeros((), np.float32)
    for order, axes in _VIEWS[:views]:
        view = [
            np.ascontiguousarray(np.flip(each, axes).swapaxes(0, order[0]))[None] for each in (image, valid)
        ]
        outputs = np.asarray(sum(network.forward(*view)[0] for network in networks))
        total = total + _turned_back(outputs, order, axes, stride)
    mean = np.nan_to_num(total / (views * len(networks)), copy=False).clip(-_MAX_OUTPUT, _MAX_OUTPUT)
    known = np.asarray(valid.reshape(len(mean), stride, -1, stride).any(axis=(1, 3)))
    return Prediction(mean, known, np.array(padding)[:, 0], stride)


def _turned_back(
    outputs: np.ndarray, order: tuple[int, int], axes: tuple[int, ...], stride: int
) -> np.ndarray:
    """Offsets and sizes turn with the image. Any outputs beyond a heatmap's are for the cells of the block."""
    of_cells = np.flip(np.arange(OUTPUTS, outputs.shape[2]).reshape(-1, stride).transpose(order), axes)
    channels = [HEATMAP, *(pair.start + axis for pair in (OFFSET, SIZE) for axis in order), *of_cells.ravel()]
    outputs = np.flip(outputs.transpose(*order, 2), axes)[..., channels]
    outputs[..., [OFFSET.start + axis for axis in axes]] *= -1
    return outputs


def find_centres(
    prediction: Prediction, scene: Scene, max_radius: float | None, decoding: Decoding
) -> HeatmapPeaks:
    """All possible trees. `max_radius` limits the half-sides, in cells; None if no sizes were learned."""
    heatmap, stride = prediction.heatmap, prediction.stride
    smoothed = smooth(heatmap, prediction.known, decoding.blur)
    blocks = np.column_stack(find_maxima(smoothed, smoothed > MIN_PEAK, np.zeros_like(smoothed)))
    offsets, sizes = (stride * each for each in _decode_boxes(prediction.outputs, heatmap, blocks))
    # Whole cells and fractions are kept apart, since their sum would round differently from tile to tile.
    cells = stride * blocks - prediction.before + np.floor(offsets).astype(int)
    halves = np.full(sizes.shape, _POINT_HALF) if max_radius is None else np.clip(sizes, 1, max_radius)
    middles = cells + np.round(offsets % 1 * 64) / 64
    halves = np.round(halves * 64) / 64
    boxes = np.hstack([middles - halves, middles + halves])
    found = HeatmapPeaks(cells[:, 0], cells[:, 1], smoothed[tuple(blocks.T)], boxes)
    found = found.take(scene.grid.extent.holds(found.rows, found.cols))
    found = found.take(scene.allowed[found.rows, found.cols])
    found = found.take(np.lexsort((found.cols, found.rows)))
    reach = min(2 * halves.max(initial=0) + 1, decoding.reach)
    found = found.take(_non_max_suppression(*found, float(reach), decoding.max_iou))
    if scene.bands:
        return found
    rows, cols = snap_to_summits(scene.canopy, scene.allowed, found.rows, found.cols)
    return found._replace(rows=rows, cols=cols)


def saved_calibration(saved: JsonField) -> Logistic:
    """From the log of a peak to the probability of a true tree."""
    return Logistic(saved["intercept"].number(-1e3, 1e3), np.array([saved["slope"].number(0, 1e3)]))


def _decode_boxes(
    outputs: np.ndarray, heatmap: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each centre from its block's corner, and its half-sides, in blocks, averaged over the nine nearest blocks."""
    steps = np.argwhere(np.ones((3, 3))) - 1
    rows, cols = np.moveaxis(blocks[:, None] + steps, 2, 0)
    weights = np.pad(heatmap, 1)[rows + 1, cols + 1, None].astype(float) ** 2
    # A trace of weight on the middle block keeps the sum above zero.
    weights[:, len(steps) // 2] += 1e-30
    nearby = outputs[rows.clip(0, len(heatmap) - 1), cols.clip(0, heatmap.shape[1] - 1)]
    offsets = (weights * (steps + OFFSET_UNIT * nearby[..., OFFSET])).sum(axis=1) / weights.sum(axis=1)
    sizes = (weights * nearby[..., SIZE]).sum(axis=1) / weights.sum(axis=1)
    return np.clip(offsets, -_MAX_OFFSET, _MAX_OFFSET) + 0.5, SIZE_UNIT * np.exp(sizes)


@kernel
def _non_max_suppression(
    rows: np.ndarray, cols: np.ndarray, peak: np.ndarray, boxes: np.ndarray, reach: float, max_iou: float
) -> np.ndarray:
    """Which centres, sorted by row, have no stronger one in their cell or over much of their box."""
    kept = np.ones(len(rows), np.bool_)
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            if rows[j] - rows[i] > reach:
                break
            if abs(cols[j] - cols[i]) > reach:
                continue
            if box_iou(boxes[i], boxes[j]) > max_iou or (rows[i] == rows[j] and cols[i] == cols[j]):
                kept[i if peak[i] < peak[j] else j] = False
    return kept
