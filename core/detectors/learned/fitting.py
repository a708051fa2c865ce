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
from ...ml.network.network import Network
from ...ml.network.optimiser import Muon
from ...ml.validation import cross_validate, steady_argmax
from ...runtime.errors import CancelledError
from ...runtime.job import Job
from ...tiling.tiles import run_side_by_side
from ..heatmaps import MIN_PEAK, HeatmapPeaks
from ..photo_network.inputs import suits_network
from ..photo_network.model import PhotoModel
from ..training_plots import TrainingSet, enough_to_score
from .batches import BatchSampler
from .declaration import LearnedSettings
from .learners import FromNothing, FromShipped, Learner
from .model import NetworkModel
from .training_data import LabelledImage

# The networks that a final model averages. Four keep two or four cores equally busy.
_NETWORKS = 4
_TRIAL_SHARE = 0.55
# The heights of a peak, from high to low, at which detections are counted.
_THRESHOLDS = np.linspace(0.9**0.5, MIN_PEAK**0.5, 48) ** 2
_MIN_SLOPE = 0.1


def fit_model(
    training_set: TrainingSet, settings: LearnedSettings, job: Job
) -> tuple[NetworkModel | PhotoModel, Learner, float]:
    """A model, how it was learned, and the probability from which its trees give the best F1."""
    kind = FromShipped if suits_network(training_set.source) else FromNothing
    learner = kind(training_set.plots, settings.working_cell, job.part(0, 0.04))
    splits = _tuning_splits(training_set, learner.images)
    steps = settings.steps or round(learner.steps * (_TRIAL_SHARE if training_set.purpose == "trial" else 1))
    networks, counts = _train_and_score(learner, splits, steps, training_set.seed, job.part(0.04, 1))
    model = learner.model(networks, calibrate(counts))
    probability = model.probability(np.array([best_threshold(counts)]))[0]
    return model, learner, math.floor(1000 * probability) / 1000


def _tuning_splits(training_set: TrainingSet, images: Sequence[LabelledImage]) -> list[np.ndarray]:
    """The plots that each network leaves out for tuning; none for one network that learns from them all.

    Only a final fit affords several networks. A single one loses more by the plots that it leaves out than
    its threshold gains.
    """
    if training_set.purpose != "final":
        return []
    has_trees = np.array([len(image.trees) > 0 for image in images])
    splits = training_set.tuning_splits(_NETWORKS)
    return splits if all(has_trees[~split].any() for split in splits) else []


def _train_and_score(
    learner: Learner, splits: Sequence[np.ndarray], steps: int, seed: int, job: Job
) -> tuple[list[Network], np.ndarray]:
    """A network for each split, and the sum of their `threshold_counts` on the plots that they left out.

    With no splits, one network learns from all plots and is scored on them.
    """
    count = max(len(splits), 1)
    job.info(
        f"{learner.verb} {count} network{'s' if count > 1 else ''} for {steps} steps each, on {learner.trees} "
        f"trees in cells of {learner.cell:.3g} m."
    )
    steps_done, stopped = itertools.count(1), threading.Event()

    def fit(rows: np.ndarray, _: Job) -> Network:
        number = next((i for i, split in enumerate(splits) if not rows[split].any()), 0)
        rng = np.random.default_rng([seed, number])
        network, names = learner.start(rng)
        sampler = BatchSampler(list(itertools.compress(learner.images, rows)), learner.style, rng)
        optimiser = Muon(network.parameters(names), steps, learner.pace)
        for _step in range(steps):
            optimiser.step(learner.gradients(network, names, sampler.sample()))
            if stopped.is_set():
                raise CancelledError
            if (done := next(steps_done)) % 20 == 0:
                job.advance(done / (steps * count))
        return network.rounded(names)

    def score(network: Network, rows: np.ndarray) -> Iterator[np.ndarray]:
        for image in itertools.compress(learner.images, rows):
            job.check()
            yield _score_plot(learner.centres(network, image), image)

    if not splits:
        network = fit(np.ones(len(learner.images), bool), job)
        scored = enough_to_score(np.array([len(image.trees) for image in learner.images]), seed)
        return [network], np.sum(list(score(network, scored)), axis=0)
    try:
        result = cross_validate(fit, score, splits, job.part(0, 0), run_side_by_side)
    finally:
        # After an error in one thread, the others would train on to the end.
        stopped.set()
    return result.models, np.sum(result.held_out, axis=0)


def _score_plot(found: HeatmapPeaks, plot: LabelledImage) -> np.ndarray:
    scene = plot.scene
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
    """The height of a peak from which F1 is best."""
    return float(_THRESHOLDS[steady_argmax(np.array([ConfusionCounts(*row).f1 for row in counts]))])
