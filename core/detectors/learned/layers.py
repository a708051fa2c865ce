"""The network's operations and their gradients.

Maps are float32 (image, row, column, channel), with a rim of one zero cell. Laid flat, the three cells
of a row of a 3 × 3 window are then neighbours in memory, so a convolution is three matrix products.
"""

from __future__ import annotations

import numpy as np

from ...runtime.jit import kernel
from .products import add_product, aligned


def rimmed(maps: np.ndarray) -> np.ndarray:
    images, rows, cols, channels = maps.shape
    result = np.zeros((images, rows + 2, cols + 2, channels), np.float32)
    result[:, 1:-1, 1:-1] = maps
    return result


def convolve(maps: np.ndarray, weights: np.ndarray, bias: np.ndarray | float = 0) -> np.ndarray:
    """`weights` is (3, 3, channel in, channel out). The result's rim is not yet zero."""
    result = aligned((*maps.shape[:3], weights.shape[3]), bias)
    taps = aligned(weights.shape, weights).reshape(3, -1, weights.shape[3])
    for windows, row_weights in zip(_window_rows(maps), taps):
        add_product(_centres(result), windows, row_weights)
    return result


def input_gradient(gradient: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return convolve(gradient, weights[::-1, ::-1].swapaxes(2, 3))


def weight_gradient(maps: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    result = aligned((3, 3 * maps.shape[3], gradient.shape[3]), 0)
    for windows, total in zip(_window_rows(maps), result):
        add_product(total, windows.T, _centres(gradient))
    return result.reshape(3, 3, maps.shape[3], -1)


def _centres(maps: np.ndarray) -> np.ndarray:
    """The flat cells that have a whole window around them."""
    return flat(maps)[maps.shape[2] + 1 : -maps.shape[2] - 1]


def _window_rows(maps: np.ndarray) -> np.ndarray:
    """A view (window row, centre, 3 × channel) of the windows around `_centres`."""
    shape = (3, len(_centres(maps)), 3 * maps.shape[3])
    return np.lib.stride_tricks.as_strided(maps, shape, maps.strides[1:])


def flat(maps: np.ndarray) -> np.ndarray:
    return maps.reshape(-1, maps.shape[3])


@kernel
def rectify(values: np.ndarray, mask: np.ndarray) -> None:
    """Sets the negative values of (cell, channel) to zero, and all of them where `mask` is."""
    for cell in range(len(values)):
        keep = mask[cell, 0]
        for channel in range(values.shape[1]):
            value = values[cell, channel] * keep
            values[cell, channel] = value if value > 0 else np.float32(0)


@kernel
def gate(gradient: np.ndarray, rectified: np.ndarray) -> np.ndarray:
    """Takes a (cell, channel) gradient back through `rectify`, and returns its sum over the cells."""
    total = np.zeros(gradient.shape[1], np.float32)
    for cell in range(len(gradient)):
        for channel in range(gradient.shape[1]):
            value = gradient[cell, channel] * np.float32(rectified[cell, channel] > 0)
            gradient[cell, channel] = value
            total[channel] += value
    return total


def shrunk(maps: np.ndarray, factor: float) -> np.ndarray:
    """The sums of blocks of 2 × 2 cells, times `factor`."""
    images, rows, cols, channels = maps.shape
    result = aligned((images, rows // 2 + 1, cols // 2 + 1, channels), 0)
    _add_blocks(result, maps, np.float32(factor))
    return result


def add_enlarged(fine: np.ndarray, coarse: np.ndarray, factor: float) -> np.ndarray:
    """Adds each coarse cell, times `factor`, to the four fine cells under it, and returns `fine`."""
    _spread_blocks(fine, coarse, np.float32(factor))
    return fine


@kernel
def _add_blocks(coarse: np.ndarray, fine: np.ndarray, factor: float) -> None:
    for image in range(len(fine)):
        for row in range(1, fine.shape[1] - 1):
            for col in range(1, fine.shape[2] - 1):
                total, values = coarse[image, (row + 1) // 2, (col + 1) // 2], fine[image, row, col]
                for channel in range(len(total)):
                    total[channel] += factor * values[channel]


@kernel
def _spread_blocks(fine: np.ndarray, coarse: np.ndarray, factor: float) -> None:
    for image in range(len(fine)):
        for row in range(1, fine.shape[1] - 1):
            for col in range(1, fine.shape[2] - 1):
                total, values = fine[image, row, col], coarse[image, (row + 1) // 2, (col + 1) // 2]
                for channel in range(len(total)):
                    total[channel] += factor * values[channel]
