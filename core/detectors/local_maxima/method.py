"""Finds local maxima and grows their crowns."""

from __future__ import annotations

import numpy as np

from ...crowns.maxima import find_maxima, snap_to_summits
from ...crowns.smoothing import gaussian_reach, smooth
from ...crowns.watershed import grow_crowns
from ...imagery.indices import compute_index
from ...job import Job
from ..method import Detection, Method
from ..scene import Scene, Source

# Windows stop growing at this height, which bounds the margin.
_TALL_TREE = 60.0


class LocalMaxima(Method[Scene]):
    def adapted(self, source: Source, job: Job) -> Method[Scene]:
        if self.kind == "chm" or self.settings["threshold"] is not None:
            return self
        scenes = source.at(self.cell_for(source.grid.cell)).sample_scenes(12, 100)
        values = [compute_index(self.settings["index"], scene.bands)[scene.valid] for scene in scenes]
        return self.changed(threshold=float(np.mean(np.concatenate(values))) if values else 0.0)

    def margin(self, cell: float) -> float:
        s = self.settings
        window = (s["window"] + s["window_growth"] * _TALL_TREE) / 2
        return 3 * s["max_radius"] + window + (gaussian_reach(s["smoothing"] / cell) + 2) * cell

    def prepare(self, scene: Scene) -> Scene:
        return scene

    def detect(self, scene: Scene, crowns: bool = True) -> Detection:
        s, cell = self.settings, scene.cell
        raw = (
            scene.canopy
            if self.kind == "chm"
            else compute_index(s["index"], scene.bands) - (s["threshold"] or 0)
        )
        surface = smooth(raw, scene.valid, s["smoothing"] / cell)
        eligible = scene.allowed & (surface >= (s["min_height"] if self.kind == "chm" else 0))
        growth = s["window_growth"] if self.kind == "chm" else 0.0
        radius = np.minimum(surface, np.float32(_TALL_TREE))
        radius *= growth / (2 * cell)
        radius += s["window"] / (2 * cell)
        rows, cols = find_maxima(surface, eligible, radius)
        summits = surface[rows, cols]
        if self.kind == "chm":
            rows, cols = snap_to_summits(raw, eligible, rows, cols)
        if not crowns:
            return Detection(rows, cols)
        surface[rows, cols] = summits
        step = 0.01 if self.kind == "chm" else 0.0005
        labels = grow_crowns(
            surface, eligible, rows, cols, s["max_radius"] / cell, s["crown_base"] * summits, step
        )
        return Detection(rows, cols, labels=labels)
