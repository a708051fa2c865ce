"""Training material: random views of the plots, with the answers that the network should give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.jit import kernel
from .network import OUTPUTS, STRIDE

_VIEW, _VIEWS = 96, 2
# This share of the views is centred near a tree, so that open land takes little of the time.
_ON_TREES = 0.7
_ZOOM, _COLOUR = 0.15, 0.1
# The bump on a tree's centre, in blocks: its spread as a share of the crown's half-side, and its least.
_BUMP_SHARE, _LEAST_BUMP, _POINT_BUMP = 0.35, 1.0, 1.4
# Offsets are given in units of this many blocks, and half-sides as logs of multiples of that many.
OFFSET_UNIT, SIZE_UNIT = 2.0, 3.0


class Plot(NamedTuple):
    """`trees` has each tree's row, column and two half-sides in cells, which are 0 where unknown.

    Only where a cell is `complete` does the lack of a reference tree mean that there is no tree.
    """

    image: np.ndarray
    valid: np.ndarray
    complete: np.ndarray
    trees: np.ndarray


class Lesson(NamedTuple):
    """`weights` says how much each of the `answers` counts."""

    images: np.ndarray
    valid: np.ndarray
    answers: np.ndarray
    weights: np.ndarray


class Teacher:
    """Draws views that are mirrored, zoomed, tinted, and turned by up to `turn` degrees."""

    def __init__(self, plots: Sequence[Plot], turn: float, rng: np.random.Generator) -> None:
        self._plots, self._turn, self._rng = plots, math.radians(turn), rng
        self._spots = [np.argwhere(plot.complete[::4, ::4]) * 4 for plot in plots]
        self._tree_totals = np.cumsum([len(plot.trees) for plot in plots])
        self._spot_totals = np.cumsum([len(spots) for spots in self._spots])

    def lesson(self) -> Lesson:
        blocks = (_VIEWS, _VIEW // STRIDE, _VIEW // STRIDE, OUTPUTS)
        lesson = Lesson(
            np.zeros((_VIEWS, _VIEW, _VIEW, self._plots[0].image.shape[2]), np.float32),
            np.zeros((_VIEWS, _VIEW, _VIEW), bool),
            np.zeros(blocks, np.float32),
            np.zeros(blocks, np.float32),
        )
        for view in zip(*lesson):
            self._draw(*view)
        return lesson

    def _draw(self, image: np.ndarray, valid: np.ndarray, answers: np.ndarray, weights: np.ndarray) -> None:
        rng, (plot, centre) = self._rng, self._place()
        angle, zoom = rng.uniform(-self._turn, self._turn), math.exp(rng.uniform(-_ZOOM, _ZOOM))
        cos, sin, mirror = math.cos(angle), math.sin(angle), 1 if rng.random() < 0.5 else -1
        turn = np.array([[cos, -sin * mirror], [sin, cos * mirror]])
        gain, shift = rng.normal([[1], [0]], [[_COLOUR / 2], [_COLOUR]], (2, image.shape[2]))
        complete = np.zeros_like(valid)
        _view(plot.image, plot.valid, plot.complete, centre, zoom * turn, gain, shift, image, valid, complete)
        places = ((plot.trees[:, :2] - centre) @ turn / zoom + _VIEW / 2) / STRIDE
        _mark(places, np.sqrt(plot.trees[:, 2:] ** 2 @ turn**2) / (zoom * STRIDE), answers, weights)
        weights *= complete[::STRIDE, ::STRIDE, None]

    def _place(self) -> tuple[Plot, np.ndarray]:
        rng = self._rng
        on_tree = self._tree_totals[-1] and (rng.random() < _ON_TREES or not self._spot_totals[-1])
        totals = self._tree_totals if on_tree else self._spot_totals
        pick = rng.integers(totals[-1])
        which = np.searchsorted(totals, pick, "right")
        plot = self._plots[which]
        centre = (plot.trees if on_tree else self._spots[which])[pick - totals[which], :2]
        # Views keep mostly to the plot's scene, so that little of them is empty.
        sides = np.array(plot.valid.shape)
        inset = np.minimum(0.4 * _VIEW, sides / 2 - 4)
        return plot, np.clip(centre + rng.uniform(-0.3, 0.3, 2) * _VIEW, inset, sides - inset)


@kernel
def _view(
    image: np.ndarray,
    valid: np.ndarray,
    complete: np.ndarray,
    centre: np.ndarray,
    steps: np.ndarray,
    gain: np.ndarray,
    shift: np.ndarray,
    seen: np.ndarray,
    seen_valid: np.ndarray,
    seen_complete: np.ndarray,
) -> None:
    """Fills a view from the nearest cells, since interpolating would blur it unlike real input."""
    for i in range(_VIEW):
        for j in range(_VIEW):
            down, across = i + 0.5 - _VIEW / 2, j + 0.5 - _VIEW / 2
            row = math.floor(centre[0] + steps[0, 0] * down + steps[0, 1] * across)
            col = math.floor(centre[1] + steps[1, 0] * down + steps[1, 1] * across)
            if 0 <= row < valid.shape[0] and 0 <= col < valid.shape[1] and valid[row, col]:
                seen_valid[i, j], seen_complete[i, j] = True, complete[row, col]
                for channel in range(len(gain)):
                    seen[i, j, channel] = image[row, col, channel] * gain[channel] + shift[channel]


@kernel
def _mark(places: np.ndarray, halves: np.ndarray, answers: np.ndarray, weights: np.ndarray) -> None:
    """Puts a Gaussian bump on each tree. The blocks under it learn the way to its centre, and its size."""
    for i in range(answers.shape[0]):
        for j in range(answers.shape[1]):
            weights[i, j, 0] = 1
    for tree in range(len(places)):
        row, col, sized = places[tree, 0], places[tree, 1], halves[tree, 0] > 0 and halves[tree, 1] > 0
        least = _LEAST_BUMP if sized else _POINT_BUMP
        tall, wide = max(_BUMP_SHARE * halves[tree, 0], least), max(_BUMP_SHARE * halves[tree, 1], least)
        for i in range(max(int(row - 3 * tall), 0), min(int(row + 3 * tall) + 1, answers.shape[0])):
            for j in range(max(int(col - 3 * wide), 0), min(int(col + 3 * wide) + 1, answers.shape[1])):
                down, across = row - i - 0.5, col - j - 0.5
                bump = math.exp(-0.5 * ((down / tall) ** 2 + (across / wide) ** 2))
                if bump > answers[i, j, 0]:
                    # Every tree counts alike, however many blocks it covers.
                    weight = bump / (tall * wide) if bump > 0.1 else 0.0
                    answers[i, j, 0] = bump
                    answers[i, j, 1], answers[i, j, 2] = down / OFFSET_UNIT, across / OFFSET_UNIT
                    for axis in range(2):
                        answers[i, j, 3 + axis] = math.log(halves[tree, axis] / SIZE_UNIT) if sized else 0.0
                        weights[i, j, 1 + axis], weights[i, j, 3 + axis] = weight, weight * sized
