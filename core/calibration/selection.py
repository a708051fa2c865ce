"""Fits a quantity by one method, or chooses among several, and measures the error of doing so."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..metrics.plots.samples import PlotMetrics
from ..runtime.job import Job
from .methods import BIOMASS
from .model import Estimator, Scores
from .per_tree import fit_height_density, fit_power_law, fit_ratio
from .predictor import Predictor, best_few, rmse
from .regressions import fit_area_based, fit_combined, fit_random_forest
from .stepwise import fit_stepwise

_FITS: dict[str, Callable[[PlotMetrics, np.ndarray, str, int], Predictor]] = {
    "ratio": fit_ratio,
    "power_law": fit_power_law,
    "height_density": fit_height_density,
    "stepwise": fit_stepwise,
    "area_based": fit_area_based,
    "combined": fit_combined,
    "random_forest": fit_random_forest,
}
# Biomass by these adds up from trees to any stand exactly, which is worth a little error.
_ADDITIVE, _ADDITIVE_ALLOWANCE = ("ratio", "power_law"), 1.1
# A few dozen plots cannot tell errors this close apart. Of such methods `combined` is taken, which holds most
# of the others; without it, their mean is safer than a pick among them.
_CLOSE, _MOST_AVERAGED = 1.25, 3


class Selection(NamedTuple):
    """`held_out` predicts each plot without it, the choice included. `errors` are each method's own."""

    estimator: Estimator
    held_out: np.ndarray
    errors: dict[str, float]


def select(
    sample: PlotMetrics,
    observed: np.ndarray,
    quantity: str,
    methods: Sequence[str],
    folds: Sequence[np.ndarray],
    seed: int,
    job: Job,
) -> Selection:
    """Nested cross-validation: the choice for each fold is made by cross-validation among the other folds."""
    predictions: dict[tuple[str, frozenset[int]], np.ndarray] = {}

    def fit(names: Sequence[str], keep: np.ndarray) -> Estimator:
        keep = keep & sample.wooded if (keep & sample.wooded).any() else sample.wooded
        plots, values = sample.take(keep), observed[keep]
        job.check()
        members = {name: _FITS[name](plots, values, quantity, seed) for name in names}
        return Estimator.of(members, plots, values, quantity)

    def without(method: str, *left_out: int) -> np.ndarray:
        key = method, frozenset(left_out)
        if key not in predictions:
            predictions[key] = fit([method], ~np.any([folds[i] for i in left_out], axis=0)).predict(sample)
        return predictions[key]

    def errors(*left_out: int) -> dict[str, float]:
        inner = [i for i in range(len(folds)) if i not in left_out]
        truth = np.concatenate([observed[folds[i]] for i in inner])
        return {
            method: rmse(np.concatenate([without(method, i, *left_out)[folds[i]] for i in inner]), truth)
            for method in methods
        }

    held_out = np.empty(len(sample))
    for i, fold in enumerate(folds):
        chosen = _choose(errors(i), quantity) if len(methods) > 1 else methods
        held_out[fold] = np.mean([without(method, i)[fold] for method in chosen], axis=0)
        job.advance((i + 1) / len(folds))
    overall = errors()
    return Selection(fit(_choose(overall, quantity), sample.wooded), held_out, overall)


def scores_of(observed: np.ndarray, held_out: np.ndarray) -> Scores:
    guesses = (observed.sum() - observed) / (len(observed) - 1)
    return Scores(rmse(held_out, observed), float(np.mean(held_out - observed)), rmse(guesses, observed))


def _choose(errors: dict[str, float], quantity: str) -> list[str]:
    additive = min((name for name in _ADDITIVE if name in errors), key=errors.__getitem__, default="")
    if (
        quantity == BIOMASS
        and additive
        and errors[additive] <= _ADDITIVE_ALLOWANCE * min(errors.values()) + 1e-9
    ):
        return [additive]
    close = best_few(errors, _CLOSE)
    return ["combined"] if "combined" in close else close[:_MOST_AVERAGED]
