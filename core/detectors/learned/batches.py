"""Random, augmented crops of the training plots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.jit import kernel
from .training_data import LabelledImage

_BATCH_SIZE = 2
# This share of the crops is centred near a tree, so that open land takes little of the time.
_SHARE_ON_TREES = 0.7
_MAX_LOG_ZOOM, _COLOUR_JITTER = 0.15, 0.1


class Crop(NamedTuple):
    """As in `LabelledImage`. Some of its `trees` may lie beyond it."""

    image: np.ndarray
    valid: np.ndarray
    labelled: np.ndarray
    trees: np.ndarray


class CropStyle(NamedTuple):
    """The `side` of a crop in cells, how many of its first channels are tinted, and how far it turns in degrees."""

    side: int
    tinted: int
    max_rotation: float


class BatchSampler:
    """Draws crops that are mirrored, zoomed, tinted and rotated."""

    def __init__(self, plots: Sequence[LabelledImage], style: CropStyle, rng: np.random.Generator) -> None:
        self._plots, self._style, self._rng = plots, style, rng
        self._cells = [np.argwhere(plot.labelled[::4, ::4]) * 4 for plot in plots]
        self._tree_totals = np.cumsum([len(plot.trees) for plot in plots])
        self._cell_totals = np.cumsum([len(cells) for cells in self._cells])

    def sample(self) -> list[Crop]:
        return [self._draw() for _ in range(_BATCH_SIZE)]

    def _draw(self) -> Crop:
        rng, (side, tinted, max_rotation) = self._rng, self._style
        plot, centre = self._choose_centre()
        angle = rng.uniform(-math.radians(max_rotation), math.radians(max_rotation))
        zoom = math.exp(rng.uniform(-_MAX_LOG_ZOOM, _MAX_LOG_ZOOM))
        cos, sin, mirror = math.cos(angle), math.sin(angle), 1 if rng.random() < 0.5 else -1
        rotation = np.array([[cos, -sin * mirror], [sin, cos * mirror]])
        gain, shift = np.ones(plot.image.shape[2]), np.zeros(plot.image.shape[2])
        gain[:tinted], shift[:tinted] = rng.normal(
            [[1], [0]], [[_COLOUR_JITTER / 2], [_COLOUR_JITTER]], (2, tinted)
        )
        image = np.zeros((side, side, len(gain)), np.float32)
        valid, labelled = np.zeros((2, side, side), bool)
        _crop(
            plot.image,
            plot.scene.valid,
            plot.labelled,
            centre,
            zoom * rotation,
            gain,
            shift,
            image,
            valid,
            labelled,
        )
        centres = (plot.trees[:, :2] - centre) @ rotation / zoom + side / 2
        halves = np.sqrt(plot.trees[:, 2:] ** 2 @ rotation**2) / zoom
        return Crop(image, valid, labelled, np.hstack([centres, halves]))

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
        inset = np.minimum(0.4 * self._style.side, sides / 2 - 4)
        return plot, np.clip(centre + rng.uniform(-0.3, 0.3, 2) * self._style.side, inset, sides - inset)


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
    for i in range(len(crop)):
        for j in range(len(crop)):
            down, across = i + 0.5 - len(crop) / 2, j + 0.5 - len(crop) / 2
            row = math.floor(centre[0] + affine[0, 0] * down + affine[0, 1] * across)
            col = math.floor(centre[1] + affine[1, 0] * down + affine[1, 1] * across)
            if 0 <= row < valid.shape[0] and 0 <= col < valid.shape[1] and valid[row, col]:
                crop_valid[i, j], crop_labelled[i, j] = True, labelled[row, col]
                for channel in range(len(gain)):
                    crop[i, j, channel] = image[row, col, channel] * gain[channel] + shift[channel]
