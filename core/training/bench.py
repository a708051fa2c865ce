"""Runs a method on plots again and again, keeping all that its trained settings do not affect."""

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
from .objectives import Outcome

# Trees further from a plot than this have next to no say in those inside it.
_MOST_MARGIN_M = 15.0
_MOST_KEPT_CELLS = 16_000_000


class Chip(NamedTuple):
    """A plot's scene, and which of its cells are in the plot."""

    scene: Scene
    inside: np.ndarray


class Chips:
    """Reads each plot once for each cell size, while memory allows. Threads may share it."""

    def __init__(self, margin: float) -> None:
        self._margin = min(margin, _MOST_MARGIN_M)
        self._kept: dict[tuple[TrainingPlot, float], Chip] = {}
        self._cells, self._lock = 0, threading.Lock()

    def read(self, example: TrainingPlot, cell: float) -> Chip:
        with self._lock:
            if chip := self._kept.get((example, cell)):
                return chip
            scene = example.scene(cell, self._margin)
            chip = Chip(scene, example.inside(scene))
            self._kept[example, cell], self._cells = chip, self._cells + scene.valid.size
            while self._cells > _MOST_KEPT_CELLS:
                self._cells -= self._kept.pop(next(iter(self._kept))).inside.size
            return chip


class Bench:
    """One thread's plots, prepared for the last method that it ran."""

    def __init__(self, examples: Sequence[TrainingPlot], chips: Chips, min_height: float, job: Job) -> None:
        self._examples, self._chips, self._min_height, self._job = examples, chips, min_height, job
        self._key: object = None
        self._prepared: list[tuple[Chip, Any]] = []

    def outcomes(self, method: Method) -> list[Outcome]:
        return [Outcome.of(example, *found) for example, found in zip(self._examples, self.trees(method))]

    def trees(self, method: Method) -> list[tuple[Trees, np.ndarray]]:
        """The trees found in and around each plot, and which of them are inside it."""
        crowns, results = draws_crowns(self._examples[0]), []
        for (scene, inside), prepared in self._prepare(method):
            self._job.check()
            detection = method.detect(prepared, crowns)
            found, which = to_trees(detection, scene, self._min_height)
            results.append((found, inside[detection.rows, detection.cols][which]))
        return results

    def _prepare(self, method: Method) -> list[tuple[Chip, Any]]:
        cell = method.cell_for(self._examples[0].source.grid.cell)
        settings = method.settings.to_dict()
        key = cell, id(method.learned), [settings[name] for name in method.prepared_by]
        if key != self._key:
            self._key, self._prepared = None, []
            for example in self._examples:
                self._job.check()
                chip = self._chips.read(example, cell)
                self._prepared.append((chip, method.prepare(chip.scene)))
            self._key = key
        return self._prepared


def draws_crowns(example: TrainingPlot) -> bool:
    """Whether scoring needs crowns. In a photo with heights, it is the crown that gives a tree its height."""
    return bool(example.source.chm or (example.reference and example.reference.rule.needs_crowns))
