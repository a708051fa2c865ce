"""The plot of estimated against observed values, which every report of a model shows."""

from __future__ import annotations

from typing import Any

import numpy as np

from .colours import BLUE, GREY


def draw_agreement(axes: Any, true: np.ndarray, found: np.ndarray, true_label: str, found_label: str) -> None:
    """Predicted against observed, with the line on which they would agree."""
    most = 1.05 * (np.nanmax(np.r_[true, found, 0.0]) or 1.0)
    axes.plot([0, most], [0, most], color=GREY, linewidth=0.8)
    axes.scatter(true, found, s=16 if len(true) < 200 else 5, color=BLUE, alpha=0.7, linewidths=0)
    axes.set(xlabel=true_label, ylabel=found_label, xlim=(0, most), ylim=(0, most), aspect="equal")
