"""The plot of estimated against observed values, which every report of a model shows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .colours import BLUE, GREY
from .page import Page

# Observed and estimated values, and the labels of their axes.
Panel = tuple[np.ndarray, np.ndarray, str, str]


def add_agreement(page: Page, panels: Sequence[Panel], caption: str, *, from_zero: bool = True) -> None:
    """Estimated against observed, with the line on which they would agree. No value falls off the axes."""

    def draw(figure: Any) -> None:
        for place, (observed, estimated, x_label, y_label) in enumerate(panels, 1):
            values = np.r_[observed, estimated, 0.0] if from_zero else np.r_[observed, estimated]
            low, high = np.nanmin(values), np.nanmax(values)
            room = 0.05 * (high - low or 1.0)
            limits = low - room if low else 0.0, high + room
            axes, size = figure.add_subplot(1, len(panels), place), 16 if len(observed) < 200 else 5
            axes.plot(limits, limits, color=GREY, linewidth=0.8)
            axes.scatter(observed, estimated, s=size, color=BLUE, alpha=0.7, linewidths=0)
            axes.set(xlabel=x_label, ylabel=y_label, xlim=limits, ylim=limits, aspect="equal")

    page.figure(draw, caption, (3.75 * len(panels), 3.5))
