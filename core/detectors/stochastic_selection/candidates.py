"""Too many treetops, on purpose: selection can drop a false one, but never adds one that was missed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...crowns.treetops import GrowingWindow
from ...data.scene import Scene
from ...filters.smoothing import smooth
from .basins import Basins, flood_basins
from .declaration import StochasticSelectionSettings

CANDIDATE_SETTINGS = ("window_share", "smoothing", "min_height", "canopy_floor", "max_radius")


class Candidates(NamedTuple):
    scene: Scene
    surface: np.ndarray
    basins: Basins


def candidate_reach(settings: StochasticSelectionSettings, cell: float) -> float:
    """The metres around a cell that decide whether it is a candidate."""
    return GrowingWindow(0, settings.window_share).reach(settings.smoothing, cell)


def find_candidates(scene: Scene, settings: StochasticSelectionSettings) -> Candidates:
    surface = smooth(scene.canopy, scene.valid, settings.smoothing / scene.cell)
    canopy = scene.allowed & (surface >= min(settings.canopy_floor, settings.min_height)) & (surface > 0)
    tall = canopy & (surface >= settings.min_height)
    rows, cols, _ = GrowingWindow(0, settings.window_share).find_tops(scene.canopy, surface, tall, scene.cell)
    return Candidates(
        scene, surface, flood_basins(surface, canopy, rows, cols, settings.max_radius / scene.cell)
    )
