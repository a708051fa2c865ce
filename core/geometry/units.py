"""Units of height."""

from __future__ import annotations

import re

HEIGHT_UNITS = {
    "metre": 1.0,
    "foot": 0.3048,
    "us_foot": 1200 / 3937,
    "decimetre": 0.1,
    "centimetre": 0.01,
    "millimetre": 0.001,
}

_SPELLINGS = {
    "metre": ("m", "metres", "meter", "meters"),
    "foot": ("ft", "feet", "internationalfoot", "internationalfeet", "footinternational"),
    "us_foot": ("usft", "ftus", "usfoot", "usfeet", "footus", "ussurveyfoot", "ussurveyfeet"),
    "decimetre": ("dm", "decimetres", "decimeter", "decimeters"),
    "centimetre": ("cm", "centimetres", "centimeter", "centimeters"),
    "millimetre": ("mm", "millimetres", "millimeter", "millimeters"),
}


def metres_per(spelling: str) -> float | None:
    """The length of a unit as files spell it, or None for one that is not known."""
    if length := re.fullmatch(r"(\d*\.?\d+) ?m", spelling.strip()):
        return float(length[1]) or None
    letters = "".join(filter(str.isalpha, spelling.lower()))
    return next(
        (HEIGHT_UNITS[unit] for unit, others in _SPELLINGS.items() if letters in (unit, *others)), None
    )


def unit_name(metres: float) -> str:
    known = (name for name, length in HEIGHT_UNITS.items() if abs(length / metres - 1) < 1.5e-6)
    return next(known, f"{metres:g} m").replace("us_", "US survey ")
