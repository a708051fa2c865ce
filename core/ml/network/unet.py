"""A small U-Net: its forward and backward pass, its optimiser, and its weights in a model file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...runtime.json_fields import JsonField
from . import layers
from .layers import flatten
from .matmul import COLUMNS, matmul

# The network gives its outputs once for each block of this many cells a side.
STRIDE = 2
# The sides of an image are multiples of this many cells.
ALIGNMENT = 8
# An output depends on the cells within this many of it.
REACH = 40

_FILTERS = COLUMNS
# The level of each convolution. The cells of level 0 are two input cells wide, and each level doubles that.
_LEVELS = (0, 1, 1, 2, 2, 1)
_LAST_ENCODER_LAYER = 4
# Layers start close to the identity, which makes the first steps count.
_IDENTITY_GAIN, _NOISE_GAIN = 0.7, 0.4
_MAX_WEIGHT = 1e3
_MUON_RATE, _ADAM_RATE, _WEIGHT_DECAY = 0.015, 0.002, 0.1
_BETA1, _BETA2 = 0.9, 0.99
# The learning rate rises over the first steps, and falls to zero over the last share of them.
_WARM_UP_STEPS, _COOL_DOWN_SHARE = 20, 0.7


@dataclass(frozen=True)
class Activations:
    """The input and output of each convolution, which `forward` records for `backward`."""

    inputs: list[np.ndarray] = field(default_factory=list)
    outputs: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class UNet:
    """`parameters` holds the weights and the bias of each convolution in turn, and then of the output layer."""

    parameters: Sequence[np.ndarray]

    @classmethod
    def untrained(cls, channels: int, output_bias: Sequence[float], rng: np.random.Generator) -> UNet:
        """A network for images of `channels`, whose outputs (at most eight) start at `output_bias`."""
        parameters = [np.zeros(shape, np.float32) for shape in _shapes(channels, len(output_bias))]
        for layer, weights in enumerate(parameters[:-2:2]):
            weights += rng.normal(0, math.sqrt(2 / weights[..., 0].size), weights.shape)
            if layer:
                weights *= _NOISE_GAIN
                weights[1, 1] += _IDENTITY_GAIN * np.eye(_FILTERS)
        parameters[-1][:] = np.tile(output_bias, 4)
        return cls(parameters)

    def forward(self, images: np.ndarray, valid: np.ndarray, record: Activations | None = None) -> np.ndarray:
        """From (image, row, column, channel) to (image, block row, block column, output).

        Cells that are not `valid` must be zero. They stay so in every layer, like the space beyond an image.
        """
        mask, masks = layers.pad(valid[..., None]), []
        for _ in range(max(_LEVELS) + 1):
            mask = np.sign(layers.pool(mask, 1))
            masks.append(mask)
        maps = skip = layers.pad(layers.space_to_depth(images))
        for layer, level in enumerate(_LEVELS):
            if layer and level > _LEVELS[layer - 1]:
                skip, maps = maps, layers.pool(maps, 0.25)
            elif layer > _LAST_ENCODER_LAYER:
                maps = layers.add_upsampled(skip.copy(), maps, 1.0)
            inputs, maps = maps, layers.convolve(maps, *self.parameters[2 * layer : 2 * layer + 2])
            layers.relu(flatten(maps), flatten(masks[level]))
            if record:
                record.inputs.append(inputs)
                record.outputs.append(maps)
        weights, bias = self.parameters[-2:]
        widened = np.pad(weights, ((0, 0), (0, COLUMNS - len(bias))))
        outputs = matmul(flatten(maps), widened)[:, : len(bias)] + bias
        return layers.depth_to_space(outputs.reshape(*maps.shape[:3], -1)[:, 1:-1, 1:-1])

    def backward(self, record: Activations, output_gradient: np.ndarray) -> list[np.ndarray]:
        """The gradient of a loss for each parameter, from its gradient for the outputs of a recorded pass."""
        gradient, maps = flatten(layers.pad(layers.space_to_depth(output_gradient))), record.outputs[-1]
        gradients = [gradient.sum(axis=0), matmul(gradient.T, flatten(maps)).T]
        gradient = skip = matmul(gradient, self.parameters[-2].T).reshape(maps.shape)
        for layer in reversed(range(len(_LEVELS))):
            gradients.append(layers.relu_backward(flatten(gradient), flatten(record.outputs[layer])))
            gradients.append(layers.weight_gradient(record.inputs[layer], gradient))
            if not layer:
                break
            gradient = layers.input_gradient(gradient, self.parameters[2 * layer])
            if layer > _LAST_ENCODER_LAYER:
                skip, gradient = gradient, layers.pool(gradient, 1)
            elif _LEVELS[layer] > _LEVELS[layer - 1]:
                finer = np.zeros_like(record.outputs[0]) if layer == 1 else skip
                gradient = layers.add_upsampled(finer, gradient, 0.25)
        return gradients[::-1]

    def rounded(self) -> UNet:
        """With just the digits that a model file keeps, so that saving changes no output."""
        return UNet([array.astype(np.float32) for array in self.to_dict()])

    def to_dict(self) -> list[np.ndarray]:
        return [array.astype(float).round(4).clip(-_MAX_WEIGHT, _MAX_WEIGHT) for array in self.parameters]

    @classmethod
    def from_dict(cls, saved: JsonField, channels: int, outputs: int) -> UNet:
        shapes = _shapes(channels, outputs)
        items = zip(saved.items(len(shapes), len(shapes)), shapes)
        arrays = (item.array(*shape, low=-_MAX_WEIGHT, high=_MAX_WEIGHT) for item, shape in items)
        return cls([array.astype(np.float32) for array in arrays])


def _shapes(channels: int, outputs: int) -> list[tuple[int, ...]]:
    # Each cell of the last level gives the outputs of the four blocks under it.
    weights = [
        (3, 3, 4 * channels, _FILTERS),
        *[(3, 3, _FILTERS, _FILTERS)] * (len(_LEVELS) - 1),
        (_FILTERS, 4 * outputs),
    ]
    return [shape for each in weights for shape in (each, each[-1:])]


class Muon:
    """Convolutions take orthogonalised steps, which learn more from each batch. The rest follow Adam."""

    def __init__(self, parameters: Sequence[np.ndarray], steps: int) -> None:
        self._parameters, self._steps, self._done = parameters, steps, 0
        self._means = [np.zeros_like(parameter) for parameter in parameters]
        self._squares = [np.zeros_like(parameter) for parameter in parameters]

    def step(self, gradients: Sequence[np.ndarray]) -> None:
        """Updates the parameters in place. It is to be called `steps` times."""
        rate = min((self._done + 1) / _WARM_UP_STEPS, 1, (1 - self._done / self._steps) / _COOL_DOWN_SHARE)
        self._done += 1
        for parameter, gradient, mean, square in zip(self._parameters, gradients, self._means, self._squares):
            mean += (1 - _BETA1) * (gradient - mean)
            if parameter.ndim == 4:
                direction = _orthogonalise(mean + (1 - _BETA1) * (gradient - mean))
                parameter -= rate * _MUON_RATE * (direction + _WEIGHT_DECAY * parameter)
            else:
                square += (1 - _BETA2) * (gradient**2 - square)
                parameter -= rate * _ADAM_RATE * mean / (np.sqrt(square / (1 - _BETA2**self._done)) + 1e-6)


def _orthogonalise(gradient: np.ndarray) -> np.ndarray:
    """The gradient with all its singular values, but the very smallest, set to 1."""
    matrix = gradient.reshape(-1, gradient.shape[-1])
    values, vectors = np.linalg.eigh(matmul(matrix.T, matrix).astype(float))
    values = np.maximum(values, 0)
    inverse_root = vectors / np.sqrt(values + 1e-5 * values.sum() + 1e-20) @ vectors.T
    return matmul(matrix, inverse_root.astype(np.float32)).reshape(gradient.shape)
