"""Chooses how much to smooth, from how the number of maxima falls as the smoothing grows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from .climbing import find_summits, smooth_in_mask

# In cells.
SIGMAS = np.arange(51) / 10
FALLBACK_SIGMA = 2.0

_FIRST_POINTS, _LOOK_AHEAD = 10, 3
_LEAST_EXCESS, _EXCESS_SHARE = 2.0, 0.05


class ScaleCurve(NamedTuple):
    """The number of maxima at each of `SIGMAS`."""

    counts: np.ndarray

    @property
    def knee(self) -> int | None:
        """The index at which the curve leaves the line of its tail, or None if it never does."""
        for first in range(len(SIGMAS) - _FIRST_POINTS, _LOOK_AHEAD - 1, -1):
            ahead = slice(first - _LOOK_AHEAD, first)
            line = self.line_from(first)[ahead]
            if np.all(self.counts[ahead] - line > np.maximum(_LEAST_EXCESS, _EXCESS_SHARE * line)):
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
    return sum(len(find_summits(smooth_in_mask(band, mask, sigma), mask)[0]) for band, mask in samples)
