"""From the networks' answers to the centres and sizes of trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...data.scene import Scene
from ...filters.maxima import find_maxima, snap_to_summits
from ...filters.smoothing import smooth
from ...geometry.planar import box_iou
from ...ml.logistic import sigmoid
from ...runtime.jit import kernel
from .lessons import OFFSET_UNIT, SIZE_UNIT
from .network import BLOCK, CENTRE, OFFSET, SIZE, STRIDE, Network

# Fainter peaks are never trees.
FAINTEST = 0.02
_BLUR = 0.5
_FARTHEST_OFFSET = 4
# Of two boxes that share more than this of their union, the fainter is a second sight of the same tree.
_MOST_OVERLAP = 0.2
_POINT_HALF = 2.0
_LARGEST_ANSWER = 50.0
_MIRRORED = np.array([1, 1, -1, 1, 1], np.float32)

# The cells that blurring, offsets and snapping add to the network's reach.
REACH = 3 * STRIDE + _FARTHEST_OFFSET + 2


class Centres(NamedTuple):
    """The cells of the tops, the height of each peak, and each crown's top, left, bottom and right in cells."""

    rows: np.ndarray
    cols: np.ndarray
    peak: np.ndarray
    boxes: np.ndarray

    def take(self, which: np.ndarray) -> Centres:
        return Centres(*(column[which] for column in self))


def find_centres(
    networks: Sequence[Network], image: np.ndarray, scene: Scene, largest: float | None
) -> Centres:
    """All possible trees. `largest` is the greatest half-side in cells, or None if no sizes were learned."""
    # Blocks are tied to the whole raster's grid, so that tiling changes nothing.
    before = np.array(scene.window[:2]) % BLOCK
    padding = tuple(zip(before, -(before + scene.valid.shape) % BLOCK))
    valid = np.pad(scene.valid, padding)
    answers = _mean_answers(networks, np.pad(image, (*padding, (0, 0))), valid)
    known = valid.reshape(len(answers), STRIDE, -1, STRIDE).any(axis=(1, 3))
    chance = known * sigmoid(answers[..., CENTRE])
    heat = smooth(chance, known, _BLUR)
    blocks = np.column_stack(find_maxima(heat, heat > FAINTEST, np.zeros_like(heat)))
    offsets, sizes = _votes(answers, chance, blocks)
    # Whole cells and fractions are kept apart, since their sum would round differently from tile to tile.
    cells = STRIDE * blocks - before + np.floor(offsets).astype(int)
    halves = np.full(sizes.shape, _POINT_HALF) if largest is None else np.clip(sizes, 1, max(largest, 1))
    middles = cells + np.round(offsets % 1 * 64) / 64
    halves = np.round(halves * 64) / 64
    found = Centres(
        cells[:, 0], cells[:, 1], heat[tuple(blocks.T)], np.hstack([middles - halves, middles + halves])
    )
    found = found.take(scene.grid.extent.holds(found.rows, found.cols))
    found = found.take(scene.allowed[found.rows, found.cols])
    found = found.take(np.lexsort((found.cols, found.rows)))
    found = found.take(_unrivalled(*found, 2 * halves.max(initial=0)))
    if scene.bands:
        return found
    rows, cols = snap_to_summits(scene.canopy, scene.allowed, found.rows, found.cols)
    return found._replace(rows=rows, cols=cols)


def _mean_answers(networks: Sequence[Network], image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Each network looks at the image and at its mirror image."""
    total = sum(network.answer(image[None], valid[None])[0] for network in networks)
    mirrored = sum(
        network.answer(image[None, :, ::-1], valid[None, :, ::-1])[0, :, ::-1] for network in networks
    )
    mean = (total + mirrored * _MIRRORED) / (2 * len(networks))
    return np.nan_to_num(mean, copy=False).clip(-_LARGEST_ANSWER, _LARGEST_ANSWER)


def _votes(answers: np.ndarray, chance: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In cells, each centre from its block's corner and the half-sides, as the nine nearest blocks see them."""
    steps = np.argwhere(np.ones((3, 3))) - 1
    rows, cols = np.moveaxis(blocks[:, None] + steps, 2, 0)
    weights = (
        np.pad(chance, 1)[rows + 1, cols + 1, None].astype(float) ** 2 + 1e-30 * ~steps.any(axis=1)[:, None]
    )
    seen = answers[rows.clip(0, len(chance) - 1), cols.clip(0, chance.shape[1] - 1)]
    offsets = (weights * (steps + OFFSET_UNIT * seen[..., OFFSET])).sum(axis=1) / weights.sum(axis=1)
    sizes = (weights * seen[..., SIZE]).sum(axis=1) / weights.sum(axis=1)
    offsets = np.clip(STRIDE * offsets, -_FARTHEST_OFFSET, _FARTHEST_OFFSET) + STRIDE / 2
    return offsets, STRIDE * SIZE_UNIT * np.exp(sizes)


@kernel
def _unrivalled(
    rows: np.ndarray, cols: np.ndarray, peak: np.ndarray, boxes: np.ndarray, reach: float
) -> np.ndarray:
    """Which centres, sorted by row, have no stronger one in their cell or over much of their box."""
    kept = np.ones(len(rows), np.bool_)
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            if rows[j] - rows[i] > reach + 1:
                break
            if box_iou(boxes[i], boxes[j]) > _MOST_OVERLAP or (rows[i] == rows[j] and cols[i] == cols[j]):
                kept[i if peak[i] < peak[j] else j] = False
    return kept
