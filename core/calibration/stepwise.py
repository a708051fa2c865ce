"""Bortolot's two stepwise regressions on a plot's tree count and the quartiles of its tree heights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..data.quantities import Quantity
from ..metrics.plots.plot_metrics import PlotMetrics
from ..ml.least_squares import stepwise
from ..ml.metrics import rmse
from ..runtime.json_fields import JsonField

_QUARTILES = ("H25", "H50", "H75")
_RATIOS = (("H50", "H75"), ("H75", "H50"), ("H75", "H25"))


def candidates(metrics: Mapping[str, np.ndarray], logged: bool) -> dict[str, np.ndarray]:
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
        terms, total = candidates(plots.metrics, self.logged), np.full(len(plots), self.intercept)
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
        terms = saved["terms"].texts(candidates({"trees": np.empty(0)}, logged))
        return cls(logged, terms, saved["intercept"].number(), saved["slopes"].array(len(terms)))


def fit_stepwise(plots: PlotMetrics, observed: np.ndarray, _quantity: Quantity, _seed: int) -> Stepwise:
    """Whichever of the plain and the logarithmic regression fits the plain values better."""
    fits = [_fit(plots, observed, logged) for logged in (False, True) if not logged or observed.min() > 0]
    return min(fits, key=lambda fit: rmse(observed, fit.predict(plots)))


def _fit(plots: PlotMetrics, observed: np.ndarray, logged: bool) -> Stepwise:
    terms = candidates(plots.metrics, logged)
    x = np.column_stack(list(terms.values()))
    line = stepwise(x, np.log(observed) if logged else observed)
    # The mean of logarithms lies below the logarithm of the mean.
    shift = np.log(observed.sum() / np.exp(line.predict(x)).sum()) if logged else 0.0
    return Stepwise(logged, tuple(list(terms)[i] for i in line.columns), line.intercept + shift, line.slopes)
