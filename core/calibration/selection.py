"""Fits a quantity by one method, or chooses among several, and measures the error of doing so."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..data.quantities import Quantity
from ..metrics.plots.plot_metrics import PlotMetrics
from ..ml.metrics import rmse
from ..ml.validation import cross_validate
from ..runtime.job import Job
from .estimator import Estimator
from .regressor import Regressor, best_few
from .ridge_and_forest import fit_area_based, fit_combined, fit_random_forest
from .stepwise import fit_stepwise
from .tree_equation import fit_height_density, fit_power_law, fit_ratio

_FITS: dict[str, Callable[[PlotMetrics, np.ndarray, Quantity, int], Regressor]] = {
    "ratio": fit_ratio,
    "power_law": fit_power_law,
    "height_density": fit_height_density,
    "stepwise": fit_stepwise,
    "area_based": fit_area_based,
    "combined": fit_combined,
    "random_forest": fit_random_forest,
}
# By these, each tree gets a size that adds up to any stand exactly, which is worth a little error.
_ADDITIVE, _ADDITIVE_ALLOWANCE = ("ratio", "power_law"), 1.1
# A few dozen plots cannot tell errors this close apart. Of such methods `combined` is taken, which holds most
# of the others; without it, their mean is safer than a pick among them.
_CLOSE, _MAX_AVERAGED = 1.25, 3


class EstimatorChoice(NamedTuple):
    """`held_out` estimates each plot without it, the choice included. `errors` are each method's own."""

    estimator: Estimator
    held_out: np.ndarray
    errors: dict[str, float]


def select_estimator(
    plots: PlotMetrics,
    observed: np.ndarray,
    quantity: Quantity,
    methods: Sequence[str],
    folds: Sequence[np.ndarray],
    seed: int,
    job: Job,
) -> EstimatorChoice:
    """Nested cross-validation: the choice for each fold is made by cross-validation among the other folds."""
    cache: dict[tuple[str, bytes], np.ndarray] = {}

    def fit(names: Sequence[str], rows: np.ndarray) -> Estimator:
        job.check()
        wooded, values = plots.take(rows & plots.wooded), observed[rows & plots.wooded]
        members = {name: _FITS[name](wooded, values, quantity, seed) for name in names}
        return Estimator.from_members(members, wooded, values, quantity)

    def estimates(method: str, rows: np.ndarray) -> np.ndarray:
        """For all plots, by a fit to `rows`. Rows with no tree teach nothing, and give 0."""
        key = method, rows.tobytes()
        if key not in cache:
            cache[key] = fit([method], rows).predict(plots) if plots.wooded[rows].any() else 0 * observed
        return cache[key]

    def error(method: str, rows: np.ndarray) -> float:
        inner = [fold for fold in folds if rows[fold].all()]
        validation = cross_validate(
            lambda others, _: estimates(method, rows & others),
            lambda values, fold: values[fold],
            inner,
            job.part(0, 0),
        )
        return rmse(observed[rows], np.array(validation.held_out))

    def chosen_estimates(rows: np.ndarray, _job: Job) -> np.ndarray:
        chosen = methods if len(methods) == 1 else _choose({m: error(m, rows) for m in methods}, quantity)
        return np.mean([estimates(method, rows) for method in chosen], axis=0)

    held_out = cross_validate(chosen_estimates, lambda values, fold: values[fold], folds, job).held_out
    everything = np.ones(len(plots), bool)
    errors = {method: error(method, everything) for method in methods}
    return EstimatorChoice(fit(_choose(errors, quantity), everything), np.array(held_out), errors)


def _choose(errors: dict[str, float], quantity: Quantity) -> list[str]:
    additive = min((name for name in _ADDITIVE if name in errors), key=errors.__getitem__, default="")
    allowed = _ADDITIVE_ALLOWANCE * min(errors.values()) + 1e-9
    if quantity.grows_with_size and additive and errors[additive] <= allowed:
        return [additive]
    close = best_few(errors, _CLOSE)
    return ["combined"] if "combined" in close else close[:_MAX_AVERAGED]
