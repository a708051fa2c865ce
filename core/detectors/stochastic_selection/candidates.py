"""Too many treetops, on purpose: selection can drop a false one, but never adds one that was missed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...crowns.maxima import find_maxima, snap_to_summits
from ...crowns.smoothing import gaussian_reach, smooth
from ...parameters import Settings
from ..scene import Scene
from .basins import Basins, flood_basins

CANDIDATE_SETTINGS = ("window_share", "smoothing", "min_height", "canopy_floor", "max_radius")

# Windows stop growing at this height, which bounds the margin.
_TALL_TREE = 60.0


class Candidates(NamedTuple):
    scene: Scene
    surface: np.ndarray
    basins: Basins


def candidate_reach(settings: Settings, cell: float) -> float:
    """The metres around a cell that decide whether it is a candidate."""
    return (
        settings["window_share"] * _TALL_TREE / 2 + (gaussian_reach(settings["smoothing"] / cell) + 2) * cell
    )


def find_candidates(scene: Scene, settings: Settings) -> Candidates:
    surface = smooth(scene.canopy, scene.valid, settings["smoothing"] / scene.cell)
    canopy = (
        scene.allowed & (surface >= min(settings["canopy_floor"], settings["min_height"])) & (surface > 0)
    )
    tall = canopy & (surface >= settings["min_height"])
    radius = np.minimum(surface, np.float32(_TALL_TREE))
    radius *= settings["window_share"] / (2 * scene.cell)
    rows, cols = find_maxima(surface, tall, radius)
    summits = surface[rows, cols]
    rows, cols = snap_to_summits(scene.canopy, tall, rows, cols)
    surface[rows, cols] = summits
    return Candidates(
        scene, surface, flood_basins(surface, canopy, rows, cols, settings["max_radius"] / scene.cell)
    )
