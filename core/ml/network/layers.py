"""The layers of a network, and their gradients.

Feature maps are float32 (image, row, column, channel), padded with one zero cell all round. Laid flat, the
cells of one row of a window are neighbours in memory, so a convolution is a matrix product for each such row.
"""

from __future__ import annotations

import numpy as np

from ...runtime.jit import kernel
from .matmul import add_matmul, add_product, aligned, panels

# From this many channels, it pays to convolve rows in pairs.
_WIDE = 64
# By the identity of weights that cannot change, which are kept too so that it stays theirs.
_kept_taps: dict[tuple[int, bool], tuple[np.ndarray, np.ndarray]] = {}


def pad(maps: np.ndarray, cells: int = 1) -> np.ndarray:
    return np.pad(maps.astype(np.float32, copy=False), ((0, 0), (cells, cells), (cells, cells), (0, 0)))


def flatten(maps: np.ndarray) -> np.ndarray:
    """A view (cell, channel)."""
    return maps.reshape(-1, maps.shape[3])


def space_to_depth(maps: np.ndarray, side: int) -> np.ndarray:
    """Each `side` × `side` cells of unpadded maps as one, which has all their channels."""
    images, rows, cols, channels = maps.shape
    blocks = maps.reshape(images, rows // side, side, cols // side, side, channels).swapaxes(2, 3)
    return blocks.reshape(images, rows // side, cols // side, -1)


def depth_to_space(maps: np.ndarray, side: int) -> np.ndarray:
    images, rows, cols, _ = maps.shape
    blocks = maps.reshape(images, rows, cols, side, side, -1).swapaxes(2, 3)
    return blocks.reshape(images, side * rows, side * cols, -1)


def convolve(
    maps: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray | float,
    mask: np.ndarray,
    plus: np.ndarray | None = None,
    floor: float = -np.inf,
) -> np.ndarray:
    """The convolution `plus` other maps, raised to `floor`, and zero wherever the `mask` is.

    `weights` is (row, column, channel in, channel out). A mask of half the size makes the stride 2.
    """
    side, channels = len(weights), weights.shape[3]
    stride = (maps.shape[1] - 2) // (mask.shape[1] - 2)
    maps = pad(maps, side // 2 - 1) if side > 3 else maps
    result = aligned((*mask.shape[:3], channels))
    biases, plus = aligned(result.shape[2:], bias), result[:0] if plus is None else plus
    in_pairs = side == 3 and stride == 1 and channels >= _WIDE and maps.shape[1] % 2 == 0
    _convolve(result, maps, _taps(weights, in_pairs), biases, stride, mask, plus, np.float32(floor))
    return result


def _taps(weights: np.ndarray, in_pairs: bool) -> np.ndarray:
    """The matrix of each row of the window or, `in_pairs`, the four of `_add_pair`. Fixed weights keep theirs."""
    if kept := _kept_taps.get((id(weights), in_pairs)):
        return kept[1]
    rows: np.ndarray = weights.reshape(len(weights), -1, weights.shape[3])
    if in_pairs:
        outer = rows[0] + rows[2]
        rows = np.stack([rows[0], (outer + rows[1]) / 2, (outer - rows[1]) / 2, rows[2]])
    taps = panels(rows)
    if not weights.flags.writeable and weights.base is None:
        _kept_taps[id(weights), in_pairs] = weights, taps
    return taps


@kernel
def _convolve(
    result: np.ndarray,
    maps: np.ndarray,
    taps: np.ndarray,
    biases: np.ndarray,
    stride: int,
    mask: np.ndarray,
    plus: np.ndarray,
    floor: float,
) -> None:
    """A row or two at a time, finished while they are still in the cache. Nodata at their ends costs nothing."""
    first, step, channels = int(len(taps) == 1), 1 + int(len(taps) == 4), maps.shape[3]
    for image in range(len(result)):
        result[image, 0] = result[image, -1] = 0
        for row in range(1, result.shape[1] - 1, step):
            known = np.flatnonzero(mask[image, row, :, 0] + mask[image, row + step - 1, :, 0])
            if len(known):
                cells, start = result[image, row, known[0] : known[-1] + 1], first + stride * (known[0] - 1)
                _copy(cells.ravel(), biases.ravel())
                if step == 2:
                    below = result[image, row + 1, known[0] : known[-1] + 1]
                    _add_pair(cells, below, maps[image, row - 1 : row + 3], start, taps)
                else:
                    for tap in range(len(taps)):
                        line = maps[image, first + stride * (row - 1) + tap, start:].ravel()
                        add_product(cells, line, stride * channels, 1, taps[tap])
            for done in range(row, row + step):
                if len(plus):
                    _add(result[image, done].ravel(), plus[image, done].ravel())
                _clip(result[image, done], mask[image, done, :, 0], floor)


@kernel
def _add_pair(upper: np.ndarray, lower: np.ndarray, rows: np.ndarray, start: int, taps: np.ndarray) -> None:
    """Two rows of a convolution from four `rows`, in four products rather than six (Winograd's method).

    `upper` comes with the bias in it.
    """
    channels, above, below = rows.shape[2], upper.ravel(), lower.ravel()
    line = np.empty((len(upper) + 2) * channels, np.float32)
    below[:] = 0
    for tap, total, one, other, sign in (
        (1, upper, 1, 2, 1),
        (2, lower, 2, 1, -1),
        (0, upper, 0, 2, -1),
        (3, lower, 3, 1, -1),
    ):
        if tap == 0:
            for i in range(len(above)):
                above[i], below[i] = above[i] + below[i], above[i] - below[i]
        first, second = rows[one, start:].ravel(), rows[other, start:].ravel()
        for i in range(len(line)):
            line[i] = first[i] + np.float32(sign) * second[i]
        add_product(total, line, channels, 1, taps[tap])


@kernel
def _copy(target: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = values[i]


@kernel
def _add(total: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += values[i]


@kernel
def _clip(values: np.ndarray, kept: np.ndarray, floor: float) -> None:
    flat = values.ravel()
    for i in range(len(flat)):
        flat[i] = flat[i] if flat[i] > floor else floor
    for cell in np.flatnonzero(kept == 0):
        values[cell] = 0


def relu(maps: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Sets the negative values to zero in place, and all of them where `mask` is zero."""
    _clip(flatten(maps), mask.reshape(-1, 1)[:, 0], np.float32(0))
    return maps


def input_gradient(gradient: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The gradient of the input of a convolution of stride 1, from that of its result."""
    inside = pad(np.ones_like(gradient[:, 1:-1, 1:-1, :1]))
    return convolve(gradient, weights[::-1, ::-1].swapaxes(2, 3), 0, inside)


def weight_gradient(maps: np.ndarray, gradient: np.ndarray, side: int) -> np.ndarray:
    """The gradient of a convolution's weights, from its input and its result's gradient. `side` is 1 or 3."""
    border = (maps.shape[2] + 1) * (side // 2)
    centres = flatten(gradient)[border : len(flatten(gradient)) - border]
    shape = (side, len(centres), side * maps.shape[3])
    result = aligned((side, shape[2], gradient.shape[3]), 0)
    for windows, total in zip(np.lib.stride_tricks.as_strided(maps, shape, maps.strides[1:]), result):
        add_matmul(total, windows.T, centres)
    return result.reshape(side, side, maps.shape[3], -1)


@kernel
def relu_backward(gradient: np.ndarray, outputs: np.ndarray) -> None:
    """Takes a (cell, channel) gradient back through `relu` in place."""
    for cell in range(len(gradient)):
        for channel in range(gradient.shape[1]):
            gradient[cell, channel] *= np.float32(outputs[cell, channel] > 0)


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


def spread(
    fine: np.ndarray, coarse: np.ndarray, weights: np.ndarray, bias: np.ndarray, mask: np.ndarray
) -> None:
    """Adds a 1 × 1 convolution of `coarse` to `fine`, and rectifies it.

    Each quarter of the convolution's channels goes to one of the four fine cells, in reading order.
    """
    halves = weights.reshape(weights.shape[2], 2, -1).swapaxes(0, 1)
    _spread(fine, coarse, panels(halves), np.tile(bias.reshape(2, -1), coarse.shape[2] - 2), mask)


@kernel
def _spread(
    fine: np.ndarray, coarse: np.ndarray, taps: np.ndarray, biases: np.ndarray, mask: np.ndarray
) -> None:
    for image in range(len(fine)):
        for row in range(fine.shape[1] - 2):
            pairs = fine[image, row + 1, 1:-1].reshape(coarse.shape[2] - 2, -1)
            _add(pairs.ravel(), biases[row % 2])
            add_product(pairs, coarse[image, row // 2 + 1, 1:].ravel(), coarse.shape[3], 1, taps[row % 2])
            _clip(fine[image, row + 1], mask[image, row + 1, :, 0], np.float32(0))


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


def max_pool(maps: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The highest of 3 × 3 cells around every second cell, of maps that are nowhere negative."""
    pooled = aligned((*mask.shape[:3], maps.shape[3]), 0)
    _max_pool(pooled, maps, mask)
    return pooled


@kernel
def _max_pool(pooled: np.ndarray, maps: np.ndarray, mask: np.ndarray) -> None:
    channels, line = maps.shape[3], np.empty(maps.shape[2] * maps.shape[3], np.float32)
    across = np.empty(len(line) - 2 * channels, np.float32)
    for image in range(len(maps)):
        for row in range(1, pooled.shape[1] - 1):
            rows = maps[image, 2 * row - 2 : 2 * row + 1].ravel()
            _highest(line, rows, rows[len(line) :], rows[2 * len(line) :])
            _highest(across, line, line[channels:], line[2 * channels :])
            for col in np.flatnonzero(mask[image, row, :, 0]):
                _add(pooled[image, row, col], across[2 * (col - 1) * channels :])


@kernel
def _highest(result: np.ndarray, first: np.ndarray, second: np.ndarray, third: np.ndarray) -> None:
    for i in range(len(result)):
        value = first[i] if first[i] > second[i] else second[i]
        result[i] = value if value > third[i] else third[i]
