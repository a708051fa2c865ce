"""Works out which band of a photo holds which colour."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from ..runtime.errors import CrownwiseError

COLOURS = ("red", "green", "blue", "nir")
GREY = "grey"
_RANKS = {colour: rank for rank, colour in enumerate(COLOURS)}

# In order, since "near infrared" and "red edge" both contain "red".
_WORDS = (
    ("nir", r"\bnir\b|near.?infra|^infra.?red$|^ir$|^n$"),
    ("rededge", r"red.?edge"),
    ("red", r"\bred\b|^r$"),
    ("green", r"\bgreen\b|^g$"),
    ("blue", r"\bblue\b|^b$"),
    ("alpha", r"\balpha\b"),
)


def colour_named(label: str) -> str | None:
    """The colour that a band description or colour interpretation names, if any."""
    if re.fullmatch(r"b[ _]?\d+a?", label.strip().lower()):
        return None  # A band's number, not blue.
    text = re.sub(r"[_\d]+", " ", label.lower()).strip()
    return next((colour for colour, pattern in _WORDS if re.search(pattern, text)), None)


def assign_bands(
    descriptions: Sequence[str], interpretations: Sequence[str], chosen: Mapping[str, int], name: str
) -> dict[str, int]:
    """Band numbers by colour. The user's choice beats descriptions, which beat interpretations.

    Bands with no colour are called `band5` and so on; alpha is listed as `alpha`.
    """
    count = len(descriptions)
    for colour, number in chosen.items():
        if not 1 <= number <= count:
            raise CrownwiseError(f"{name} has {count} bands, so {colour.upper()}_BAND cannot be {number}.")
    if len(set(chosen.values())) < len(chosen):
        raise CrownwiseError("Two colours are given the same band number. Give each colour its own band.")
    bands = dict(chosen)
    for labels in (descriptions, interpretations):
        for number, label in enumerate(labels, 1):
            named = colour_named(label)
            if named and named not in bands and number not in bands.values():
                bands[named] = number
    spare = [number for number in range(1, count + 1) if number not in bands.values()]
    if len(spare) == 1 and not bands.keys() - {"alpha"}:
        bands[GREY] = spare.pop()
    elif 3 <= count - ("alpha" in bands) <= 4 or not bands.keys() - {"alpha"}:
        for colour in COLOURS:
            if colour not in bands and spare:
                bands[colour] = spare.pop(0)
    bands.update({f"band{number}": number for number in spare})
    # A fixed order, so that the order of the bands in the file changes nothing.
    return dict(sorted(bands.items(), key=lambda item: (_RANKS.get(item[0], len(COLOURS)), item[1])))
