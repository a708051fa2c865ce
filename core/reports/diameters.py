"""The chart of stems by diameter class."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.units import Units
from .colours import BLUE, ORANGE


def draw_classes(axes: Any, series: Mapping[str, np.ndarray], class_cm: float, units: Units) -> None:
    """Bars of stems per hectare for one or two named `series`, whose classes start at 0."""
    size, width = units["cm"], 0.9 * class_cm / len(series)
    for place, ((label, stems), colour) in enumerate(zip(series.items(), (BLUE, ORANGE))):
        starts = class_cm * (np.arange(len(stems)) + 0.05) + place * width
        axes.bar(size(starts), units["per ha"](stems), size(width), align="edge", color=colour, label=label)
    axes.set(xlabel=f"Stem diameter ({size})", ylabel=f"Stems per {units.area_word}", xlim=0)
    if len(series) > 1:
        axes.legend(frameon=False)
