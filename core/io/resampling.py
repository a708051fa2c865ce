"""Area-weighted averaging of pixels onto the cells of another grid."""

from __future__ import annotations

import math

import numpy as np

from ..runtime.jit import kernel


@kernel
def average_boxes(
    values: np.ndarray, valid: np.ndarray, rows: np.ndarray, cols: np.ndarray, height: float, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Means of the valid pixels under a box of `height` × `width` pixels about each (row, column).

    A box of one pixel interpolates bilinearly. Returns the means, whether half of each box was valid,
    and the first band's highest value among the pixels centred in it.
    """
    bands = len(values)
    means = np.zeros((bands, *rows.shape), np.float32)
    covered = np.zeros(rows.shape, np.bool_)
    peaks = np.zeros(rows.shape, np.float32)
    sums = np.empty(bands)
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            top, left = rows[i, j] - height / 2, cols[i, j] - width / 2
            for band in range(bands):
                sums[band] = 0
            total, peak = 0.0, -np.inf
            for row in range(max(math.floor(top), 0), min(math.ceil(top + height), valid.shape[0])):
                down = min(row + 1.0, top + height) - max(float(row), top)
                for col in range(max(math.floor(left), 0), min(math.ceil(left + width), valid.shape[1])):
                    if not valid[row, col]:
                        continue
                    across = min(col + 1.0, left + width) - max(float(col), left)
                    total += down * across
                    for band in range(bands):
                        sums[band] += down * across * values[band, row, col]
                    if down >= 0.5 and across >= 0.5:
                        peak = max(peak, values[0, row, col])
            if total >= 0.5 * height * width:
                covered[i, j] = True
                for band in range(bands):
                    means[band, i, j] = sums[band] / total
                peaks[i, j] = max(peak, means[0, i, j])
    return means, covered, peaks
