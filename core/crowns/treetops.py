"""Treetops in a canopy height model, in a window that grows with height."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .maxima import find_maxima, snap_to_summits
from .smoothing import gaussian_reach

# Windows stop growing at this height, which bounds the margin.
_TALL_TREE = 60.0


class GrowingWindow(NamedTuple):
    """A circle whose diameter is `base` metres plus `growth` times the height."""

    base: float
    growth: float

    def reach(self, smoothing: float, cell: float) -> float:
        """The metres around a cell that decide whether it is a top."""
        return (self.base + self.growth * _TALL_TREE) / 2 + (gaussian_reach(smoothing / cell) + 2) * cell

    def find_tops(
        self, heights: np.ndarray, surface: np.ndarray, eligible: np.ndarray, cell: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The maxima of the smoothed `surface`, each moved to the highest of its nine unsmoothed `heights`.

        Their summits move along in `surface`, so that crowns can be grown downhill from the tops.
        """
        radius = np.minimum(surface, np.float32(_TALL_TREE))
        radius *= self.growth / (2 * cell)
        radius += self.base / (2 * cell)
        summits = find_maxima(surface, eligible, radius)
        tops = snap_to_summits(heights, eligible, *summits)
        surface[tops] = surface[summits]
        return tops
