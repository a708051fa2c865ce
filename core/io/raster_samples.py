"""A few windows of a file's own pixels, from which opening learns what it holds."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ..geometry.grid import Window
from .raster_files import RasterFile
from .rasters import spread_windows

# The values (band, row, column) and the validity of each window.
Blocks = Sequence[tuple[np.ndarray, np.ndarray]]

_WINDOWS, _SIZE = 12, 256


def sample_blocks(file: RasterFile, filled: Sequence[Window]) -> Blocks:
    """Windows with data, spread over the file."""
    blocks = (file.read(window) for window in spread_windows(file.extent, filled, _SIZE))
    return list(itertools.islice((block for block in blocks if block[1].any()), _WINDOWS))


def valid_pixels(blocks: Blocks, bands: int) -> np.ndarray:
    """As (band, pixel)."""
    pixels = (values.reshape(bands, -1).compress(valid.ravel(), axis=1) for values, valid in blocks)
    return np.concatenate([np.empty((bands, 0), np.float32), *pixels], axis=1)


def height_sample(
    file: RasterFile, filled: Sequence[Window], stride: int = 1, count: int = _WINDOWS
) -> list[tuple[Window, np.ndarray]]:
    """Windows with data, of every `stride`-th pixel, and their heights with NaN at nodata."""
    windows = (Window(*(n // stride for n in w)) for w in spread_windows(file.extent, filled, _SIZE * stride))
    blocks = ((window, *file.read(window, stride)) for window in windows)
    sample = (
        (w, np.where(valid, values[0], np.float32("nan"))) for w, values, valid in blocks if valid.any()
    )
    return list(itertools.islice(sample, count))
