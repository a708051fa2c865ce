"""What the network is shown: how tall the canopy is, and how it stands out from its surroundings."""

from __future__ import annotations

import numpy as np

from ...filters.smoothing import gaussian_reach, smooth
from ...runtime.jit import kernel

# The network knows cells of this many metres, and no others.
CELL = 0.5
CHANNELS = 2

# Relief is the height above a blur of this many cells.
_RELIEF_BLUR = 1.6
REACH = gaussian_reach(_RELIEF_BLUR)


def network_input(heights: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Float32 (row, column, channel), zero where there is no data."""
    return _channels(heights, smooth(heights, valid, _RELIEF_BLUR), valid)


@kernel
def _channels(heights: np.ndarray, blurred: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Roots keep a step of 30 m at a crown's edge from drowning a bump of 30 cm on it."""
    image = np.empty((*heights.shape, CHANNELS), np.float32)
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    for row in range(heights.shape[0]):
        for col in range(heights.shape[1]):
            known, relief = np.float32(valid[row, col]), heights[row, col] - blurred[row, col]
            image[row, col, 0] = known * half * (one + np.sqrt(max(heights[row, col], zero)))
            image[row, col, 1] = known * relief / np.sqrt(half * (half + abs(relief)))
    return image
