"""A small U-Net, which learns from nothing in a minute."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...runtime.json_fields import JsonField
from .matmul import COLUMNS
from .network import Layer, Network, Pass

_FILTERS = COLUMNS
_LAYERS = ("fine", "middle_a", "middle_b", "coarse_a", "coarse_b", "merged", "outputs")
# Layers start close to the identity, which makes the first steps count.
_IDENTITY_GAIN, _NOISE_GAIN = 0.7, 0.4


class UNet(Network):
    stride, alignment, reach = 2, 8, 40

    @classmethod
    def untrained(cls, channels: int, output_bias: Sequence[float], rng: np.random.Generator) -> UNet:
        """A network for images of `channels`, whose outputs (at most eight) start at `output_bias`."""
        shapes = _shapes(channels, len(output_bias))
        made = [Layer(np.zeros(shape, np.float32), np.zeros(shape[-1], np.float32)) for shape in shapes]
        for number, (weights, _) in enumerate(made[:-1]):
            weights += rng.normal(0, math.sqrt(2 / weights[..., 0].size), weights.shape)
            if number:
                weights *= _NOISE_GAIN
                weights[1, 1] += _IDENTITY_GAIN * np.eye(_FILTERS)
        made[-1].bias[:] = np.tile(output_bias, 4)
        return cls(dict(zip(_LAYERS, made)))

    def run(self, steps: Pass, images: np.ndarray) -> np.ndarray:
        fine = steps.convolve("fine", steps.input(images, level=1))
        middle = steps.convolve("middle_b", steps.convolve("middle_a", steps.average_pool(fine)))
        coarse = steps.convolve("coarse_b", steps.convolve("coarse_a", steps.average_pool(middle)))
        return steps.outputs("outputs", steps.convolve("merged", steps.merge(middle, coarse, relu=False)), 2)

    def to_dict(self) -> list[np.ndarray]:
        """The weights and the bias of each layer in turn."""
        return [array for layer in self.layers.values() for array in layer.to_dict()]

    @classmethod
    def from_dict(cls, saved: JsonField, channels: int, outputs: int) -> UNet:
        items = saved.items(2 * len(_LAYERS), 2 * len(_LAYERS))
        loaded = map(Layer.from_dict, items[::2], items[1::2], _shapes(channels, outputs))
        return cls(dict(zip(_LAYERS, loaded)))


def _shapes(channels: int, outputs: int) -> list[tuple[int, ...]]:
    # Each cell of the last maps gives the outputs of the four blocks under it.
    hidden = [(3, 3, _FILTERS, _FILTERS)] * (len(_LAYERS) - 2)
    return [(3, 3, 4 * channels, _FILTERS), *hidden, (_FILTERS, 4 * outputs)]
