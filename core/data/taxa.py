"""The Latin name behind a code or a common name, and what the species tables hold for it."""

from __future__ import annotations

import csv
import functools
import itertools
import math
import re
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from .labels import plain_words

# German joins its words, as in Schwarzpappel.
_COMPOUND_ENDS = plain_words(
    "ahorn birke buche eiche erle esche fichte föhre kiefer kirsche lärche linde pappel tanne ulme weide"
)


class Taxon(NamedTuple):
    """In lower case. `genus` may be a family, and is empty for a name that is not known."""

    genus: str = ""
    epithet: str = ""

    def __str__(self) -> str:
        return f"{self.genus.capitalize()} {self.epithet}".strip()


@functools.lru_cache(maxsize=16384)
def identify(name: str) -> Taxon:
    """The taxon of a Latin name, a USDA symbol, or a common name in a European language."""
    words = [word for word in plain_words(name) if word not in ("sp", "spp")]
    if not words:
        return Taxon()
    names, nouns = _common_names()
    if taxon := names.get("".join(words)):
        return taxon
    if name.isupper() and len(name.split()) == 1 and (taxon := _codes().get("".join(words))):
        return taxon
    if _latin(name).genus in _genera() and (words[-1] not in nouns or _latin(name) in _densities()):
        return _latin(name)
    if taxon := _codes().get("".join(words)):
        return taxon
    if bracketed := re.search(r"\((.+)\)", name):
        return max(identify(bracketed[1]), identify(name[: bracketed.start()]), key=lambda t: len(str(t)))
    if taxon := names.get("".join(words[-2:])):
        return Taxon(taxon.genus)
    # English puts the noun last, so a willow oak is an oak. French and Spanish put it first.
    for word in (words[-1], words[0], words[-1].removesuffix("s"), *words[1:]):
        if taxon := nouns.get(word):
            return Taxon(taxon.genus)
    if latin := list(itertools.dropwhile(lambda word: word not in _genera(), _latin_words(name))):
        return _latin(" ".join(latin))
    return next((nouns[noun] for noun in _COMPOUND_ENDS if words[-1].endswith(noun)), Taxon())


def fia_name(code: str) -> str:
    """The Latin name for a number of the US forest inventory, or else the number."""
    return _fia_names().get(code.lstrip("0"), code)


def wood_density(taxon: Taxon) -> tuple[float, str]:
    """In g/cm³, and whether it is that of the `species`, or the mean of its `genus` or `family`."""
    densities = _densities()
    for key, level in ((taxon, "species"), (Taxon(taxon.genus), "genus")):
        if key in densities:
            return densities[key], level if key.epithet else "family" if is_family(key) else "genus"
    return math.nan, ""


def is_family(taxon: Taxon) -> bool:
    return taxon.genus.endswith("aceae")


@functools.cache
def us_genera() -> dict[str, tuple[int, bool]]:
    """For each genus of the US list, its commonest Jenkins group, and whether it is a conifer."""
    found = defaultdict(list)
    for row in _table("us_codes"):
        found[_latin(row["latin"]).genus].append((int(row["jenkins"]), row["group"] == "c"))
    return {genus: max(facts, key=facts.count) for genus, facts in found.items()}


def _latin(name: str) -> Taxon:
    words = [word for word in _latin_words(name) if word not in ("x", "sp", "spp", "spec", "cf", "indet")]
    return Taxon(*words[:2])


def _latin_words(name: str) -> list[str]:
    return re.findall("[a-z]+", name.lower().replace("ë", "e"))


@functools.cache
def _table(name: str) -> list[dict[str, str]]:
    with (Path(__file__).with_name("tables") / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@functools.cache
def _genera() -> set[str]:
    return {taxon.genus for taxon in (*_densities(), *_common_names()[0].values())} | us_genera().keys()


@functools.cache
def _common_names() -> tuple[dict[str, Taxon], dict[str, Taxon]]:
    """Whole names without their spaces, and the single words that name a genus within a longer name."""
    meanings = defaultdict(set)
    for row in _table("us_codes"):
        for name in row["english"].split(","):
            meanings["".join(plain_words(name))].add(_latin(row["latin"]))
    names = {name: min(taxa) for name, taxa in meanings.items() if len({t.genus for t in taxa}) == 1}
    nouns = {}
    for row in _table("common_names"):
        for words in map(plain_words, row["names"].split(";")):
            names["".join(words)] = _latin(row["latin"])
            if len(words) == 1:
                nouns[words[0]] = _latin(row["latin"])
    return names, nouns


@functools.cache
def _codes() -> dict[str, Taxon]:
    """USDA symbols; and for the trees of Europe, short forms such as ABAL, AbiAlb, TIsp and P. abies."""
    meanings = defaultdict(set)
    for taxon in (_latin(row["latin"]) for row in _table("common_names")):
        genus, epithet = taxon.genus, taxon.epithet or "sp"
        for code in (genus[:2] + epithet[:2], genus[:3] + epithet[:3], genus[0] + taxon.epithet):
            meanings["".join(plain_words(code))].add(taxon)
    short = {code: min(taxa) for code, taxa in meanings.items() if len(taxa) == 1 and len(code) > 3}
    usda = {"".join(plain_words(row["usda"])): _latin(row["latin"]) for row in _table("us_codes")}
    # Where they clash, PIUN is far more often a mountain pine than the USDA's catclaw.
    familiar = {taxon.genus for taxon in _common_names()[1].values()}
    return {**usda, **short, **{code: taxon for code, taxon in usda.items() if taxon.genus in familiar}}


@functools.cache
def _fia_names() -> dict[str, str]:
    return {row["fia"]: row["latin"] for row in _table("us_codes")}


@functools.cache
def _densities() -> dict[Taxon, float]:
    species = {_latin(row["latin"]): float(row["density"]) for row in _table("us_codes") if row["density"]}
    members = defaultdict(list)
    for row in _table("wood_densities"):
        for epithet, kg in (entry.split(":") for entry in row["kg_per_m3"].split()):
            species[_latin(f"{row['genus']} {epithet}")] = int(kg) / 1000
            for name in (row["genus"], row["family"]):
                members[_latin(name)].append(int(kg) / 1000)
    return {**species, **{taxon: fmean(values) for taxon, values in members.items()}}
