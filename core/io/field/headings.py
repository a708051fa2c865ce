"""What the heading of a column says: its role, its unit, and any number or year."""

from __future__ import annotations

import functools
import itertools
import re
from typing import NamedTuple

from ...data.labels import plain_words
from .vocabulary import FILLER, NUMBERING, ROLES, UNIT_KINDS, UNIT_SIZES, UNIT_WORDS

IGNORE = "ignore"

_SYMBOLS = {
    "%": " pct ",
    "°": " deg ",
    '"': " inch ",
    "″": " inch ",
    "′": " ft ",
    "Ø": " diameter ",
    "#": " no ",
}
# These name things, so that "tree no" is a tag, while "no of trees" is a tally.
NAMING_ROLES = ("plot", "tag", "stand")
_ROLE_OF = {word: role for role, spellings in ROLES.items() for word in spellings}
_IMPLIED_UNITS = {"tpa": "acres", "tpaunadj": "acres", "tph": "ha", "sph": "ha"}
_ORDINALS = {"first": "1", "second": "2", "third": "3"}
_MAX_WORDS = 7


class Heading(NamedTuple):
    """`word` is the vocabulary's. `number` is that of dbh2 or dbh_2022, and otherwise 0."""

    role: str = ""
    word: str = ""
    units: tuple[str, ...] = ()
    number: int = 0
    words: tuple[str, ...] = ()

    def unit(self, kind: str) -> str:
        """The last unit of length, area, angle or mass that it names: "DBH in cm" is not in inches."""
        return next((unit for unit in reversed(self.units) if UNIT_KINDS[unit] == kind), "")

    def size(self, kind: str, default: str) -> float:
        """That unit in metres, hectares, radians or tonnes."""
        return UNIT_SIZES[self.unit(kind) or default]


@functools.lru_cache(maxsize=4096)
def read_heading(text: str) -> Heading:
    words = _words(text)
    words = [_ORDINALS.get(word, word) for word in words]
    numbers = [int(word) for word in words if word.isdecimal()]
    words = [word for word in words if not word.isdecimal()]
    units = tuple(UNIT_WORDS[word] for word in words if word in UNIT_WORDS)
    (role, word), kinds = _role(words), {UNIT_KINDS[unit] for unit in units}
    if role == "tally" and {"ha", "acres"} & {*units}:
        role, word = "per_area", "density"
    elif (role == "expansion" and "mass" in kinds) or (word == "crown" and "area" not in kinds):
        role = ""
    elif not role and kinds == {"area"} and len(units) == len(words):
        role, word = "area", "area"
    if word in _IMPLIED_UNITS:
        units = (*units, _IMPLIED_UNITS[word])
    return Heading(role, word, units, numbers[-1] if numbers else 0, tuple(words))


def is_unit(text: str) -> bool:
    """Whether a cell holds nothing but a unit, as in a row of them under the header."""
    words = _words(text)
    others = {"g", "cm3", "m3", "year", "years", "n", "stems", "trees", "per", "plot"}
    known = all(word in UNIT_WORDS or word in others for word in words)
    return known and any(word in UNIT_WORDS or word in ("year", "years", "cm3", "m3") for word in words)


def _words(text: str) -> list[str]:
    text = re.sub(r"(?i)\bn[°º]", " no ", text).replace("(')", " ft ")
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", "".join(_SYMBOLS.get(sign, sign) for sign in text))
    # Breast height is no unit and no number.
    text = re.sub(
        r"(?i)(?<!\d)(1[.,]3[07]? ?m\b|4[.,]5 ?ft\b|(1[.,_]?30?|1[.,_]37|4[.,_]5)(?!\d))", " ", text
    )
    parts = (re.findall(r"(?:^c?m|^ft)[23]$|\d+|\D+", word) for word in plain_words(text))
    return [piece for word in itertools.chain(*parts) for piece in _unglued(word)]


def _unglued(word: str) -> list[str]:
    """Parts dbhmm and plotid."""
    if word not in _ROLE_OF and word not in UNIT_WORDS:
        for end in ("mm", "cm", "in", "ft", "ha", "m", "id", "no", "nr", "nummer", "radius"):
            start = word.removesuffix(end)
            if start != word and len(start) > 1 and start in _ROLE_OF:
                return [start, end]
    return [word]


def _role(words: list[str]) -> tuple[str, str]:
    """The role whose word is left after dropping the fewest units and fillers."""
    if len(words) > _MAX_WORDS:
        return "", ""
    for role in NAMING_ROLES:
        if (word := "".join(w for w in words if w not in NUMBERING)) in ROLES[role]:
            return role, word
    spare = [i for i, word in enumerate(words) if word in FILLER or word in UNIT_WORDS]
    for count in range(len(spare) + 1):
        rests = (
            "".join(word for i, word in enumerate(words) if i not in dropped)
            for dropped in itertools.combinations(spare, count)
        )
        found = [w for w in rests if w in _ROLE_OF and (_ROLE_OF[w] not in NAMING_ROLES or not count)]
        if found:
            word = max(found, key=len)
            return _ROLE_OF[word], word
    return "", ""
