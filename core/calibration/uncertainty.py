"""How far a stand's figure may be off, from how far plots were off when they were held out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Union

import numpy as np

from ..metrics.plots.cells import weighted_means
from ..runtime.arithmetic import ratio
from ..runtime.json_fields import JsonField

LEVEL = 0.9
# Plots this close together show the error that a stand's cells have in common.
NEIGHBOUR_M = 300.0
# With fewer pairs of neighbours than this, that share cannot be measured and is assumed.
_MIN_PAIRS, _ASSUMED_SHARE = 10, 0.25
# Plots that all lie in one stand cannot show how the next differs, yet even like stands differ by this share.
_MIN_SHARE = 0.03
_POWERS = (0.5, 0.0, 1.0)
_Number = Union[float, np.ndarray]


class Interval(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def times(self, factor: float) -> Interval:
        return Interval(*(factor * end for end in self))


@dataclass(frozen=True)
class Uncertainty:
    """A cell's error has three parts: its own, its stand's, and the model's, which all stands share.

    Together they have the standard deviation `sigma` at the plots' `mean`, and grow with the `power` of the
    estimate. `stand_share` of the variance is the stand's. The model's is that of a mean of `effective_plots`,
    and grows with the distance from `mean` in units of the plots' `spread`.
    """

    sigma: float
    power: float
    mean: float
    spread: float
    stand_share: float
    stand_share_measured: bool
    effective_plots: float

    @classmethod
    def from_errors(cls, observed: np.ndarray, held_out: np.ndarray, neighbours: np.ndarray) -> Uncertainty:
        """`neighbours` has a row of two indices for each pair of plots that lie close together."""
        mean, errors = max(float(observed.mean()), 1e-9), observed - held_out

        def deviance(power: float) -> float:
            growth = _growth(held_out, mean, power)
            fit = len(errors) * np.log(np.mean((errors / growth) ** 2) + 1e-30) + 2 * np.log(growth).sum()
            # The middle power stands unless the plots speak clearly against it.
            return float(fit + 4 * (power != _POWERS[0]))

        power = min(_POWERS, key=deviance)
        scaled = errors / _growth(held_out, mean, power)
        variance, pairs = float(np.mean(scaled**2)), len(neighbours)
        measured, share = pairs >= _MIN_PAIRS, _ASSUMED_SHARE
        if measured:
            products = np.prod(scaled[neighbours] - scaled.mean(), axis=1)
            found = products.mean() / (variance + 1e-30)
            # What is within its standard error of nothing fades out, since chance can only add to nothing.
            share = float(np.clip(min(found, 2 * found - 1 / np.sqrt(pairs)), 0, 0.9))
        effective = len(errors) / (1 + share * 2 * pairs / len(errors))
        spread = max(float(observed.std()), 0.05 * mean)
        return cls(variance**0.5, power, mean, spread, max(share, _MIN_SHARE), measured, max(effective, 1.0))

    def intervals(
        self, values: np.ndarray, hectares: np.ndarray, stand: np.ndarray, stands: int, plot_ha: float
    ) -> Interval:
        """The mean of the `values` of cells, over each `stand`.

        A total is worked out as one stand, so that its interval does not depend on how it is divided.
        """
        values = np.nan_to_num(values)
        sigma = self.sigma * _growth(values, self.mean, self.power)
        value, variance, sigma = (
            weighted_means(stand, v, hectares, stands) for v in (values, sigma**2, sigma)
        )
        margin = self._margin(
            value, variance, sigma, ratio(np.array(plot_ha), np.bincount(stand, hectares, stands))
        )
        return Interval(value, np.maximum(value - margin, 0), value + margin)

    def typical_margin(self, hectares: float, plot_ha: float) -> float:
        """Half the interval of a stand of this size whose cells are all at the plots' mean."""
        return float(self._margin(self.mean, self.sigma**2, self.sigma, plot_ha / hectares))

    def _margin(self, value: _Number, variance: _Number, sigma: _Number, plot_share: _Number) -> np.ndarray:
        """From the means of the cells' `value`, `variance` and `sigma`, and a plot's area over the stand's."""
        from scipy.special import stdtrit

        # Held-out errors hold the model's error too, so that a stand the size of a plot gets just `sigma`.
        model, distance = 1 / (self.effective_plots + 1), (value - self.mean) / self.spread
        own = (1 - model) * (1 - self.stand_share) * variance * plot_share
        shared = sigma**2 * ((1 - model) * self.stand_share + model * (1 + distance**2))
        return stdtrit(max(self.effective_plots - 1, 2), (1 + LEVEL) / 2) * np.sqrt(own + shared)

    @classmethod
    def from_dict(cls, saved: JsonField) -> Uncertainty:
        return cls(
            saved["sigma"].number(0, 1e9),
            saved["power"].number(0, 1),
            saved["mean"].number(1e-9, 1e9),
            saved["spread"].number(1e-12, 1e9),
            saved["stand_share"].number(0, 1),
            saved["stand_share_measured"].flag(),
            saved["effective_plots"].number(1, 1e9),
        )


def _growth(values: np.ndarray, mean: float, power: float) -> np.ndarray:
    """How the error grows with the estimate: 1 at the mean, and never quite 0."""
    return ((values / mean + 0.2) / 1.2) ** power
