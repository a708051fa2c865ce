"""Fits the three sigmoids of the energy, from reference trees or from the method's own selection."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...ml.logistic import fit_logistic
from ...runtime.job import Job
from .candidates import Basins, owners
from .declaration import DIRECTIONS, MIN_WIDTH, SHAPE_LIMIT, Sigmoid, Sigmoids
from .energy import measure_discs, overlapping_pairs

# Random states hold most candidates. With only half, a true crown looks as bad as a false one, having
# swallowed its missing neighbours.
_SUBSETS, _INCLUDED = 50, 0.9
# True samples to false ones, whatever the pool holds. Its own ratio would make each round of unsupervised
# fitting push the next one further, towards keeping everything or nothing.
_PRIOR_ODDS = 3.0
_MIN_SAMPLES = 20
_MAX_ROUNDS = 5
_TOLERANCE = 0.01


class FeatureSamples(NamedTuple):
    """Values of one feature, each of which is true if candidates `one` and `other` both are."""

    values: np.ndarray
    one: np.ndarray
    other: np.ndarray


# The samples of asymmetry, area ratio and overlap in one scene.
Pool = tuple[FeatureSamples, ...]


def sample_pool(basins: Basins, usable: np.ndarray, max_radius: float, rng: np.random.Generator) -> Pool:
    """The features of the `usable` candidates, in random states."""
    drawn = []
    for _ in range(_SUBSETS):
        discs = measure_discs(basins, owners(basins, rng.random(basins.size) < _INCLUDED))
        radius = np.where(usable, np.minimum(discs.radius, max_radius), 0)
        trees = np.flatnonzero(radius)
        one, other, overlap = overlapping_pairs(basins, radius)
        shapes = ((feature[trees], trees, trees) for feature in (discs.asymmetry, discs.area_ratio))
        drawn.append([*shapes, (overlap, one, other)])
    return tuple(FeatureSamples(*map(np.concatenate, zip(*feature))) for feature in zip(*drawn))


def fit_sigmoid(values: np.ndarray, false: np.ndarray, direction: int, odds: float) -> Sigmoid | None:
    """The probability of being false, or None where samples are too few or show no trend in `direction`.

    The true samples together weigh `odds` times the false ones.
    """
    if min(np.count_nonzero(false), np.count_nonzero(~false)) < _MIN_SAMPLES:
        return None
    weights = np.where(false, 1 / false.mean(), odds / (1 - false.mean()))
    intercept, (slope,) = fit_logistic(values, false, weights)
    if slope * direction * SHAPE_LIMIT < 1 or abs(intercept / slope) > SHAPE_LIMIT:
        return None
    return Sigmoid(float(-intercept / slope), direction * max(float(1 / abs(slope)), MIN_WIDTH))


def fit_sigmoids(
    pools: Sequence[Pool], truths: Sequence[np.ndarray], previous: Sigmoids
) -> tuple[Sigmoids, list[str]]:
    """Fits to masks of the true candidates. Also names the features that keep their `previous` values."""
    fitted = []
    for samples, direction in zip(zip(*pools), DIRECTIONS):
        false = [~(true[each.one] & true[each.other]) for each, true in zip(samples, truths)]
        values = np.concatenate([each.values for each in samples])
        fitted.append(fit_sigmoid(values, np.concatenate(false), direction, _PRIOR_ODDS))
    unfitted = [name.replace("_", " ") for name, new in zip(Sigmoids._fields, fitted) if new is None]
    return Sigmoids(*(new or old for new, old in zip(fitted, previous))), unfitted


def fit_unsupervised(
    pools: Sequence[Pool], select: Callable[[Sigmoids, Job], Sequence[np.ndarray]], start: Sigmoids, job: Job
) -> tuple[Sigmoids, list[str]]:
    """Hard expectation-maximisation: whatever `select` keeps in each scene is taken as the truth."""
    sigmoids = start
    for done in range(_MAX_ROUNDS):
        truths = select(sigmoids, job.part(done / _MAX_ROUNDS, (done + 1) / _MAX_ROUNDS))
        previous, (sigmoids, unfitted) = sigmoids, fit_sigmoids(pools, truths, sigmoids)
        if np.abs(np.subtract(sigmoids, previous)).max() < _TOLERANCE:
            break
    return sigmoids, unfitted
