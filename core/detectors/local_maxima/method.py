"""The detector, and its search of a canopy height model. That of a photo is in `photo`."""

from __future__ import annotations

import numpy as np

from ...crowns.treetops import GrowingWindow
from ...crowns.watershed import grow_crowns
from ...data.scene import Detection, Scene
from ...filters.smoothing import smooth
from ...io.source import Source
from ...runtime.job import Job
from ..method import Method
from . import photo
from .declaration import LocalMaximaSettings

# A scene, and the unsmoothed surface that is searched in it.
Prepared = tuple[Scene, np.ndarray]


class LocalMaxima(Method[LocalMaximaSettings, Prepared]):
    prepared_by = ("index", "threshold", "crown_index", "crown_texture", "min_height")

    def adapted(self, source: Source, job: Job) -> LocalMaxima:
        if self.kind == "chm" or None not in self.settings.to_dict().values():
            return self
        source = source.at(self.cell_for(source.grid.cell))
        return self.with_params(**photo.estimate_settings(source, self.settings, job).to_dict())

    def margin(self, cell: float) -> float:
        s = self.settings
        if self.kind == "photo":
            return photo.margin(s, cell)
        return 3 * s.max_radius + GrowingWindow(s.window, s.window_growth).reach(s.smoothing, cell)

    def prepare(self, scene: Scene) -> Prepared:
        return scene, scene.canopy if self.kind == "chm" else photo.crown_likeness(scene, self.settings)

    def detect(self, prepared: Prepared, crowns: bool = True) -> Detection:
        s = self.settings
        scene, values = prepared
        if self.kind == "photo":
            return photo.detect(scene, values, s, crowns)
        surface = smooth(values, scene.valid, s.smoothing / scene.cell)
        eligible = scene.allowed & (surface >= s.min_height) & (surface > 0)
        window = GrowingWindow(s.window, s.window_growth)
        rows, cols, offsets = window.find_tops(values, surface, eligible, scene.cell)
        if not crowns:
            return Detection(rows, cols, offsets=offsets)
        summits = surface[rows, cols]
        floor = np.maximum(s.crown_base * summits, summits - s.crown_depth)
        labels = grow_crowns(surface, eligible, rows, cols, s.max_radius / scene.cell, floor)
        return Detection(rows, cols, labels=labels, offsets=offsets)
