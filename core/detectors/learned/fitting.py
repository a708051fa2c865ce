"""Trains one network for each fold. Together they are the model; apart, each tells how well it does."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...data.trees import Trees
from ...ml.logistic import Logistic
from ...runtime.errors import CancelledError, CrownwiseError
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..training_set import TrainingSet
from .calibration import best_cut, calibrated, sweep
from .declaration import LearnedSettings
from .descent import descend
from .lessons import Plot, Teacher
from .material import Material
from .model import Model
from .network import Network

# Four folds keep two or four cores equally busy.
_FOLDS = 4
# Steps for each network, by the square root of the number of trees. Heights are quicker to learn.
_STEPS_PER_ROOT, _MOST_STEPS, _TRIAL_SHARE = {"photo": 60, "chm": 30}, 4000, 0.55
# With many trees it pays to keep the shadows where they fall; with few, to see them from every side.
_MANY_TREES, _SMALL_TURN = 1500, 15.0
_UNCALIBRATED = Logistic(0.0, np.ones(1))


class Fitted(NamedTuple):
    model: Model
    cell: float
    threshold: float
    notes: Sequence[str]


def fit_model(training_set: TrainingSet, settings: LearnedSettings, job: Job) -> Fitted:
    material = Material.read(training_set.plots, settings.working_cell, job.part(0, 0.04))
    folds = _folds(training_set)
    steps = settings.steps or _steps(training_set, material.plots)
    job.info(
        f"Training {len(folds)} networks for {steps} steps each, on {_count(material.plots)} trees in cells "
        f"of {material.cell:.3g} m."
    )
    networks = _train(material.plots, folds, steps, training_set, job.part(0.04, 0.94))
    model = Model(material.channels, networks, material.sized, material.radius, _UNCALIBRATED)

    fold_of = {int(index): number for number, fold in enumerate(folds) for index in np.flatnonzero(fold)}
    judge = _Judge(material, model, fold_of)
    total = np.sum(list(run_tasks(judge.sweep, list(fold_of), job.part(0.94, 1))), axis=0)
    model = model._replace(calibration=calibrated(total))

    if (threshold := settings.min_probability) is None:
        threshold = math.floor(1000 * model.probability(np.array([best_cut(total)]))[0]) / 1000
    return Fitted(model, material.cell, threshold, _notes(model, material.cell, threshold))


def _folds(training_set: TrainingSet) -> Sequence[np.ndarray]:
    """The plots that each network leaves out to tune the threshold on. Only a final fit affords several."""
    folds = training_set.tuning_splits(_FOLDS)
    if not folds:
        raise CrownwiseError("The learned method cannot learn from a single plot. Map trees in more plots.")
    return folds if training_set.purpose == "final" else folds[-1:]


def _count(plots: Sequence[Plot]) -> int:
    return sum(len(plot.trees) for plot in plots)


def _steps(training_set: TrainingSet, plots: Sequence[Plot]) -> int:
    steps = min(_STEPS_PER_ROOT[training_set.source.kind] * math.sqrt(_count(plots)), _MOST_STEPS)
    return round(steps * (_TRIAL_SHARE if training_set.purpose == "trial" else 1))


def _train(
    plots: Sequence[Plot], folds: Sequence[np.ndarray], steps: int, training_set: TrainingSet, job: Job
) -> list[Network]:
    turn = _SMALL_TURN if training_set.source.kind == "photo" and _count(plots) >= _MANY_TREES else 180.0
    lessons = [[plot for plot, out in zip(plots, fold) if not out] for fold in folds]
    if not all(map(_count, lessons)):
        raise CrownwiseError(
            "The trees lie in too few plots to learn from some and test on the others. Map trees in more plots."
        )
    done, stop = itertools.count(1), threading.Event()

    def stepped() -> None:
        if stop.is_set():
            raise CancelledError
        if (count := next(done)) % 20 == 0:
            job.advance(count / (steps * len(folds)))

    def train(number: int) -> Network:
        rng = np.random.default_rng([training_set.seed, number])
        network = Network.untrained(plots[0].image.shape[2], rng)
        return descend(network, Teacher(lessons[number], turn, rng), steps, stepped)

    try:
        return list(run_tasks(train, range(len(folds)), job.part(0, 0)))
    finally:
        stop.set()


class _Judge(NamedTuple):
    """Looks at each plot through the one network that never saw it."""

    material: Material
    model: Model
    fold_of: Mapping[int, int]

    def sweep(self, index: int) -> np.ndarray:
        scene, image = self.material.scenes[index], self.material.plots[index].image
        found = self.model._replace(networks=[self.model.networks[self.fold_of[index]]]).centres(scene, image)
        top, left, bottom, right = found.boxes.T
        boxes = np.column_stack([*scene.grid.corner(bottom, left), *scene.grid.corner(top, right)])
        heights = None if scene.peaks is None else scene.peaks[found.rows, found.cols]
        trees = Trees.from_tops(*scene.grid.centre(found.rows, found.cols), heights, boxes=boxes)
        return sweep(self.material.references[index], trees, found.peak)


def _notes(model: Model, cell: float, threshold: float) -> list[str]:
    sizes = (
        "Crown sizes are learned from the reference crowns."
        if model.sized
        else "The reference has no crowns, so crown sizes follow the input and have not been checked."
    )
    return [
        f"The model averages {len(model.networks)} networks that work in cells of {cell:.3g} m. Each was scored "
        "alone on the plots that it never saw, so their average tends to do a little better than stated.",
        f"A tree's score is the probability that it is right, and those from {threshold:.2f} are kept. "
        "Change that with THRESHOLD in Detect trees.",
        sizes,
    ]
