"""Local maxima in a photo: the surface to search, and what is estimated once from the whole picture."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...crowns.maxima import find_maxima
from ...crowns.smoothing import gaussian_reach, smooth
from ...crowns.watershed import grow_crowns
from ...imagery.indices import compute_index
from ...job import Job
from ...parameters import Settings
from ..method import Detection
from ..scene import Scene, Source


def estimate(source: Source, settings: Settings, job: Job) -> dict[str, Any]:
    """Values for the settings that were left empty. `source` is in working cells."""
    if settings["threshold"] is not None:
        return {}
    values = [compute_index(settings["index"], s.bands)[s.valid] for s in source.sample_scenes(12, 100)]
    return {"threshold": float(np.mean(np.concatenate(values))) if values else 0.0}


def margin(settings: Settings, cell: float) -> float:
    return (
        3 * settings["max_radius"]
        + settings["window"] / 2
        + gaussian_reach(settings["smoothing"] / cell) * cell
    )


def detect(scene: Scene, settings: Settings, crowns: bool) -> Detection:
    s, cell = settings, scene.cell
    surface = smooth(
        compute_index(s["index"], scene.bands) - (s["threshold"] or 0), scene.valid, s["smoothing"] / cell
    )
    eligible = scene.allowed & (surface > 0)
    rows, cols = find_maxima(surface, eligible, np.full(surface.shape, s["window"] / (2 * cell), np.float32))
    if not crowns:
        return Detection(rows, cols)
    floor = s["crown_base"] * surface[rows, cols]
    return Detection(
        rows, cols, labels=grow_crowns(surface, eligible, rows, cols, s["max_radius"] / cell, floor, 0.0005)
    )
