"""Works out the unit in which a raster or a point cloud holds its heights."""

from __future__ import annotations

import re

from ..geometry.crs import spatial_reference
from ..geometry.units import HEIGHT_UNITS, unit_name
from ..runtime.job import Job

_SPELLINGS = {
    "metre": ("m", "metres", "meter", "meters"),
    "foot": ("ft", "feet", "internationalfoot", "internationalfeet", "footinternational"),
    "us_foot": ("usft", "ftus", "usfoot", "usfeet", "footus", "ussurveyfoot", "ussurveyfeet"),
    "decimetre": ("dm", "decimetres", "decimeter", "decimeters"),
    "centimetre": ("cm", "centimetres", "centimeter", "centimeters"),
    "millimetre": ("mm", "millimetres", "millimeter", "millimeters"),
}


def height_unit(crs: str, name: str, job: Job, *, chosen: str = "auto", declared: str = "") -> float:
    """Metres per unit of height: as `chosen` by the user, as `declared`, or else as in the CRS."""
    if chosen != "auto":
        return HEIGHT_UNITS[chosen]
    unit = metres_per(declared)
    reference = spatial_reference(crs) if crs else None
    if unit is None and reference and reference.IsVertical():
        unit = reference.GetTargetLinearUnits("VERT_CS")
    if unit is not None:
        if unit != 1:
            job.info(f"{name} has heights in units of one {unit_name(unit)}; converting to metres.")
        return unit
    unit = reference.GetLinearUnits() if reference and not reference.IsGeographic() else 1.0
    job.info(
        f"{name} declares no unit of height; taking the {unit_name(unit)}, as for its horizontal distances. "
        "Set Z_UNIT if that is wrong."
    )
    return unit


def metres_per(spelling: str) -> float | None:
    """The length of a unit as files spell it, or None for one that is not known."""
    if length := re.fullmatch(r"(\d*\.?\d+) ?m", spelling.strip()):
        return float(length[1]) or None
    letters = "".join(filter(str.isalpha, spelling.lower()))
    return next(
        (HEIGHT_UNITS[unit] for unit, others in _SPELLINGS.items() if letters in (unit, *others)), None
    )
