"""Equations in words, as a log or an auditor needs them: the formula, its source and its limits."""

from __future__ import annotations

from ..data.fields import BY_FORM_FACTOR, BY_MODEL, BY_SPECIES_TABLE, GIVEN
from . import equations as eq

_OTHER_SOURCES = {
    eq.CUSTOM: "the user's own expression",
    BY_MODEL: "a model fitted to field plots",
    BY_SPECIES_TABLE: "the user's species table",
    GIVEN: "the list's own column",
}
# By the start of an equation's name.
_LIMITS = {
    "jucker_conifer": "The equation is for conifers; broadleaves of the same size come to a half or a third by theirs.",
    "jucker_broadleaf": "The equation is for broadleaves; conifers of the same size come to two or three times as much "
    "by theirs.",
    "jenkins": "Jenkins's equations were fitted in the United States, and take no account of height.",
    "chave": "Chave's equation is for tropical trees, and is in proportion to the wood density.",
    "naidu": "Naidu's equations are for loblolly pine of 7 to 24 cm.",
}


def describe_source(name: str) -> str:
    """A value of `agb_eq` in words, with its formula and citation."""
    if equation := eq.BIOMASS_EQUATIONS.get(name):
        return f"{equation.title} ({name}), kg = {equation.formula}, from {equation.citation}"
    kind, _, expression = name.partition(": ")
    return f"{_OTHER_SOURCES[kind]}, {expression}" if kind == eq.CUSTOM and expression else _other(name)


def describe_volume(name: str) -> str:
    """A value of `vol_eq` in words."""
    kind, _, factor = name.partition(": ")
    return (
        f"a form factor: {factor} × basal area × height" if kind == BY_FORM_FACTOR else describe_source(name)
    )


def equation_limits(names: tuple[str, ...]) -> list[str]:
    """What the reader should know of these equations. Where each group has its own, there is no doubt of that."""
    names = tuple(n for n in names if not n.startswith("jucker") or sum("jucker" in m for m in names) == 1)
    return [words for start, words in _LIMITS.items() if any(name.startswith(start) for name in names)]


def _other(name: str) -> str:
    return _OTHER_SOURCES.get(name, name)
