"""Bortolot's two stepwise regressions on a unit's tree count and the quartiles of its tree heights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..metrics.plots.samples import PlotMetrics
from ..ml.least_squares import stepwise
from ..runtime.json_fields import JsonField
from .predictor import names_in, rmse

_QUARTILES = ("H25", "H50", "H75")
_RATIOS = (("H50", "H75"), ("H75", "H50"), ("H75", "H25"))


def candidates(sample: PlotMetrics, logged: bool) -> dict[str, np.ndarray]:
    """The 19 terms by name. T is trees per hectare. A term is not finite where it is undefined."""
    unknown = np.full(len(sample), np.nan)
    sizes = {"T": sample.metrics["trees"], **{h: sample.metrics.get(h.lower(), unknown) for h in _QUARTILES}}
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

    def predict(self, sample: PlotMetrics) -> np.ndarray:
        terms, total = candidates(sample, self.logged), np.full(len(sample), self.intercept)
        for name, slope in zip(self.terms, self.slopes):
            total += slope * np.nan_to_num(terms[name], posinf=0, neginf=0)
        return np.exp(np.minimum(total, 20)) if self.logged else total

    def describe(self) -> str:
        terms = (f"{slope:+.4g} · {name}" for name, slope in zip(self.terms, self.slopes))
        total = " ".join([f"{self.intercept:.4g}", *terms])
        return f"exp({total})" if self.logged else total

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, entry: JsonField) -> Stepwise:
        logged, nothing = entry["logged"].flag(), np.empty(0)
        terms = names_in(
            entry["terms"], candidates(PlotMetrics(nothing, {"trees": nothing}, nothing, {}), logged)
        )
        return cls(logged, terms, entry["intercept"].number(), entry["slopes"].array(len(terms)))


def fit_stepwise(sample: PlotMetrics, observed: np.ndarray, _quantity: str, _seed: int) -> Stepwise:
    """Whichever of the plain and the logarithmic regression fits the plain values better."""
    fits = [_fit(sample, observed, logged) for logged in (False, True) if not logged or observed.min() > 0]
    return min(fits, key=lambda fit: rmse(fit.predict(sample), observed))


def _fit(sample: PlotMetrics, observed: np.ndarray, logged: bool) -> Stepwise:
    terms = candidates(sample, logged)
    x = np.column_stack(list(terms.values()))
    line = stepwise(x, np.log(observed) if logged else observed)
    # The mean of logarithms lies below the logarithm of the mean.
    shift = np.log(observed.sum() / np.exp(line.predict(x)).sum()) if logged else 0.0
    return Stepwise(logged, tuple(list(terms)[i] for i in line.columns), line.intercept + shift, line.slopes)
