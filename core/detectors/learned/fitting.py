"""Trains the networks, calibrates their scores and chooses the threshold, all on the plots that it is given."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Iterator, Sequence

import numpy as np

from ...accuracy.scoring import ReferencePlot
from ...data.trees import Trees
from ...ml.logistic import Logistic, fit_logistic
from ...ml.metrics import ConfusionCounts
from ...ml.network.unet import Activations, Muon, UNet
from ...ml.validation import cross_validate
from ...runtime.errors import CancelledError
from ...runtime.job import Job
from ...tiling.tiles import run_side_by_side
from ..training_plots import TrainingSet
from .batches import BatchSampler
from .declaration import LearnedSettings
from .heatmap import INITIAL_OUTPUTS, MIN_PEAK, find_centres, loss_gradient
from .model import NetworkModel
from .training_data import LabelledImage, TrainingData

# The networks that a final model averages. Four keep two or four cores equally busy.
_NETWORKS = 4
# Steps for each network, by the square root of the number of trees. Heights are quicker to learn.
_STEPS_PER_ROOT, _MAX_STEPS, _TRIAL_SHARE = {"photo": 60, "chm": 30}, 4000, 0.55
# With many trees it pays to keep the shadows where they fall; with few, to see them from every side.
_MANY_TREES, _SMALL_ROTATION = 1500, 15.0
# The heights of a peak, from high to low, at which detections are counted.
_THRESHOLDS = np.linspace(0.9**0.5, MIN_PEAK**0.5, 48) ** 2
_MIN_SLOPE = 0.1


def fit_model(
    training_set: TrainingSet, settings: LearnedSettings, job: Job
) -> tuple[NetworkModel, float, float]:
    """A model, its cell size in metres, and the probability from which its trees give the best F1."""
    data = TrainingData.read(training_set.plots, settings.working_cell, job.part(0, 0.04))
    splits = _tuning_splits(training_set, data)
    networks, counts = _train_and_score(training_set, data, splits, settings.steps, job.part(0.04, 1))
    model = NetworkModel(data.channels, networks, data.sized, data.radius, calibrate(counts))
    probability = model.probability(np.array([best_threshold(counts)]))[0]
    return model, data.cell, math.floor(1000 * probability) / 1000


def _tuning_splits(training_set: TrainingSet, data: TrainingData) -> list[np.ndarray]:
    """The plots that each network leaves out for tuning; none for one network that learns from them all.

    Only a final fit affords several networks. A single one loses more by the plots that it leaves out than
    its threshold gains.
    """
    if training_set.purpose != "final":
        return []
    has_trees = np.array([len(plot.trees) > 0 for plot in data.plots])
    splits = training_set.tuning_splits(_NETWORKS)
    return splits if all(has_trees[~split].any() for split in splits) else []


def _train_and_score(
    training_set: TrainingSet, data: TrainingData, splits: Sequence[np.ndarray], steps: int, job: Job
) -> tuple[list[UNet], np.ndarray]:
    """A network for each split, and the sum of their `threshold_counts` on the plots that they left out.

    With no splits, one network learns from all plots and is scored on them.
    """
    kind, trees = training_set.source.kind, sum(len(plot.trees) for plot in data.plots)
    if not steps:
        share = _TRIAL_SHARE if training_set.purpose == "trial" else 1
        steps = round(share * min(_STEPS_PER_ROOT[kind] * math.sqrt(trees), _MAX_STEPS))
    max_rotation = _SMALL_ROTATION if kind == "photo" and trees >= _MANY_TREES else 180.0
    count = max(len(splits), 1)
    job.info(
        f"Training {count} network{'s' if count > 1 else ''} for {steps} steps each, on {trees} trees in "
        f"cells of {data.cell:.3g} m."
    )
    steps_done, stopped = itertools.count(1), threading.Event()

    def fit(rows: np.ndarray, _: Job) -> UNet:
        number = next((i for i, split in enumerate(splits) if not rows[split].any()), 0)
        rng = np.random.default_rng([training_set.seed, number])
        network = UNet.untrained(len(data.channels.mean), INITIAL_OUTPUTS, rng)
        sampler = BatchSampler(list(itertools.compress(data.plots, rows)), max_rotation, rng)
        optimiser = Muon(network.parameters, steps)
        for _step in range(steps):
            batch, record = sampler.sample(), Activations()
            outputs = network.forward(batch.images, batch.valid, record)
            optimiser.step(network.backward(record, loss_gradient(outputs, batch.targets, batch.weights)))
            if stopped.is_set():
                raise CancelledError
            if (done := next(steps_done)) % 20 == 0:
                job.advance(done / (steps * count))
        return network.rounded()

    def score(network: UNet, rows: np.ndarray) -> Iterator[np.ndarray]:
        for plot in itertools.compress(data.plots, rows):
            job.check()
            yield _score_plot(network, plot, data.radius if data.sized else None)

    if not splits:
        everything = np.ones(len(data.plots), bool)
        network = fit(everything, job)
        return [network], np.sum(list(score(network, everything)), axis=0)
    try:
        result = cross_validate(fit, score, splits, job.part(0, 0), run_side_by_side)
    finally:
        # After an error in one thread, the others would train on to the end.
        stopped.set()
    return result.models, np.sum(result.held_out, axis=0)


def _score_plot(network: UNet, plot: LabelledImage, max_radius: float | None) -> np.ndarray:
    scene = plot.scene
    found = find_centres([network], plot.image, scene, max_radius)
    top, left, bottom, right = found.boxes.T
    boxes = np.column_stack([*scene.grid.corner(bottom, left), *scene.grid.corner(top, right)])
    heights = None if scene.peaks is None else scene.peaks[found.rows, found.cols]
    trees = Trees.from_tops(*scene.grid.centre(found.rows, found.cols), heights, boxes=boxes)
    return threshold_counts(plot.reference, trees, found.peak)


def threshold_counts(reference: ReferencePlot, found: Trees, peak: np.ndarray) -> np.ndarray:
    """A row of `ConfusionCounts` for each threshold, of the detections whose peaks reach it."""
    inside = reference.outline.contains(0, found.x, found.y)
    kept = (peak >= threshold for threshold in _THRESHOLDS)
    return np.array([reference.match(found.take(each), inside[each]).counts for each in kept])


def calibrate(counts: np.ndarray) -> Logistic:
    """The probability that a detection adds a hit and not a false tree, by the log of its peak."""
    hits, _, false = np.maximum(np.diff(counts, axis=0, prepend=0), 0).T
    logs = np.log((_THRESHOLDS + np.append(1, _THRESHOLDS[:-1])) / 2)
    # One pseudo-count of each kind keeps the curve rising where there are hardly any detections.
    hits[0], false[-1] = hits[0] + 1, false[-1] + 1
    curve = fit_logistic(np.tile(logs, 2), np.repeat([1, 0], len(logs)), np.append(hits, false), ridge=1.0)
    return Logistic(curve.intercept, np.maximum(curve.slopes, _MIN_SLOPE))


def best_threshold(counts: np.ndarray) -> float:
    """The height of a peak from which F1 is best, once averaged with its neighbours to steady it."""
    f1 = np.nan_to_num([ConfusionCounts(*row).f1 for row in counts])
    return float(_THRESHOLDS[np.convolve(np.pad(f1, 2, "edge"), [1, 2, 3, 2, 1], "valid").argmax()])
