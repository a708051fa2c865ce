"""Local maxima in a canopy height model, in a window that grows with height."""

from __future__ import annotations

import numpy as np

from ...crowns.maxima import find_maxima, snap_to_summits
from ...crowns.smoothing import gaussian_reach, smooth
from ...crowns.watershed import grow_crowns
from ...parameters import Settings
from ..method import Detection
from ..scene import Scene

# Windows stop growing at this height, which bounds the margin.
_TALL_TREE = 60.0


def margin(settings: Settings, cell: float) -> float:
    window = (settings["window"] + settings["window_growth"] * _TALL_TREE) / 2
    return 3 * settings["max_radius"] + window + (gaussian_reach(settings["smoothing"] / cell) + 2) * cell


def detect(scene: Scene, settings: Settings, crowns: bool) -> Detection:
    s, cell = settings, scene.cell
    surface = smooth(scene.canopy, scene.valid, s["smoothing"] / cell)
    eligible = scene.allowed & (surface >= s["min_height"])
    radius = np.minimum(surface, np.float32(_TALL_TREE))
    radius *= s["window_growth"] / (2 * cell)
    radius += s["window"] / (2 * cell)
    rows, cols = find_maxima(surface, eligible, radius)
    summits = surface[rows, cols]
    rows, cols = snap_to_summits(scene.canopy, eligible, rows, cols)
    if not crowns:
        return Detection(rows, cols)
    surface[rows, cols] = summits
    labels = grow_crowns(surface, eligible, rows, cols, s["max_radius"] / cell, s["crown_base"] * summits)
    return Detection(rows, cols, labels=labels)
