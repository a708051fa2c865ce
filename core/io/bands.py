"""Works out what each band holds from its name, its colour interpretation and the user's numbers."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from ..runtime.errors import CrownwiseError, listing

VISIBLE = ("red", "green", "blue")
COLOURS = (*VISIBLE, "nir")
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
# Names of a band that holds the top of the canopy, best first, and of those that come with it.
_TOPS = ("chm", "height", "canopy_height", "max", "maximum", "p100", "p99", "q99", "p98", "p95", "q95")
_OTHER_STATISTICS = (
    *("min", "minimum", "mean", "avg", "average", "median", "idw", "range"),
    *("count", "n", "density", "stdev", "stddev", "std", "sd", "dsm", "dtm"),
)


def colour_named(label: str) -> str | None:
    """The colour that a band description or colour interpretation names, if any."""
    if re.fullmatch(r"b[ _]?\d+a?", label.strip().lower()):
        return None  # A band's number, not blue.
    text = re.sub(r"[_\d]+", " ", label.lower()).strip()
    return next((colour for colour, pattern in _WORDS if re.search(pattern, text)), None)


def height_band(descriptions: Sequence[str], name: str) -> int | None:
    """The band to read, if several bands are named as statistics of heights, as PDAL and lidR name them."""
    words = [
        re.sub(r"^((height|elev|elevation)[ _]|[zh](?!eight)[ _]?)", "", d.strip().lower())
        for d in descriptions
    ]
    known = [word for word in words if word in (*_TOPS, *_OTHER_STATISTICS) or re.fullmatch(r"[pq]\d+", word)]
    if (
        len(words) < 2
        or 2 * len(known) < len(words)
        or any(colour_named(d) in COLOURS[:3] for d in descriptions)
    ):
        return None
    best = next((word for word in _TOPS if word in words), None)
    if best is None or words.count(best) > 1:
        raise CrownwiseError(
            f"{name} holds statistics of heights, in the bands {listing(descriptions)}, and no one band is "
            "clearly the highest return. Save the band of canopy heights alone, as with Rearrange bands."
        )
    return words.index(best) + 1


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
    return in_fixed_order(bands)


def in_fixed_order(bands: Mapping[str, int]) -> dict[str, int]:
    """So that the order of the bands in the file changes nothing."""
    return dict(sorted(bands.items(), key=lambda item: (_RANKS.get(item[0], len(COLOURS)), item[1])))
