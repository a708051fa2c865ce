"""What estimates one quantity: one or more fitted methods, and the choice of them by cross-validation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Union

import numpy as np

from ..data.quantities import Quantity
from ..metrics.plots.plot_metrics import PlotMetrics
from ..ml.metrics import rmse
from ..ml.validation import cross_validate
from ..runtime.job import Job
from ..runtime.json_fields import JsonField
from . import regressions
from .regressions import ALL_METRICS, Combined, RandomForest, Ridge, Stepwise, best_few
from .tree_equation import TreeEquation, fit_height_density, fit_power_law, fit_ratio

# Each can `predict` values per hectare, `describe` itself, and name the metrics and tree columns that it
# `uses`. Its fields are its keys in a model file.
Regressor = Union[TreeEquation, Stepwise, Ridge, Combined, RandomForest]
_Fit = Callable[[PlotMetrics, np.ndarray, Quantity, int], Regressor]

_REGRESSORS: dict[str, tuple[_Fit, type[Regressor]]] = {
    "ratio": (fit_ratio, TreeEquation),
    "power_law": (fit_power_law, TreeEquation),
    "height_density": (fit_height_density, TreeEquation),
    "stepwise": (regressions.fit_stepwise, Stepwise),
    "area_based": (regressions.fit_area_based, Ridge),
    "combined": (regressions.fit_combined, Combined),
    "random_forest": (regressions.fit_random_forest, RandomForest),
}
_SUMS_OF_TREES = (TreeEquation, Combined)
_SIZE_ANCHORS, _COUNT_ANCHORS = ("crown_volume", "height_squares"), ("crown_cover", "trees")
# By these, each tree gets a size that adds up to any stand exactly, which is worth a little error.
_ADDITIVE, _ADDITIVE_ALLOWANCE = ("ratio", "power_law"), 1.1
# A few dozen plots cannot tell errors this close apart. Of such methods `combined` is taken, which holds most
# of the others; without it, their mean is safer than a pick among them.
_CLOSE, _MAX_AVERAGED = 1.25, 3


@dataclass(frozen=True)
class Estimator:
    """The mean of one or more fitted methods. It is never negative, and is 0 where no tree was detected.

    A regression on metrics alone knows nothing of ground much barer than its plots, so its estimate falls in
    proportion once the metric `anchor` is below `floor`, and it never exceeds `ceiling`.
    """

    members: Mapping[str, Regressor]
    anchor: str
    floor: float
    ceiling: float

    @classmethod
    def from_members(
        cls, members: Mapping[str, Regressor], plots: PlotMetrics, observed: np.ndarray, quantity: Quantity
    ) -> Estimator:
        anchors = (*_SIZE_ANCHORS, *_COUNT_ANCHORS) if quantity.grows_with_size else _COUNT_ANCHORS
        anchor = next(name for name in anchors if name in plots.metrics)
        return cls(members, anchor, 0.7 * float(plots.metrics[anchor].min()), 3 * float(observed.max()))

    @property
    def uses(self) -> set[str]:
        uses = {name for member in self.members.values() for name in member.uses}
        only_sums = all(isinstance(member, _SUMS_OF_TREES) for member in self.members.values())
        return uses if only_sums else uses | {self.anchor}

    @property
    def tree_equation(self) -> TreeEquation | None:
        """The equation for single trees, where that is all there is to it."""
        first, *others = self.members.values()
        return first if isinstance(first, TreeEquation) and not others else None

    def predict(self, plots: PlotMetrics) -> np.ndarray:
        return np.mean([self._predict(member, plots) for member in self.members.values()], axis=0)

    @classmethod
    def from_dict(cls, saved: JsonField) -> Estimator:
        methods = saved["members"].keys()
        if not methods or not _REGRESSORS.keys() >= set(methods):
            saved["members"].refuse(f"should name one or more of {', '.join(_REGRESSORS)}")
        members = {name: _REGRESSORS[name][1].from_dict(saved["members"][name]) for name in methods}
        anchor = saved["anchor"].text(ALL_METRICS)
        return cls(members, anchor, saved["floor"].number(0), saved["ceiling"].number(0, 1e12))

    def _predict(self, member: Regressor, plots: PlotMetrics) -> np.ndarray:
        values = member.predict(plots)
        if isinstance(member, _SUMS_OF_TREES):
            return values
        thinning = np.minimum(plots.metrics[self.anchor] / max(self.floor, 1e-9), 1)
        return np.clip(np.nan_to_num(values), 0, self.ceiling) * thinning * plots.wooded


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
        members = {name: _REGRESSORS[name][0](wooded, values, quantity, seed) for name in names}
        return Estimator.from_members(members, wooded, values, quantity)

    def estimates(method: str, rows: np.ndarray) -> np.ndarray:
        """For all plots, by a fit to `rows`. Rows with no tree teach nothing, and give 0."""
        key = method, rows.tobytes()
        if key not in cache:
            cache[key] = fit([method], rows).predict(plots) if plots.wooded[rows].any() else 0 * observed
        return cache[key]

    def held_out(estimate: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, job: Job) -> np.ndarray:
        """The estimates for `rows`, each by a fit to the other folds among them."""
        own_folds = [fold for fold in folds if rows[fold].all()]
        result = cross_validate(
            lambda others, _: estimate(rows & others), lambda values, fold: values[fold], own_folds, job
        )
        return np.array(result.held_out)

    def error(method: str, rows: np.ndarray) -> float:
        return rmse(observed[rows], held_out(partial(estimates, method), rows, job.part(0, 0)))

    def chosen_estimates(rows: np.ndarray) -> np.ndarray:
        chosen = methods if len(methods) == 1 else _choose({m: error(m, rows) for m in methods}, quantity)
        return np.mean([estimates(method, rows) for method in chosen], axis=0)

    everything = np.ones(len(plots), bool)
    nested = held_out(chosen_estimates, everything, job)
    errors = {method: error(method, everything) for method in methods}
    return EstimatorChoice(fit(_choose(errors, quantity), everything), nested, errors)


def _choose(errors: dict[str, float], quantity: Quantity) -> list[str]:
    additive = min((name for name in _ADDITIVE if name in errors), key=errors.__getitem__, default="")
    allowed = _ADDITIVE_ALLOWANCE * min(errors.values()) + 1e-9
    if quantity.grows_with_size and additive and errors[additive] <= allowed:
        return [additive]
    close = best_few(errors, _CLOSE)
    return ["combined"] if "combined" in close else close[:_MAX_AVERAGED]
