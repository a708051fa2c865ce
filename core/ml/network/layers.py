"""The layers of a network, and their gradients.

Feature maps are float32 (image, row, column, channel), padded with one zero cell all round. Laid flat, the
three cells of a row of a 3 × 3 window are neighbours in memory, so a convolution is three matrix products.
"""

from __future__ import annotations

import numpy as np

from ...runtime.jit import kernel
from .matmul import add_matmul, aligned


def pad(maps: np.ndarray) -> np.ndarray:
    images, rows, cols, channels = maps.shape
    padded = np.zeros((images, rows + 2, cols + 2, channels), np.float32)
    padded[:, 1:-1, 1:-1] = maps
    return padded


def flatten(maps: np.ndarray) -> np.ndarray:
    """A view (cell, channel)."""
    return maps.reshape(-1, maps.shape[3])


def space_to_depth(maps: np.ndarray) -> np.ndarray:
    """Each 2 × 2 cells of unpadded maps as one, with four times the channels."""
    images, rows, cols, channels = maps.shape
    blocks = maps.reshape(images, rows // 2, 2, cols // 2, 2, channels).swapaxes(2, 3)
    return blocks.reshape(images, rows // 2, cols // 2, 4 * channels)


def depth_to_space(maps: np.ndarray) -> np.ndarray:
    images, rows, cols, _ = maps.shape
    return maps.reshape(images, rows, cols, 2, 2, -1).swapaxes(2, 3).reshape(images, 2 * rows, 2 * cols, -1)


def convolve(maps: np.ndarray, weights: np.ndarray, bias: np.ndarray | float = 0) -> np.ndarray:
    """`weights` is (3, 3, channel in, channel out). The result's padding is not zero until `relu` masks it."""
    result = aligned((*maps.shape[:3], weights.shape[3]), bias)
    taps = aligned(weights.shape, weights).reshape(3, -1, weights.shape[3])
    for windows, row_weights in zip(_window_rows(maps), taps):
        add_matmul(_centres(result), windows, row_weights)
    return result


def input_gradient(gradient: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The gradient of a convolution's input, from that of its result."""
    return convolve(gradient, weights[::-1, ::-1].swapaxes(2, 3))


def weight_gradient(maps: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The gradient of a convolution's weights, from its input and the gradient of its result."""
    result = aligned((3, 3 * maps.shape[3], gradient.shape[3]), 0)
    for windows, total in zip(_window_rows(maps), result):
        add_matmul(total, windows.T, _centres(gradient))
    return result.reshape(3, 3, maps.shape[3], -1)


def _centres(maps: np.ndarray) -> np.ndarray:
    """The flat cells that have a whole window around them."""
    return flatten(maps)[maps.shape[2] + 1 : -maps.shape[2] - 1]


def _window_rows(maps: np.ndarray) -> np.ndarray:
    """A view (window row, centre, 3 × channel) of the windows around `_centres`."""
    shape = (3, len(_centres(maps)), 3 * maps.shape[3])
    return np.lib.stride_tricks.as_strided(maps, shape, maps.strides[1:])


@kernel
def relu(values: np.ndarray, mask: np.ndarray) -> None:
    """Sets the negative values of (cell, channel) to zero in place, and all of them where `mask` is zero."""
    for cell in range(len(values)):
        keep = mask[cell, 0]
        for channel in range(values.shape[1]):
            value = values[cell, channel] * keep
            values[cell, channel] = value if value > 0 else np.float32(0)


@kernel
def relu_backward(gradient: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Takes a (cell, channel) gradient back through `relu` in place. Returns its sum: the bias's gradient."""
    total = np.zeros(gradient.shape[1], np.float32)
    for cell in range(len(gradient)):
        for channel in range(gradient.shape[1]):
            value = gradient[cell, channel] * np.float32(outputs[cell, channel] > 0)
            gradient[cell, channel] = value
            total[channel] += value
    return total


@kernel
def add_upsampled(fine: np.ndarray, coarse: np.ndarray, factor: float) -> np.ndarray:
    """Adds each coarse cell, times `factor`, to the four fine cells under it, and returns `fine`."""
    scale = np.float32(factor)
    for image in range(len(fine)):
        for row in range(1, fine.shape[1] - 1):
            for col in range(1, fine.shape[2] - 1):
                total, values = fine[image, row, col], coarse[image, (row + 1) // 2, (col + 1) // 2]
                for channel in range(len(total)):
                    total[channel] += scale * values[channel]
    return fine


def pool(maps: np.ndarray, factor: float) -> np.ndarray:
    """The sums of 2 × 2 cells, times `factor`: 0.25 gives average pooling."""
    images, rows, cols, channels = maps.shape
    pooled = aligned((images, rows // 2 + 1, cols // 2 + 1, channels), 0)
    _add_pooled(pooled, maps, np.float32(factor))
    return pooled


@kernel
def _add_pooled(coarse: np.ndarray, fine: np.ndarray, factor: float) -> None:
    for image in range(len(fine)):
        for row in range(1, fine.shape[1] - 1):
            for col in range(1, fine.shape[2] - 1):
                total, values = coarse[image, (row + 1) // 2, (col + 1) // 2], fine[image, row, col]
                for channel in range(len(total)):
                    total[channel] += factor * values[channel]
