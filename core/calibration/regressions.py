"""Regressions on a plot's metrics: ridge, which their collinearity does not upset; a random forest; and
Bortolot's two stepwise ones on the tree count and the quartiles of height.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..data.quantities import Quantity
from ..metrics.plots.canopy_metrics import CHM_METRICS, MAIN_METRICS, POINT_METRICS
from ..metrics.plots.plot_metrics import TREE_METRICS, PlotMetrics
from ..ml.forest import Forest
from ..ml.least_squares import stepwise, usable_columns
from ..ml.metrics import rmse
from ..runtime.arithmetic import ratio
from ..runtime.dependencies import require
from ..runtime.json_fields import JsonField
from .tree_equation import TreeEquation, fit_power_law

AREA_METRICS = (*CHM_METRICS, *POINT_METRICS)
ALL_METRICS = (*TREE_METRICS, *AREA_METRICS)
# Beside the trees' own metrics, more than these of the canopy only dilute them.
_FACTOR_METRICS = (*TREE_METRICS, *MAIN_METRICS)

Transform = Callable[[np.ndarray], np.ndarray]

# A transform and its inverse, for values that have been divided by their mean. The offset keeps zeros finite.
_SCALES: dict[str, tuple[Transform, Transform]] = {
    "linear": (np.positive, np.positive),
    "root": (np.sqrt, lambda values: np.maximum(values, 0) ** 2),
    "log": (lambda values: np.log(values + 0.05), lambda values: np.exp(np.minimum(values, 20)) - 0.05),
}
_PENALTIES = np.array([0.01, 1, 2, 4, 8, 16, 40, 100, 1000])
# The weakest penalty often wins by luck and then extrapolates badly, so it has to win by far.
_HANDICAPS = np.where(_PENALTIES < 1, 1.5, 1.0)
# Neither a metric nor the estimate goes more than this share of its range beyond what the plots showed.
_REACH = 0.25
# A nearly bare plot with some biomass must not set the factor for all.
_MAX_FACTOR = 4.0
_QUARTILES = ("H25", "H50", "H75")
_RATIOS = (("H50", "H75"), ("H75", "H50"), ("H75", "H25"))


@dataclass(frozen=True)
class Ridge:
    """The mean of up to three regressions, each with metrics and response on one of the `scales`.

    `coefficients` has a row for each scale: the gain, the intercept, then a slope for each metric.
    """

    metrics: tuple[str, ...]
    means: np.ndarray
    limits: np.ndarray
    scales: tuple[str, ...]
    coefficients: np.ndarray
    ceiling: float

    @property
    def uses(self) -> tuple[str, ...]:
        return self.metrics

    def predict(self, plots: PlotMetrics) -> np.ndarray:
        x = np.clip(np.nan_to_num(_table(plots, self.metrics)), *self.limits) / self.means
        total = np.zeros(len(plots))
        for scale, (gain, intercept, *slopes) in zip(self.scales, self.coefficients):
            transform, inverse = _SCALES[scale]
            total += np.clip(gain * inverse(intercept + transform(x) @ np.array(slopes)), 0, self.ceiling)
        return total / len(self.scales)

    def describe(self) -> str:
        transform = _SCALES[self.scales[0]][0]
        low, high = transform(self.limits / self.means)
        importance = np.abs(self.coefficients[0, 2:] * (high - low))
        leading = ", ".join(self.metrics[i] for i in np.argsort(-importance)[:4]) or "none"
        return f"{len(self.metrics)} metrics (scales: {', '.join(self.scales)}), led by {leading}"

    @classmethod
    def from_dict(cls, saved: JsonField) -> Ridge:
        metrics, scales = saved["metrics"].texts(ALL_METRICS), saved["scales"].texts(_SCALES)
        if not scales:
            saved["scales"].refuse("should not be empty")
        return cls(
            metrics,
            saved["means"].array(len(metrics), low=1e-30),
            saved["limits"].array(2, len(metrics), low=0),
            scales,
            saved["coefficients"].array(len(scales), len(metrics) + 2),
            saved["ceiling"].number(0),
        )


@dataclass(frozen=True)
class Combined:
    """The sum of an equation over the trees, times a factor that a ridge regression predicts."""

    equation: TreeEquation
    factor: Ridge

    @property
    def uses(self) -> set[str]:
        return {*self.equation.uses, *self.factor.uses}

    def predict(self, plots: PlotMetrics) -> np.ndarray:
        return self.equation.predict(plots) * self.factor.predict(plots)

    def describe(self) -> str:
        return f"{self.equation.describe()}, times a factor from {self.factor.describe()}"

    @classmethod
    def from_dict(cls, saved: JsonField) -> Combined:
        return cls(TreeEquation.from_dict(saved["equation"]), Ridge.from_dict(saved["factor"]))


@dataclass(frozen=True)
class RandomForest:
    metrics: tuple[str, ...]
    forest: Forest

    @property
    def uses(self) -> tuple[str, ...]:
        return self.metrics

    def predict(self, plots: PlotMetrics) -> np.ndarray:
        return self.forest.predict(np.nan_to_num(_table(plots, self.metrics)))

    def describe(self) -> str:
        return f"{self.forest.trees} regression trees on {len(self.metrics)} metrics"

    @classmethod
    def from_dict(cls, saved: JsonField) -> RandomForest:
        metrics = saved["metrics"].texts(ALL_METRICS)
        return cls(metrics, Forest.from_dict(saved["forest"], len(metrics)))


def fit_area_based(plots: PlotMetrics, observed: np.ndarray, _quantity: Quantity, _seed: int) -> Ridge:
    return _fit_ridge(plots, observed, AREA_METRICS)


def fit_combined(plots: PlotMetrics, observed: np.ndarray, quantity: Quantity, seed: int) -> Combined:
    equation = fit_power_law(plots, observed, quantity, seed)
    factors = np.minimum(ratio(observed, equation.predict(plots), 1.0), _MAX_FACTOR)
    return Combined(equation, _fit_ridge(plots, factors, _FACTOR_METRICS))


def fit_random_forest(
    plots: PlotMetrics, observed: np.ndarray, _quantity: Quantity, seed: int
) -> RandomForest:
    metrics = tuple(name for name in AREA_METRICS if np.isfinite(plots.metrics.get(name, np.nan)).all())
    forest = require("sklearn.ensemble").RandomForestRegressor(
        100, min_samples_leaf=2, max_features=1 / 3, random_state=seed
    )
    return RandomForest(metrics, Forest.from_sklearn(forest.fit(_table(plots, metrics), observed)))


def best_few(errors: Mapping[str, float], within: float) -> list[str]:
    """The best candidate, and then those whose error is `within` a factor of its own."""
    ranked = sorted(errors, key=errors.__getitem__)
    return [name for name in ranked if errors[name] <= within * errors[ranked[0]]]


def _table(plots: PlotMetrics, metrics: Sequence[str]) -> np.ndarray:
    return np.array([plots.metrics[name] for name in metrics]).reshape(len(metrics), len(plots)).T


def _fit_ridge(plots: PlotMetrics, observed: np.ndarray, offered: Sequence[str]) -> Ridge:
    present = [name for name in offered if name in plots.metrics]
    metrics = tuple(present[i] for i in usable_columns(_table(plots, present)))
    x, mean = _table(plots, metrics), observed.mean() or 1.0
    means, reach = x.mean(axis=0), _REACH * np.ptp(x, axis=0)
    limits = np.array([np.maximum(x.min(axis=0) - reach, x.min(axis=0) / 2), x.max(axis=0) + reach])
    fits = {scale: _fit_scale(x / means, observed / mean, scale) for scale in _SCALES}
    scales = best_few({scale: error for scale, (error, _) in fits.items()}, within=1.5)
    coefficients = np.array([fits[scale][1] for scale in scales])
    coefficients[:, 0] *= mean
    ceiling = float(observed.max() + _REACH * np.ptp(observed))
    return Ridge(metrics, means, limits, tuple(scales), coefficients, ceiling)


def _fit_scale(x: np.ndarray, y: np.ndarray, scale: str) -> tuple[float, np.ndarray]:
    """The lowest error with each plot left out in turn, and the coefficients at the penalty that gives it."""
    transform, inverse = _SCALES[scale]
    x, response = transform(x), transform(y)
    centre, spread = x.mean(axis=0), x.std(axis=0)
    u, singular, vt = np.linalg.svd((x - centre) / spread, full_matrices=False)
    along = u.T @ (response - response.mean())
    kept = singular**2 / (singular**2 + _PENALTIES[:, None])
    fitted, leverage = response.mean() + (kept * along) @ u.T, 1 / len(y) + kept @ (u**2).T
    left_out = response - (response - fitted) / np.maximum(1 - leverage, 1e-9)
    gains = y.sum() / np.maximum(np.maximum(inverse(fitted), 0).sum(axis=1), 1e-9)
    errors = [rmse(y, gain * np.maximum(inverse(values), 0)) for gain, values in zip(gains, left_out)]
    best = int(np.argmin(errors * _HANDICAPS))
    slopes = vt.T @ (along * singular / (singular**2 + _PENALTIES[best])) / spread
    return errors[best], np.r_[gains[best], response.mean() - centre @ slopes, slopes]


def stepwise_terms(metrics: Mapping[str, np.ndarray], logged: bool) -> dict[str, np.ndarray]:
    """The 19 terms by name. T is trees per hectare. A term is not finite where it is undefined."""
    unknown = np.full(len(metrics["trees"]), np.nan)
    sizes = {"T": metrics["trees"], **{h: metrics.get(h.lower(), unknown) for h in _QUARTILES}}
    with np.errstate(all="ignore"):
        products = {f"T·{h}": sizes["T"] * sizes[h] for h in _QUARTILES}
        products.update({f"{a}/{b}": sizes[a] / sizes[b] for a, b in _RATIOS})
        if logged:
            sizes = {f"ln({name})": np.log(values) for name, values in sizes.items()}
            products = {f"ln({name})": np.log(values) for name, values in products.items()}
            products["ln(T·H50)²"] = products["ln(T·H50)"] ** 2
        else:
            products["T·H50²"] = sizes["T"] * sizes["H50"] ** 2
        powers = (("{}", 1), ("{}²", 2), ("√{}", 0.5))
        return {**{form.format(n): v**power for n, v in sizes.items() for form, power in powers}, **products}


@dataclass(frozen=True)
class Stepwise:
    logged: bool
    terms: tuple[str, ...]
    intercept: float
    slopes: np.ndarray

    @property
    def uses(self) -> set[str]:
        return {"trees", *(h.lower() for h in _QUARTILES if any(h in term for term in self.terms))}

    def predict(self, plots: PlotMetrics) -> np.ndarray:
        terms, total = stepwise_terms(plots.metrics, self.logged), np.full(len(plots), self.intercept)
        for name, slope in zip(self.terms, self.slopes):
            total += slope * np.nan_to_num(terms[name], posinf=0, neginf=0)
        return np.exp(np.minimum(total, 20)) if self.logged else total

    def describe(self) -> str:
        terms = (f"{slope:+.4g} · {name}" for name, slope in zip(self.terms, self.slopes))
        total = " ".join([f"{self.intercept:.4g}", *terms])
        return f"exp({total})" if self.logged else total

    @classmethod
    def from_dict(cls, saved: JsonField) -> Stepwise:
        logged = saved["logged"].flag()
        terms = saved["terms"].texts(stepwise_terms({"trees": np.empty(0)}, logged))
        return cls(logged, terms, saved["intercept"].number(), saved["slopes"].array(len(terms)))


def fit_stepwise(plots: PlotMetrics, observed: np.ndarray, _quantity: Quantity, _seed: int) -> Stepwise:
    """Whichever of the plain and the logarithmic regression fits the plain values better."""
    fits = [_fit_terms(plots, observed, logged=False)]
    if observed.min() > 0:
        fits.append(_fit_terms(plots, observed, logged=True))
    return min(fits, key=lambda fit: rmse(observed, fit.predict(plots)))


def _fit_terms(plots: PlotMetrics, observed: np.ndarray, logged: bool) -> Stepwise:
    terms = stepwise_terms(plots.metrics, logged)
    x = np.column_stack(list(terms.values()))
    line = stepwise(x, np.log(observed) if logged else observed)
    # The mean of logarithms lies below the logarithm of the mean.
    shift = np.log(observed.sum() / np.exp(line.predict(x)).sum()) if logged else 0.0
    return Stepwise(logged, tuple(list(terms)[i] for i in line.columns), line.intercept + shift, line.slopes)
