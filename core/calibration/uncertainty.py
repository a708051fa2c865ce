"""How far a stand's figure may be off, from how far plots were off when they were held out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..metrics.plots.cells import Cells
from ..runtime.arithmetic import ratio
from ..runtime.json_fields import JsonField

LEVEL = 0.9
# Plots this close together show the error that a stand's cells have in common. It spans about 10 ha.
NEIGHBOUR_M, _PATCH_HA = 300.0, 10.0
# With fewer pairs of neighbours than this, that share cannot be measured and is assumed.
_MIN_PAIRS, _ASSUMED_SHARE = 10, 0.25
# Plots that all lie in one stand cannot show how the next differs, yet even like stands differ by this share.
_MIN_SHARE = 0.03
_POWERS = (0.5, 0.0, 1.0)


class Interval(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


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

    def stand_intervals(self, values: np.ndarray, cells: Cells, stands: int, plot_ha: float) -> Interval:
        """Each stand's mean of the cells' `values`, with its interval."""
        return self._intervals(values[cells.cell], cells.stand, cells.hectares, stands, plot_ha, 1.0)

    def overall_interval(self, values: np.ndarray, cells: Cells, plot_ha: float) -> Interval:
        """The same over all stands together, among which their own errors partly cancel."""
        largest = max(np.bincount(cells.stand, cells.hectares).max(initial=0), _PATCH_HA)
        kept = largest / max(cells.hectares.sum(), largest)
        return self._intervals(
            values[cells.cell], np.zeros_like(cells.stand), cells.hectares, 1, plot_ha, kept
        )

    def typical_margin(self, hectares: float, plot_ha: float) -> float:
        """Half the interval of a stand of this size whose cells are all at the plots' mean."""
        interval = self._intervals(
            np.array([self.mean]), np.zeros(1, int), np.array([hectares]), 1, plot_ha, 1.0
        )
        return float(interval.high[0] - self.mean)

    def _intervals(
        self,
        values: np.ndarray,
        stand: np.ndarray,
        hectares: np.ndarray,
        stands: int,
        plot_ha: float,
        kept: float,
    ) -> Interval:
        from scipy.special import stdtrit

        area = np.bincount(stand, hectares, stands)

        def mean(of: np.ndarray) -> np.ndarray:
            return ratio(np.bincount(stand, hectares * of, stands), area)

        value, sigma = mean(values), self.sigma * _growth(values, self.mean, self.power)
        # Held-out errors hold the model's error too, so that a stand the size of a plot gets just `sigma`.
        model, distance = 1 / (self.effective_plots + 1), (value - self.mean) / self.spread
        own = (1 - model) * (1 - self.stand_share) * mean(sigma**2) * ratio(np.array(plot_ha), area)
        shared = mean(sigma) ** 2 * ((1 - model) * self.stand_share * kept + model * (1 + distance**2))
        half = stdtrit(max(self.effective_plots - 1, 2), (1 + LEVEL) / 2) * np.sqrt(own + shared)
        return Interval(value, np.maximum(value - half, 0), value + half)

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
