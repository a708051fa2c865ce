"""A small U-shaped convolutional network, with its gradients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...runtime.json_fields import JsonField
from . import layers
from .layers import flat
from .products import COLUMNS, product

# The network answers once for each block of this many cells a side, with these outputs: the log-odds of a
# tree's centre, the way to that centre in rows and columns, and the logs of the crown's two half-sides.
STRIDE = 2
CENTRE, OFFSET, SIZE, OUTPUTS = 0, slice(1, 3), slice(3, 5), 5
# The sides of the input are multiples of `BLOCK`, and an answer depends on the cells within `REACH`.
BLOCK, REACH = 8, 40

_WIDTH = COLUMNS
# The level of each convolution. The cells of level 0 are two input cells wide, and each level doubles that.
_LEVELS = (0, 1, 1, 2, 2, 1)
_DEEPEST = 4
# Layers start close to passing their input on, which makes the first steps count.
_PASS_ON, _SCATTER = 0.7, 0.4
_RARE = -3.0
_LARGEST_WEIGHT = 1e3


class Trace(NamedTuple):
    """The input and output of each convolution."""

    inputs: list[np.ndarray]
    outputs: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Network:
    """`parameters` holds the weights and the bias of each convolution in turn, and then of the output."""

    parameters: Sequence[np.ndarray]

    @classmethod
    def untrained(cls, channels: int, rng: np.random.Generator) -> Network:
        parameters = [np.zeros(shape, np.float32) for shape in _shapes(channels)]
        for layer, weights in enumerate(parameters[:-2:2]):
            weights += rng.normal(0, math.sqrt(2 / weights[..., 0].size), weights.shape)
            if layer:
                weights *= _SCATTER
                weights[1, 1] += _PASS_ON * np.eye(_WIDTH)
        parameters[-1][CENTRE::OUTPUTS] = _RARE
        return cls(parameters)

    def answer(self, images: np.ndarray, valid: np.ndarray, trace: Trace | None = None) -> np.ndarray:
        """From (image, row, column, channel) to the outputs of each block. Void cells must be zero.

        Void cells stay zero in every layer, so they act as the space beyond the images does.
        """
        mask, masks = layers.rimmed(valid[..., None]), []
        for _ in range(max(_LEVELS) + 1):
            masks.append(mask := np.sign(layers.shrunk(mask, 1)))
        maps = skipped = layers.rimmed(_folded(images))
        for layer, level in enumerate(_LEVELS):
            if layer and level > _LEVELS[layer - 1]:
                skipped, maps = maps, layers.shrunk(maps, 0.25)
            elif layer > _DEEPEST:
                maps = layers.add_enlarged(skipped.copy(), maps, 1)
            before, maps = maps, layers.convolve(maps, *self.parameters[2 * layer : 2 * layer + 2])
            layers.rectify(flat(maps), flat(masks[level]))
            if trace:
                trace.inputs.append(before)
                trace.outputs.append(maps)
        weights, bias = self.parameters[-2:]
        answers = product(flat(maps), np.pad(weights, ((0, 0), (0, COLUMNS - len(bias)))))[:, : len(bias)]
        return _unfolded((answers + bias).reshape(*maps.shape[:3], -1)[:, 1:-1, 1:-1])

    def gradients(self, trace: Trace, error: np.ndarray) -> list[np.ndarray]:
        """The gradient of a loss for each parameter, from its gradient for the traced answer."""
        error, maps = flat(layers.rimmed(_folded(error))), trace.outputs[-1]
        gradients = [error.sum(axis=0), product(error.T, flat(maps)).T]
        error = skipped = product(error, self.parameters[-2].T).reshape(maps.shape)
        for layer in reversed(range(len(_LEVELS))):
            gradients.append(layers.gate(flat(error), flat(trace.outputs[layer])))
            gradients.append(layers.weight_gradient(trace.inputs[layer], error))
            if not layer:
                break
            error = layers.input_gradient(error, self.parameters[2 * layer])
            if layer > _DEEPEST:
                skipped, error = error, layers.shrunk(error, 1)
            elif _LEVELS[layer] > _LEVELS[layer - 1]:
                finer = np.zeros_like(trace.outputs[0]) if layer == 1 else skipped
                error = layers.add_enlarged(finer, error, 0.25)
        return gradients[::-1]

    def rounded(self) -> Network:
        """With just the digits that a model file keeps, so that saving changes no answer."""
        return Network([array.astype(np.float32) for array in self.to_dict()])

    def to_dict(self) -> list[np.ndarray]:
        return [array.astype(float).round(4) for array in self.parameters]

    @classmethod
    def from_dict(cls, entry: JsonField, channels: int) -> Network:
        shapes, most = _shapes(channels), _LARGEST_WEIGHT
        items = zip(entry.items(len(shapes), len(shapes)), shapes)
        return cls([item.array(*shape, low=-most, high=most).astype(np.float32) for item, shape in items])


def _shapes(channels: int) -> list[tuple[int, ...]]:
    # Each cell of the last level answers for the four blocks under it.
    weights = [
        (3, 3, 4 * channels, _WIDTH),
        *[(3, 3, _WIDTH, _WIDTH)] * (len(_LEVELS) - 1),
        (_WIDTH, 4 * OUTPUTS),
    ]
    return [shape for each in weights for shape in (each, each[-1:])]


def _folded(maps: np.ndarray) -> np.ndarray:
    """Each 2 × 2 cells as one, with four times the channels."""
    images, rows, cols, channels = maps.shape
    blocks = maps.reshape(images, rows // 2, 2, cols // 2, 2, channels).swapaxes(2, 3)
    return blocks.reshape(images, rows // 2, cols // 2, 4 * channels)


def _unfolded(maps: np.ndarray) -> np.ndarray:
    images, rows, cols, _ = maps.shape
    return maps.reshape(images, rows, cols, 2, 2, -1).swapaxes(2, 3).reshape(images, 2 * rows, 2 * cols, -1)
