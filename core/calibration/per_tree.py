"""Equations that give each tree a value, and a unit the sum of its trees'."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..allometry.plot_sums import HEIGHT_DENSITY_START, MAX_EXPONENT, fit_plot_sums
from ..metrics.plots.samples import PlotMetrics
from ..runtime.json_fields import JsonField
from .methods import BIOMASS, DENSITY
from .predictor import names_in

# Each term, and the tree column or the metric that it reads.
_TERMS = {
    "height": "height",
    "crown": "crown_d",
    "bend": "height",
    "broadleaf": "broadleaf",
    "density": "trees",
}
# Jucker's exponents where both are known; one alone has to stand for the other too.
_CROWN_EXPONENT, _LONE_EXPONENT = 1.79, 2.4
# Plots are needed beyond these before the bend, or the broadleaves' factor, is worth fitting.
_PLOTS_FOR_EXTRAS = 16
# How firmly exponents are held to the usual ones, which are better known for biomass.
_PULLS = {BIOMASS: 3.0, DENSITY: 1.0}


@dataclass(frozen=True)
class TreeEquation:
    """exp(c₀ + Σ cᵢ·termᵢ) for each tree: tonnes, or the stems that it stands for.

    The terms are the logarithms of `height`, `crown` diameter and the unit's `density`; 1 for a `broadleaf`;
    and `bend`, the squared distance of ln height from the middle of `heights`, which stops at their ends.
    """

    terms: tuple[str, ...]
    coefficients: np.ndarray
    heights: tuple[float, float] = (1.0, 1.0)

    @property
    def uses(self) -> set[str]:
        return {_TERMS[term] for term in self.terms}

    @property
    def is_additive(self) -> bool:
        """Whether a tree's value is the same wherever it stands."""
        return "density" not in self.terms

    def tree_values(self, sample: PlotMetrics) -> np.ndarray:
        return np.exp(np.minimum(self.coefficients[0] + self.logs(sample) @ self.coefficients[1:], 20))

    def predict(self, sample: PlotMetrics) -> np.ndarray:
        return sample.per_hectare(self.tree_values(sample))

    def logs(self, sample: PlotMetrics) -> np.ndarray:
        logs = np.empty((len(sample.unit), len(self.terms)))
        for i, term in enumerate(self.terms):
            if term == "density":
                logs[:, i] = np.log(np.maximum(sample.metrics["trees"][sample.unit], 1e-6))
            elif term == "bend":
                logs[:, i] = np.log(np.clip(sample.trees["height"], *self.heights) / self._middle) ** 2
            else:
                values = sample.trees[_TERMS[term]]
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
        return (
            "Σ "
            + " · ".join([f"{np.exp(self.coefficients[0]):.4g}", *factors])
            + " over the trees of a hectare"
        )

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, entry: JsonField) -> TreeEquation:
        terms = names_in(entry["terms"], _TERMS)
        coefficients = entry["coefficients"].array(len(terms) + 1, low=-700, high=700)
        if np.abs(coefficients[1:]).max(initial=0) > MAX_EXPONENT:
            entry["coefficients"].refuse(f"should hold exponents of at most {MAX_EXPONENT:g}")
        low, high = sorted(entry["heights"].array(2, low=1e-6, high=1e3).tolist())
        return cls(terms, coefficients, (low, high))

    @property
    def _middle(self) -> float:
        return float(np.sqrt(self.heights[0] * self.heights[1]))


def usual_equation(sample: PlotMetrics, quantity: str) -> TreeEquation:
    """How trees' values usually grow with their size, at an arbitrary scale."""
    terms = tuple(term for term in ("height", "crown") if _TERMS[term] in sample.trees)
    exponent = 0.0 if quantity != BIOMASS else _CROWN_EXPONENT if len(terms) == 2 else _LONE_EXPONENT
    return TreeEquation(terms, np.r_[0.0, np.full(len(terms), exponent)])


def fit_ratio(sample: PlotMetrics, observed: np.ndarray, quantity: str, _seed: int) -> TreeEquation:
    usual = usual_equation(sample, quantity) if quantity == BIOMASS else TreeEquation((), np.zeros(1))
    return _rescaled(usual, sample, observed)


def fit_power_law(sample: PlotMetrics, observed: np.ndarray, quantity: str, _seed: int) -> TreeEquation:
    usual = usual_equation(sample, quantity)
    extras = [term for term in ("bend", "broadleaf") if _TERMS[term] in sample.trees]
    extras = extras if len(sample) >= _PLOTS_FOR_EXTRAS else []
    low, high = np.percentile(sample.trees.get("height", np.ones(1)), [1, 99]).tolist()
    start = TreeEquation(
        (*usual.terms, *extras), np.r_[usual.coefficients, np.zeros(len(extras))], (low, high)
    )
    first = _fitted(start, sample, observed, _PULLS[quantity]).predict(sample)
    # Heavy plots scatter more, so a second fit gives them less say.
    say = (first / (observed.mean() or 1.0) + 0.2) ** -0.5
    return _rescaled(_fitted(start, sample, observed, _PULLS[quantity], say), sample, observed)


def fit_height_density(sample: PlotMetrics, observed: np.ndarray, quantity: str, _seed: int) -> TreeEquation:
    start = np.array(HEIGHT_DENSITY_START) * (quantity == BIOMASS)
    return _fitted(TreeEquation(("height", "density"), start), sample, observed, 0.0)


def _fitted(
    start: TreeEquation, sample: PlotMetrics, observed: np.ndarray, pull: float, say: np.ndarray | float = 1.0
) -> TreeEquation:
    weight = sample.trees["stems"] * (say / sample.hectares)[sample.unit]
    fit = fit_plot_sums(start.logs(sample), sample.unit, weight, say * observed, start.coefficients[1:], pull)
    return TreeEquation(start.terms, fit.coefficients, start.heights)


def _rescaled(equation: TreeEquation, sample: PlotMetrics, observed: np.ndarray) -> TreeEquation:
    """The equation with the plots' mean, which least squares alone would leave a little low."""
    if not observed.any():
        return TreeEquation(equation.terms, np.r_[-700.0, equation.coefficients[1:]], equation.heights)
    constant = equation.coefficients[0] + np.log(observed.sum() / equation.predict(sample).sum())
    return TreeEquation(equation.terms, np.r_[constant, equation.coefficients[1:]], equation.heights)
