"""Runs a method on plots again and again, keeping all that the searched settings do not affect."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..crowns.measuring import to_trees
from ..data.scene import Scene
from ..data.trees import Trees
from ..detectors.method import Method
from ..detectors.training_plots import TrainingPlot
from ..runtime.job import Job
from .scoring import PlotResult

# Trees further from a plot than this hardly affect those inside it.
_MAX_MARGIN_M = 15.0
_MAX_CACHED_CELLS = 16_000_000


class PlotScene(NamedTuple):
    """The scene around a plot, and which of its cells are in the plot."""

    scene: Scene
    inside: np.ndarray


class SceneCache:
    """Reads each plot, with a `margin` in metres, once for each cell size. Threads may share it."""

    def __init__(self, margin: float = _MAX_MARGIN_M) -> None:
        self._margin = min(margin, _MAX_MARGIN_M)
        self._scenes: dict[tuple[TrainingPlot, float], PlotScene] = {}
        self._cells, self._lock = 0, threading.Lock()

    def read(self, plot: TrainingPlot, cell: float) -> PlotScene:
        with self._lock:
            if cached := self._scenes.get((plot, cell)):
                return cached
            scene = plot.scene(cell, self._margin)
            self._scenes[plot, cell] = read = PlotScene(scene, plot.inside(scene))
            self._cells += scene.valid.size
            while self._cells > _MAX_CACHED_CELLS:
                self._cells -= self._scenes.pop(next(iter(self._scenes))).inside.size
            return read


class PlotEvaluator:
    """One thread's plots, kept prepared for the last method that it ran."""

    def __init__(
        self, plots: Sequence[TrainingPlot], scenes: SceneCache, min_height: float, job: Job
    ) -> None:
        self._plots, self._scenes, self._min_height, self._job = plots, scenes, min_height, job
        self._key: object = None
        self._prepared: list[tuple[PlotScene, Any]] = []

    def evaluate(self, method: Method) -> list[PlotResult]:
        detected = zip(self._plots, self.detect(method))
        return [PlotResult.from_trees(plot, trees, inside) for plot, (trees, inside) in detected]

    def detect(self, method: Method) -> list[tuple[Trees, np.ndarray]]:
        """The trees found in and around each plot, and which of them are inside it."""
        crowns, detected = needs_crowns(self._plots[0]), []
        for (scene, inside), prepared in self._prepare(method):
            self._job.check()
            found = method.detect(prepared, crowns)
            trees, kept = to_trees(found, scene, self._min_height)
            detected.append((trees, inside[found.rows[kept], found.cols[kept]]))
        return detected

    def _prepare(self, method: Method) -> list[tuple[PlotScene, Any]]:
        cell = method.cell_for(self._plots[0].source.grid.cell)
        settings = method.settings.to_dict()
        key = cell, id(method.learned), [settings[name] for name in method.prepared_by]
        if key != self._key:
            self._key, self._prepared = None, []
            for plot in self._plots:
                self._job.check()
                read = self._scenes.read(plot, cell)
                self._prepared.append((read, method.prepare(read.scene)))
            self._key = key
        return self._prepared


def needs_crowns(plot: TrainingPlot) -> bool:
    """Whether scoring needs crowns. In a photo with heights, it is the crown that gives a tree its height."""
    return bool(plot.source.chm or (plot.reference and plot.reference.rule.needs_crowns))
