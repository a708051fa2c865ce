"""Design-based estimates of a mean per hectare, from plots that are a random or systematic sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .field_record import PlotValues
from .uncertainty import LEVEL, Interval

MANDALLAZ = "Mandallaz (2013), Canadian Journal of Forest Research 43:441–449"


class Sample(NamedTuple):
    """The cluster and the stratum of each plot, and each stratum's share of the area. All have two clusters."""

    clusters: np.ndarray
    strata: np.ndarray
    area_shares: np.ndarray

    def plots_alone(self, observed: np.ndarray) -> Interval:
        return self._interval(self._mean(observed), observed)

    def model_assisted(self, mapped_mean: float, plots: PlotValues) -> Interval:
        """The map's mean, plus the mean of what the model misses on the plots.

        A model fits its own plots too well, so the variance is that of its errors on plots that were held out.
        """
        correction = self._mean(plots.observed - plots.fitted)
        return self._interval(mapped_mean + correction, plots.observed - plots.held_out)

    def _stratum_means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.strata, values) / np.bincount(self.strata)

    def _mean(self, values: np.ndarray) -> float:
        return float(self.area_shares @ self._stratum_means(values))

    def _interval(self, value: float, deviating: np.ndarray) -> Interval:
        """Clusters are the sampling units, so each adds the square of all that its plots deviate."""
        from scipy.special import stdtrit

        cluster = np.unique(self.clusters, return_inverse=True)[1]
        counts = np.bincount(np.unique(np.column_stack([self.strata, cluster]), axis=0)[:, 0])
        weights = self.area_shares / np.bincount(self.strata) * np.sqrt(counts / (counts - 1))
        deviations = (deviating - self._stratum_means(deviating)[self.strata]) * weights[self.strata]
        error = np.linalg.norm(np.bincount(cluster, deviations))
        # Satterthwaite's degrees of freedom, as if all strata varied alike.
        parts = self.area_shares**2 / counts
        degrees = min(parts.sum() ** 2 / (parts**2 / (counts - 1)).sum(), cluster.max())
        margin = stdtrit(degrees, (1 + LEVEL) / 2) * error
        return Interval(*np.maximum([[value], [value - margin], [value + margin]], 0))
