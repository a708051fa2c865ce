"""Segments made by climbing from every pixel of the mask to a summit."""

from __future__ import annotations

import numpy as np

from ...filters.maxima import find_maxima
from ...filters.smoothing import smooth
from ...runtime.jit import kernel

SMOOTHING_SIGMAS = 4.0


def smooth_in_mask(band: np.ndarray, mask: np.ndarray, sigma: float) -> np.ndarray:
    """Only pixels of the mask take part, so that the ground neither darkens nor lights a crown's rim."""
    return smooth(band, mask, sigma, SMOOTHING_SIGMAS)


def find_summits(surface: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 3 × 3 maxima. A flat summit gives one."""
    return find_maxima(surface, mask, np.zeros(surface.shape, np.float32))


def climb(surface: np.ndarray, mask: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Labels each pixel of the mask with the index + 1 of the summit that it climbs to."""
    padded = np.full((surface.shape[0] + 2, surface.shape[1] + 2), -np.inf, np.float32)
    np.copyto(padded[1:-1, 1:-1], surface, where=mask)
    values, width = padded.ravel(), padded.shape[1]
    around = np.array([-width, -1, 1, width, -width - 1, -width + 1, width - 1, width + 1])
    cells, summits = np.flatnonzero(values > -np.inf), (rows + 1) * width + cols + 1
    uphill, labels = np.full(len(values), -1, np.int32), np.zeros(len(values), np.int32)
    uphill[summits], labels[summits] = summits, np.arange(len(summits)) + 1
    _point_uphill(values, cells, around, uphill, np.empty(len(cells), np.int32))
    _follow(cells, uphill, labels)
    return np.ascontiguousarray(labels.reshape(padded.shape)[1:-1, 1:-1])


@kernel
def _point_uphill(
    values: np.ndarray, cells: np.ndarray, around: np.ndarray, uphill: np.ndarray, queue: np.ndarray
) -> None:
    """Points each cell at its brightest neighbour or, on a flat, towards the nearest way off it."""
    waiting = 0
    for cell in cells:
        best, level = cell, False
        for step in around:
            if values[cell + step] > values[best]:
                best = cell + step
            level |= values[cell + step] == values[cell]
        if best != cell:
            uphill[cell] = best
        if level and uphill[cell] >= 0:
            queue[waiting] = cell
            waiting += 1
    done = 0
    while done < waiting:
        cell = queue[done]
        done += 1
        for step in around:
            if uphill[cell + step] < 0 and values[cell + step] == values[cell]:
                uphill[cell + step], queue[waiting] = cell, cell + step
                waiting += 1


@kernel
def _follow(cells: np.ndarray, uphill: np.ndarray, labels: np.ndarray) -> None:
    """Labels each path on its way back, so that no cell is walked more than twice."""
    for start in cells:
        end = cell = start
        while labels[end] == 0 and uphill[end] >= 0:
            end = uphill[end]
        while cell != end:
            labels[cell], cell = labels[end], uphill[cell]
