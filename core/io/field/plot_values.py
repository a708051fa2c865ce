"""The totals of plots, per hectare however their headings give them."""

from __future__ import annotations

import numpy as np

from ...data.units import FOOT
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ..features import Layer
from .headings import read_heading
from .vocabulary import ROLES, UNIT_SIZES

_TONNES_PER_SHORT_TON = 0.90718474
_FEET, _METRES = {"ft", "ft2", "ft3", "sqft", "cuft", "cf", "feet"}, {"m", "m2", "m3"}
_BOARD_FEET = {"bf", "mbf", "bdft", "board", "cords", "cord"}


def per_hectare(
    layer: Layer, field: str, values: np.ndarray, hectares: np.ndarray, job: Job, *, is_count: bool = False
) -> np.ndarray:
    """Stems or tonnes per hectare. Where the heading does not say, a count is per plot, and the rest per hectare."""
    name = layer.require(field)
    heading = read_heading(layer.heading(name))
    mass, area = heading.unit("mass"), heading.unit("area")
    # A plot_agb may well be per hectare, but agb_t_plot and stems per plot are not.
    *_, before, last = "", "", *heading.words
    names_plot = last in ROLES["plot"] and bool(
        mass or before in ("per", "par", "por", "pro", "je") or "/" in name
    )
    per_plot = not area and (is_count or names_plot or mass in ("kg", "lb"))
    size = heading.size("mass", "t")
    if area == "acres" and {"ton", "tons", "tn"} & {*heading.words}:
        mass, size = "short tons", _TONNES_PER_SHORT_TON
    basis = "plot" if per_plot else (area or "ha").rstrip("s")
    job.read_as(f"In {layer.name}, {name} is taken {f'in {mass} ' if mass else ''}per {basis}.")
    return size * values / (hectares if per_plot else UNIT_SIZES[area or "ha"])


def wood_per_hectare(
    layer: Layer, field: str, values: np.ndarray, hectares: np.ndarray, job: Job, *, power: int
) -> np.ndarray:
    """Square or cubic metres per hectare, by `power`. What is per acre is in feet, unless it says otherwise."""
    name = layer.require(field)
    heading = read_heading(layer.heading(name))
    words = {*heading.words}
    if words & _BOARD_FEET:
        raise CrownwiseError(f"{name} of {layer.name} is in board feet or cords. Give cubic feet or metres.")
    area = next((unit for unit in reversed(heading.units) if unit in ("ha", "acres")), "")
    in_feet = bool(words & _FEET) or (area == "acres" and not words & _METRES)
    per_plot = not area and len(words) > 1 and heading.words[-1] in ROLES["plot"]
    area = area or ("acres" if in_feet else "ha")
    unit = ("ft" if in_feet else "m") + "²³"[power - 2]
    job.read_as(f"In {layer.name}, {name} is taken in {unit} per {'plot' if per_plot else area.rstrip('s')}.")
    return values * (FOOT**power if in_feet else 1) / (hectares if per_plot else UNIT_SIZES[area])


def per_plot(layer: Layer, field: str, values: np.ndarray, hectares: np.ndarray, job: Job) -> np.ndarray:
    """The stems on each plot, from a count that may be headed as per hectare or per acre."""
    return (per_hectare(layer, field, values, hectares, job, is_count=True) * hectares).round(9)
