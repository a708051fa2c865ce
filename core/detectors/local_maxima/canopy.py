"""Local maxima in a canopy height model."""

from __future__ import annotations

import numpy as np

from ...crowns.treetops import GrowingWindow
from ...crowns.watershed import grow_crowns
from ...data.scene import Detection, Scene
from ...filters.smoothing import smooth
from .declaration import LocalMaximaSettings


def margin(settings: LocalMaximaSettings, cell: float) -> float:
    return 3 * settings.max_radius + _window(settings).reach(settings.smoothing, cell)


def detect(scene: Scene, settings: LocalMaximaSettings, crowns: bool) -> Detection:
    surface = smooth(scene.canopy, scene.valid, settings.smoothing / scene.cell)
    eligible = scene.allowed & (surface >= settings.min_height) & (surface > 0)
    rows, cols, offsets = _window(settings).find_tops(scene.canopy, surface, eligible, scene.cell)
    if not crowns:
        return Detection(rows, cols, offsets=offsets)
    summits, radius = surface[rows, cols], settings.max_radius / scene.cell
    floor = np.maximum(settings.crown_base * summits, summits - settings.crown_depth)
    return Detection(
        rows, cols, labels=grow_crowns(surface, eligible, rows, cols, radius, floor), offsets=offsets
    )


def _window(settings: LocalMaximaSettings) -> GrowingWindow:
    return GrowingWindow(settings.window, settings.window_growth)
