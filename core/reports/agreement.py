"""The plot of estimated against observed values, which every report of a model shows."""

from __future__ import annotations

from typing import Any

import numpy as np

from .colours import BLUE, GREY


def draw_agreement(
    axes: Any,
    observed: np.ndarray,
    estimated: np.ndarray,
    observed_label: str,
    estimated_label: str,
    *,
    from_zero: bool = True,
) -> None:
    """Estimated against observed, with the line on which they would agree. No value falls off the axes."""
    values = np.r_[observed, estimated, 0.0] if from_zero else np.r_[observed, estimated]
    low, high = np.nanmin(values), np.nanmax(values)
    room = 0.05 * (high - low or 1.0)
    limits = low - room if low else 0.0, high + room
    axes.plot(limits, limits, color=GREY, linewidth=0.8)
    axes.scatter(observed, estimated, s=16 if len(observed) < 200 else 5, color=BLUE, alpha=0.7, linewidths=0)
    axes.set(xlabel=observed_label, ylabel=estimated_label, xlim=limits, ylim=limits, aspect="equal")
