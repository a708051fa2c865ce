"""The vegetation indices: what each is called, how it is computed, and the bands that it needs.

Dialogs import this, so it stays light.
"""

from __future__ import annotations

from typing import NamedTuple


class Index(NamedTuple):
    formula: str
    bands: tuple[str, ...]
    # Whether it grows with the numbers in the file, as no ratio does.
    in_band_units: bool = False


_VISIBLE = ("red", "green", "blue")

INDICES = {
    "ndvi": Index("(NIR − red) / (NIR + red)", ("nir", "red")),
    "nir_minus_red": Index("NIR − red", ("nir", "red"), in_band_units=True),
    "green_minus_red": Index("green − red", ("green", "red"), in_band_units=True),
    "nir": Index("NIR", ("nir",), in_band_units=True),
    "green": Index("green", ("green",), in_band_units=True),
    "excess_green": Index("(2·green − red − blue) / (red + green + blue)", _VISIBLE),
    "green_red_ratio": Index("green / red", ("green", "red")),
    "ngrdi": Index("(green − red) / (green + red)", ("green", "red")),
    "hue": Index("hue in degrees, with green at 120", _VISIBLE),
    "brightness": Index("the mean of all bands", (), in_band_units=True),
}
