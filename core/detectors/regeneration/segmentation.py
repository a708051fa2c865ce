"""Smooths the band at a scale found from its count of maxima, and segments it by hill climbing."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...filters.maxima import find_maxima
from ...filters.smoothing import smooth
from ...runtime.jit import kernel
from ...runtime.job import Job
from ...tiling.tiles import run_tasks

# The Gaussian is cut off at this many standard deviations.
TRUNCATE = 4.0
# The standard deviations that are tried, in cells.
SIGMAS = np.arange(51) / 10
FALLBACK_SIGMA = 2.0
# The knee is where this many points in a row exceed the line of a tail of at least `_MIN_TAIL_POINTS`.
_LOOK_AHEAD, _MIN_TAIL_POINTS = 3, 10
_MIN_EXCESS, _EXCESS_SHARE = 2.0, 0.05


def smooth_in_mask(band: np.ndarray, mask: np.ndarray, sigma: float) -> np.ndarray:
    """Only pixels of the mask take part, so that the ground neither darkens nor lights a crown's rim."""
    return smooth(band, mask, sigma, TRUNCATE)


def find_tops(surface: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 3 × 3 maxima. A flat top gives one."""
    return find_maxima(surface, mask, np.zeros(surface.shape, np.float32))


class ScaleCurve(NamedTuple):
    """The number of maxima at each of `SIGMAS`."""

    counts: np.ndarray

    @property
    def knee(self) -> int | None:
        """The index at which the curve leaves the line of its tail, or None if it never does."""
        for first in range(len(SIGMAS) - _MIN_TAIL_POINTS, _LOOK_AHEAD - 1, -1):
            ahead = slice(first - _LOOK_AHEAD, first)
            line = self.line_from(first)[ahead]
            if np.all(self.counts[ahead] - line > np.maximum(_MIN_EXCESS, _EXCESS_SHARE * line)):
                return first
        return None

    @property
    def sigma(self) -> float:
        knee = self.knee
        return FALLBACK_SIGMA if knee is None else float(SIGMAS[knee])

    def line_from(self, first: int) -> np.ndarray:
        """At each of `SIGMAS`, the least-squares line through the points from index `first` on."""
        return np.polyval(np.polyfit(SIGMAS[first:], self.counts[first:], 1), SIGMAS)


def count_maxima(samples: Sequence[tuple[np.ndarray, np.ndarray]], job: Job) -> ScaleCurve:
    """The curve over pairs of a band and its mask."""
    return ScaleCurve(np.array(list(run_tasks(partial(_count, samples), SIGMAS.tolist(), job.local()))))


def _count(samples: Sequence[tuple[np.ndarray, np.ndarray]], sigma: float) -> int:
    # Always from the band itself: steps of 0.1 are too narrow for a sampled kernel to add up.
    return sum(len(find_tops(smooth_in_mask(band, mask, sigma), mask)[0]) for band, mask in samples)


def climb(surface: np.ndarray, mask: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Labels each pixel of the mask with the index + 1 of the top that it climbs to."""
    padded = np.full((surface.shape[0] + 2, surface.shape[1] + 2), -np.inf, np.float32)
    np.copyto(padded[1:-1, 1:-1], surface, where=mask)
    values, width = padded.ravel(), padded.shape[1]
    around = np.array([-width, -1, 1, width, -width - 1, -width + 1, width - 1, width + 1])
    cells, tops = np.flatnonzero(values > -np.inf), (rows + 1) * width + cols + 1
    uphill, labels = np.full(len(values), -1, np.int32), np.zeros(len(values), np.int32)
    uphill[tops], labels[tops] = tops, np.arange(len(tops)) + 1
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
