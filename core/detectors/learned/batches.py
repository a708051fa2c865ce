"""Random, augmented crops of the training plots, with the targets for each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...ml.network.unet import STRIDE
from ...runtime.jit import kernel
from .heatmap import OUTPUTS, draw_targets
from .training_data import LabelledImage

_CROP_CELLS, _BATCH_SIZE = 96, 2
# This share of the crops is centred near a tree, so that open land takes little of the time.
_SHARE_ON_TREES = 0.7
_MAX_LOG_ZOOM, _COLOUR_JITTER = 0.15, 0.1


class Batch(NamedTuple):
    """`weights` says how much each of the `targets` counts in the loss."""

    images: np.ndarray
    valid: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class BatchSampler:
    """Draws crops that are mirrored, zoomed, tinted, and rotated by up to `max_rotation` degrees."""

    def __init__(self, plots: Sequence[LabelledImage], max_rotation: float, rng: np.random.Generator) -> None:
        self._plots, self._max_angle, self._rng = plots, math.radians(max_rotation), rng
        self._cells = [np.argwhere(plot.labelled[::4, ::4]) * 4 for plot in plots]
        self._tree_totals = np.cumsum([len(plot.trees) for plot in plots])
        self._cell_totals = np.cumsum([len(cells) for cells in self._cells])

    def sample(self) -> Batch:
        cells = (_BATCH_SIZE, _CROP_CELLS, _CROP_CELLS)
        blocks = (_BATCH_SIZE, _CROP_CELLS // STRIDE, _CROP_CELLS // STRIDE, OUTPUTS)
        batch = Batch(
            np.zeros((*cells, self._plots[0].image.shape[2]), np.float32),
            np.zeros(cells, bool),
            np.zeros(blocks, np.float32),
            np.zeros(blocks, np.float32),
        )
        for crop in zip(*batch):
            self._fill(*crop)
        return batch

    def _fill(self, image: np.ndarray, valid: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> None:
        rng = self._rng
        plot, centre = self._choose_centre()
        angle = rng.uniform(-self._max_angle, self._max_angle)
        zoom = math.exp(rng.uniform(-_MAX_LOG_ZOOM, _MAX_LOG_ZOOM))
        cos, sin, mirror = math.cos(angle), math.sin(angle), 1 if rng.random() < 0.5 else -1
        rotation = np.array([[cos, -sin * mirror], [sin, cos * mirror]])
        gain, shift = rng.normal([[1], [0]], [[_COLOUR_JITTER / 2], [_COLOUR_JITTER]], (2, image.shape[2]))
        labelled, affine = np.zeros_like(valid), zoom * rotation
        _crop(
            plot.image, plot.scene.valid, plot.labelled, centre, affine, gain, shift, image, valid, labelled
        )
        centres = ((plot.trees[:, :2] - centre) @ rotation / zoom + _CROP_CELLS / 2) / STRIDE
        halves = np.sqrt(plot.trees[:, 2:] ** 2 @ rotation**2) / (zoom * STRIDE)
        draw_targets(centres, halves, targets, weights)
        weights *= labelled[::STRIDE, ::STRIDE, None]

    def _choose_centre(self) -> tuple[LabelledImage, np.ndarray]:
        rng = self._rng
        on_tree = rng.random() < _SHARE_ON_TREES or not self._cell_totals[-1]
        totals = self._tree_totals if on_tree else self._cell_totals
        pick = rng.integers(totals[-1])
        which = np.searchsorted(totals, pick, "right")
        plot = self._plots[which]
        centre = (plot.trees if on_tree else self._cells[which])[pick - totals[which], :2]
        # Crops keep mostly to the plot's image, so that little of them is empty.
        sides = np.array(plot.scene.valid.shape)
        inset = np.minimum(0.4 * _CROP_CELLS, sides / 2 - 4)
        return plot, np.clip(centre + rng.uniform(-0.3, 0.3, 2) * _CROP_CELLS, inset, sides - inset)


@kernel
def _crop(
    image: np.ndarray,
    valid: np.ndarray,
    labelled: np.ndarray,
    centre: np.ndarray,
    affine: np.ndarray,
    gain: np.ndarray,
    shift: np.ndarray,
    crop: np.ndarray,
    crop_valid: np.ndarray,
    crop_labelled: np.ndarray,
) -> None:
    """Fills a crop from the nearest cells, since interpolating would blur it unlike real input."""
    for i in range(_CROP_CELLS):
        for j in range(_CROP_CELLS):
            down, across = i + 0.5 - _CROP_CELLS / 2, j + 0.5 - _CROP_CELLS / 2
            row = math.floor(centre[0] + affine[0, 0] * down + affine[0, 1] * across)
            col = math.floor(centre[1] + affine[1, 0] * down + affine[1, 1] * across)
            if 0 <= row < valid.shape[0] and 0 <= col < valid.shape[1] and valid[row, col]:
                crop_valid[i, j], crop_labelled[i, j] = True, labelled[row, col]
                for channel in range(len(gain)):
                    crop[i, j, channel] = image[row, col, channel] * gain[channel] + shift[channel]
