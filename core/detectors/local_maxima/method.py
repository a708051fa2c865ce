"""The detector, which treats heights and photos each in their own way."""

from __future__ import annotations

import numpy as np

from ...data.scene import Detection, Scene
from ...io.source import Source
from ...runtime.job import Job
from ..method import Method
from . import canopy, photo
from .declaration import LocalMaximaSettings

# A scene, and the surface that is searched in it.
Prepared = tuple[Scene, np.ndarray]


class LocalMaxima(Method[LocalMaximaSettings, Prepared]):
    prepared_by = photo.SURFACE_SETTINGS

    def adapted(self, source: Source, job: Job) -> LocalMaxima:
        if self.kind == "chm":
            return self
        return self.with_params(
            **photo.estimate(source.at(self.cell_for(source.grid.cell)), self.settings, job)
        )

    def margin(self, cell: float) -> float:
        return (canopy.margin if self.kind == "chm" else photo.margin)(self.settings, cell)

    def prepare(self, scene: Scene) -> Prepared:
        return scene, scene.canopy if self.kind == "chm" else photo.surface(scene, self.settings)

    def detect(self, prepared: Prepared, crowns: bool = True) -> Detection:
        scene, surface = prepared
        if self.kind == "chm":
            return canopy.detect(scene, self.settings, crowns)
        return photo.detect(scene, surface, self.settings, crowns)
