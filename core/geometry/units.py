"""Units of length, in metres. Dialogs import this, so it stays light."""

from __future__ import annotations

HEIGHT_UNITS = {
    "metre": 1.0,
    "foot": 0.3048,
    "us_foot": 1200 / 3937,
    "decimetre": 0.1,
    "centimetre": 0.01,
    "millimetre": 0.001,
}


def unit_name(metres: float) -> str:
    """What messages call the unit that is `metres` long."""
    known = (name for name, length in HEIGHT_UNITS.items() if abs(length / metres - 1) < 1.5e-6)
    return next(known, f"{metres:g} m").replace("us_", "US survey ")
