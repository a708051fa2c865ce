"""Plots whose value is so far from what their trees suggest that it is more likely a slip than a forest."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..data.plots import Plots
from ..data.quantities import Quantity
from ..metrics.plots.plot_metrics import PlotMetrics
from ..runtime.errors import listing
from ..runtime.job import Job

_MIN_PLOTS = 6
# A stray is this many times too high or too low, and this many robust standard deviations off the trend.
_LEAST_FACTOR, _DEVIATIONS = 4.0, 4.5
# More strays than this are a second kind of forest.
_MAX_SHARE = 0.1


def stray_plots(
    plots: Plots, metrics: PlotMetrics, observed: Mapping[Quantity, np.ndarray], job: Job
) -> np.ndarray:
    """Which plots to leave out of training, after a warning that names them."""
    strays, wooded = np.zeros(len(plots), bool), np.flatnonzero(metrics.wooded)
    if len(wooded) < _MIN_PLOTS:
        return strays
    for quantity, values in observed.items():
        sizes = ("crown_mass", "height_squares", "crown_cover") if quantity.grows_with_size else ()
        size = next(metrics.metrics[name] for name in (*sizes, "trees") if name in metrics.metrics)
        expected, far = _far_from_trend(size[wooded], values[wooded])
        if not far.any():
            continue
        named = listing(
            f"{plots.names[i]} ({values[i]:,.0f}, where its trees suggest about {usual:,.0f})"
            for i, usual in zip(wooded[far], expected[far])
        )
        are_few = far.sum() <= max(1, _MAX_SHARE * len(wooded))
        strays[wooded[far]] |= are_few
        fate = "are left out of the model and of its error" if are_few else "are too many to leave out"
        job.warn(
            f"These plots stand far from the others in {quantity.full_rate_unit}, and {fate}: {named}. Check their "
            "values and positions."
        )
    return strays


def _far_from_trend(size: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values on Theil and Sen's line through the logarithms, and which stand far from it."""
    from scipy.stats import theilslopes

    # A nearly empty plot may be many times off and still do no harm.
    cushion = 0.05 * np.median(values[values > 0])
    x, y = np.log(size + 0.05 * np.median(size) + 1e-9), np.log(values + cushion)
    slope = np.clip(theilslopes(y, x)[0], 0, 2) if np.ptp(x) > 1e-9 else 0.0
    trend = slope * x + np.median(y - slope * x)
    misses, expected = np.abs(y - trend), np.maximum(np.exp(trend) - cushion, 0)
    limit = max(np.log(_LEAST_FACTOR), _DEVIATIONS * 1.4826 * np.median(misses))
    return expected, (misses > limit) & (np.abs(values - expected) > 10 * cushion)
