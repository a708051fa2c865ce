"""Equations that give each tree a value, and a plot the sum of its trees'."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..allometry.plot_sums import HEIGHT_DENSITY_START, LOG_OF_ZERO, MAX_EXPONENT, fit_plot_sums
from ..data.quantities import Quantity
from ..metrics.plots.plot_metrics import PlotMetrics
from ..runtime.json_fields import JsonField

# Each term, and the tree column or the metric that it reads.
_TERMS = {
    "height": "height_m",
    "crown": "crown_d_m",
    "bend": "height_m",
    "broadleaf": "broadleaf",
    "density": "trees",
}
# Plots are needed beyond these before the bend, or the broadleaves' factor, is worth fitting.
_PLOTS_FOR_EXTRAS = 16


@dataclass(frozen=True)
class TreeEquation:
    """exp(c₀ + Σ cᵢ·termᵢ) for each tree: tonnes, or the stems that it stands for.

    The terms are the logarithms of `height`, `crown` diameter and the plot's `density`; 1 for a `broadleaf`;
    and `bend`, the squared distance of ln height from the middle of `heights`, which stops at their ends.
    """

    terms: tuple[str, ...]
    coefficients: np.ndarray
    heights: tuple[float, float] = (1.0, 1.0)

    @property
    def uses(self) -> set[str]:
        return {_TERMS[term] for term in self.terms}

    def tree_values(self, plots: PlotMetrics) -> np.ndarray:
        return np.exp(np.minimum(self.coefficients[0] + self.logs(plots) @ self.coefficients[1:], 20))

    def predict(self, plots: PlotMetrics) -> np.ndarray:
        return plots.per_hectare(self.tree_values(plots))

    def logs(self, plots: PlotMetrics) -> np.ndarray:
        logs = np.empty((len(plots.plot), len(self.terms)))
        for i, term in enumerate(self.terms):
            if term == "density":
                logs[:, i] = np.log(np.maximum(plots.metrics["trees"][plots.plot], 1e-6))
            elif term == "bend":
                logs[:, i] = np.log(np.clip(plots.trees.height, *self.heights) / self._middle) ** 2
            else:
                values = plots.trees[_TERMS[term]]
                logs[:, i] = values if term == "broadleaf" else np.log(values)
        return logs

    def describe(self) -> str:
        forms = {
            "height": "H^{:.3f}",
            "crown": "CD^{:.3f}",
            "density": "D^{:.3f}",
            "bend": f"exp({{:.3f}} · ln²(H/{self._middle:.1f}))",
            "broadleaf": "exp({:.3f} if broadleaf)",
        }
        factors = (forms[term].format(c) for term, c in zip(self.terms, self.coefficients[1:]))
        product = " · ".join([f"{np.exp(self.coefficients[0]):.4g}", *factors])
        return f"Σ {product} over the trees of a hectare"

    @classmethod
    def from_dict(cls, saved: JsonField) -> TreeEquation:
        terms = saved["terms"].texts(_TERMS)
        coefficients = saved["coefficients"].array(len(terms) + 1, low=LOG_OF_ZERO, high=-LOG_OF_ZERO)
        if np.abs(coefficients[1:]).max(initial=0) > MAX_EXPONENT:
            saved["coefficients"].refuse(f"should hold exponents of at most {MAX_EXPONENT:g}")
        low, high = sorted(saved["heights"].array(2, low=1e-6, high=1e3).tolist())
        return cls(terms, coefficients, (low, high))

    @property
    def _middle(self) -> float:
        return float(np.sqrt(self.heights[0] * self.heights[1]))


def usual_equation(plots: PlotMetrics, quantity: Quantity) -> TreeEquation:
    """How trees' values usually grow with their size, at an arbitrary scale."""
    terms = tuple(term for term in ("height", "crown") if plots.has(_TERMS[term]))
    together, alone = quantity.size_exponents
    exponent = together if len(terms) == 2 else alone
    return TreeEquation(terms, np.r_[0.0, np.full(len(terms), exponent)])


def fit_ratio(plots: PlotMetrics, observed: np.ndarray, quantity: Quantity, _seed: int) -> TreeEquation:
    usual = usual_equation(plots, quantity) if quantity.grows_with_size else TreeEquation((), np.zeros(1))
    return _rescaled(usual, plots, observed)


def fit_power_law(plots: PlotMetrics, observed: np.ndarray, quantity: Quantity, _seed: int) -> TreeEquation:
    usual = usual_equation(plots, quantity)
    extras = [term for term in ("bend", "broadleaf") if plots.has(_TERMS[term])]
    extras = extras if len(plots) >= _PLOTS_FOR_EXTRAS else []
    low, high = np.percentile(plots.trees.height, [1, 99]) if plots.has("height_m") else (1.0, 1.0)
    coefficients = np.r_[usual.coefficients, np.zeros(len(extras))]
    start = TreeEquation((*usual.terms, *extras), coefficients, (low, high))
    first = _fitted(start, plots, observed, quantity.prior_precision).predict(plots)
    # Heavy plots scatter more, so a second fit gives them less weight.
    weights = (first / (observed.mean() or 1.0) + 0.2) ** -0.5
    return _rescaled(_fitted(start, plots, observed, quantity.prior_precision, weights), plots, observed)


def fit_height_density(
    plots: PlotMetrics, observed: np.ndarray, quantity: Quantity, _seed: int
) -> TreeEquation:
    start = np.array(HEIGHT_DENSITY_START) * quantity.grows_with_size
    return _fitted(TreeEquation(("height", "density"), start), plots, observed, 0.0)


def _fitted(
    start: TreeEquation,
    plots: PlotMetrics,
    observed: np.ndarray,
    prior_precision: float,
    weights: np.ndarray | float = 1.0,
) -> TreeEquation:
    tree_weights = plots.trees["stems"] * (weights / plots.hectares)[plots.plot]
    logs, exponents = start.logs(plots), start.coefficients[1:]
    fit = fit_plot_sums(logs, plots.plot, tree_weights, weights * observed, exponents, prior_precision)
    return replace(start, coefficients=fit.coefficients)


def _rescaled(equation: TreeEquation, plots: PlotMetrics, observed: np.ndarray) -> TreeEquation:
    """The equation with the plots' mean, which least squares alone would leave a little low."""
    constant = LOG_OF_ZERO
    if observed.any():
        constant = equation.coefficients[0] + np.log(observed.sum() / equation.predict(plots).sum())
    return replace(equation, coefficients=np.r_[constant, equation.coefficients[1:]])
