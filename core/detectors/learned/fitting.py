"""Trains one network for each fold. Together they are the model; apart, each tells how well it does."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...crowns.findings import found_trees
from ...data.trees import Trees
from ...ml.logistic import Logistic
from ...ml.validation import grouped_folds
from ...runtime.errors import CancelledError, CrownwiseError
from ...runtime.job import Job
from ...runtime.parameters import Settings
from ...tiling.tiles import run_tasks
from ..training_set import TrainingSet
from .calibration import best_cut, calibrated, sweep
from .centres import Centres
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
    held_out: Mapping[int, Trees]
    notes: Sequence[str]


def fit_model(study: TrainingSet, settings: Settings, job: Job) -> Fitted:
    material = Material.read(study.examples, settings["working_cell"], job.part(0, 0.04))
    folds = _folds(study)
    steps = settings["steps"] or _steps(study, material.plots)
    job.info(
        f"Training {len(folds)} networks for {steps} steps each, on {_count(material.plots)} trees in cells "
        f"of {material.cell:.3g} m."
    )
    networks = _train(material.plots, folds, steps, study, job.part(0.04, 0.94))
    model = Model(material.channels, networks, material.sized, material.radius, _UNCALIBRATED)

    fold_of = {int(index): number for number, fold in enumerate(folds) for index in np.flatnonzero(fold)}
    judge = _Judge(material, model, fold_of, settings["min_height"])
    swept = dict(zip(fold_of, run_tasks(judge.sweep, list(fold_of), job.part(0.94, 0.98))))
    tallies = np.zeros((len(folds), *next(iter(swept.values()))[1].shape), int)
    for index, (_, tally) in swept.items():
        tallies[fold_of[index]] += tally
    total = tallies.sum(axis=0)
    model = model._replace(calibration=calibrated(total))

    if (threshold := settings["min_probability"]) is None:
        threshold = math.floor(1000 * model.probability(np.array([best_cut(total)]))[0]) / 1000
        # Each fold is scored at the threshold that the others choose, so that its score owes it nothing.
        least = model.probability(np.array([best_cut(total - own if folds[1:] else own) for own in tallies]))
    else:
        least = np.full(len(folds), threshold)
    kept = [
        (i, found.take(model.probability(found.peak) >= least[fold_of[i]])) for i, (found, _) in swept.items()
    ]
    held_out = dict(zip(swept, run_tasks(judge.trees, kept, job.part(0.98, 1))))
    return Fitted(model, material.cell, threshold, held_out, _notes(model, material.cell, threshold))


def _folds(study: TrainingSet) -> Sequence[np.ndarray]:
    if study.trial:
        return study.folds
    return grouped_folds(np.array([example.group for example in study.examples]), _FOLDS, study.seed)


def _count(plots: Sequence[Plot]) -> int:
    return sum(len(plot.trees) for plot in plots)


def _steps(study: TrainingSet, plots: Sequence[Plot]) -> int:
    steps = min(_STEPS_PER_ROOT[study.source.kind] * math.sqrt(_count(plots)), _MOST_STEPS)
    return round(steps * (_TRIAL_SHARE if study.trial else 1))


def _train(
    plots: Sequence[Plot], folds: Sequence[np.ndarray], steps: int, study: TrainingSet, job: Job
) -> list[Network]:
    turn = _SMALL_TURN if study.source.kind == "photo" and _count(plots) >= _MANY_TREES else 180.0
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
        rng = np.random.default_rng([study.seed, number])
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
    min_height: float

    def sweep(self, index: int) -> tuple[Centres, np.ndarray]:
        scene, image = self.material.scenes[index], self.material.plots[index].image
        found = self.model._replace(networks=[self.model.networks[self.fold_of[index]]]).centres(scene, image)
        top, left, bottom, right = found.boxes.T
        boxes = np.column_stack([*scene.grid.corner(bottom, left), *scene.grid.corner(top, right)])
        heights = None if scene.peaks is None else scene.peaks[found.rows, found.cols]
        trees = Trees.from_tops(*scene.grid.centre(found.rows, found.cols), heights, boxes=boxes)
        return found, sweep(self.material.references[index], trees, found.peak)

    def trees(self, task: tuple[int, Centres]) -> Trees:
        scene, image = self.material.scenes[task[0]], self.material.plots[task[0]].image
        return found_trees(self.model.crowned(scene, image, task[1], self.min_height), scene)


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
