"""The detector, which treats heights and photos each in their own way."""

from __future__ import annotations

from ...job import Job
from ..method import Detection, Method
from ..scene import Scene, Source
from . import canopy, photo


class LocalMaxima(Method[Scene]):
    def adapted(self, source: Source, job: Job) -> Method[Scene]:
        if self.kind == "chm":
            return self
        return self.changed(**photo.estimate(source.at(self.cell_for(source.grid.cell)), self.settings, job))

    def margin(self, cell: float) -> float:
        return (canopy.margin if self.kind == "chm" else photo.margin)(self.settings, cell)

    def prepare(self, scene: Scene) -> Scene:
        return scene

    def detect(self, scene: Scene, crowns: bool = True) -> Detection:
        return (canopy.detect if self.kind == "chm" else photo.detect)(scene, self.settings, crowns)
