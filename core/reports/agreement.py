"""The plot of estimated against observed values, which every report of a model shows."""

from __future__ import annotations

from typing import Any

import numpy as np

from .colours import BLUE, GREY


def draw_agreement(
    axes: Any, observed: np.ndarray, estimated: np.ndarray, observed_label: str, estimated_label: str
) -> None:
    """Predicted against observed, with the line on which they would agree."""
    limit = 1.05 * (np.nanmax(np.r_[observed, estimated, 0.0]) or 1.0)
    axes.plot([0, limit], [0, limit], color=GREY, linewidth=0.8)
    axes.scatter(observed, estimated, s=16 if len(observed) < 200 else 5, color=BLUE, alpha=0.7, linewidths=0)
    axes.set(xlabel=observed_label, ylabel=estimated_label, xlim=(0, limit), ylim=(0, limit), aspect="equal")
