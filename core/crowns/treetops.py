"""Treetops in a canopy height model, in a window that grows with height."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..filters.maxima import find_maxima, snap_to_summits
from ..filters.smoothing import gaussian_reach

# Windows stop growing at this height, which bounds the margin.
_TALL_TREE = 60.0
_CAP_DEPTH = 1.0
_WITHIN_CELL = 0.45


class GrowingWindow(NamedTuple):
    """A circle whose diameter is `base` metres plus `growth` times the height."""

    base: float
    growth: float

    def reach(self, smoothing: float, cell: float) -> float:
        """The metres around a cell that decide whether it is a top."""
        return (self.base + self.growth * _TALL_TREE) / 2 + (gaussian_reach(smoothing / cell) + 2) * cell

    def find_tops(
        self, heights: np.ndarray, surface: np.ndarray, eligible: np.ndarray, cell: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The maxima of the smoothed `surface`, each moved to the highest of its nine unsmoothed `heights`.

        Returns rows, columns, and each apex's offset within its cell. The summits move along in `surface`,
        so that crowns can be grown downhill from the tops.
        """
        radius = np.minimum(surface, np.float32(_TALL_TREE))
        radius *= self.growth / (2 * cell)
        radius += self.base / (2 * cell)
        summits = find_maxima(surface, eligible, radius)
        tops = snap_to_summits(heights, eligible, *summits)
        offsets = apex_offsets(surface, summits, tops)
        surface[tops] = surface[summits]
        return tops[0], tops[1], offsets


def apex_offsets(
    surface: np.ndarray, summits: Sequence[np.ndarray], tops: Sequence[np.ndarray]
) -> np.ndarray:
    """How far down and across each summit's apex lies from the centre of its top's cell, but within that cell."""
    return np.clip(_apexes(surface, *summits) - tops, -_WITHIN_CELL, _WITHIN_CELL).round(2)


def _apexes(surface: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Fractional rows and columns of the centre of each summit's cap, which lies nearer the stem."""
    steps = np.mgrid[-1:2, -1:2].reshape(2, 9)
    around = np.pad(surface, 1)[rows[:, None] + 1 + steps[0], cols[:, None] + 1 + steps[1]]
    weights = np.clip(around - surface[rows, cols, None] + _CAP_DEPTH, 0, _CAP_DEPTH).astype(float)
    return (weights * steps[:, None]).sum(axis=2) / weights.sum(axis=1) + (rows, cols)
