"""What a tree's name says of it: its group, and which of Jenkins's equations covers its genus."""

from __future__ import annotations

import functools
import itertools
import re
from typing import NamedTuple

from .labels import label_key

CONIFER, BROADLEAF = "conifer", "broadleaf"

_GROUP_WORDS = {
    CONIFER: ("conifer", "conifers", "coniferous", "softwood", "needleleaf", "gymnosperm", "c"),
    BROADLEAF: ("broadleaf", "broadleaves", "broadleaved", "deciduous", "hardwood", "angiosperm", "b", "d"),
}
# Jenkins's equation and the group, for Latin genera and English names.
_GENERA = (
    ("douglas_fir", CONIFER, "pseudotsuga douglas"),
    ("cedar_larch", CONIFER, "larix larch tamarack thuja cedrus calocedrus chamaecyparis cedar redcedar"),
    ("cedar_larch", CONIFER, "sequoia sequoiadendron redwood taxodium cupressus cypress"),
    ("fir_hemlock", CONIFER, "abies fir tsuga hemlock taxus yew"),
    ("pine", CONIFER, "pinus pine loblolly"),
    ("spruce", CONIFER, "picea spruce"),
    ("woodland", CONIFER, "juniperus juniper"),
    ("aspen_alder", BROADLEAF, "populus poplar aspen cottonwood alnus alder salix willow"),
    ("oak_beech", BROADLEAF, "quercus oak fagus beech carya hickory"),
    ("soft_maple_birch", BROADLEAF, "acer maple betula birch"),
    ("mixed_hardwood", BROADLEAF, "fraxinus ash tilia lime basswood ulmus elm carpinus hornbeam castanea"),
    ("mixed_hardwood", BROADLEAF, "chestnut prunus cherry sorbus rowan juglans walnut platanus sycamore"),
    ("mixed_hardwood", BROADLEAF, "robinia liriodendron liquidambar sweetgum corylus hazel eucalyptus"),
)
# For a tree of which only the group is known: the equation in the middle of that group's.
JENKINS_BY_GROUP = {CONIFER: "jenkins_spruce", BROADLEAF: "jenkins_mixed_hardwood"}


class GenusFacts(NamedTuple):
    group: str
    jenkins_equation: str


def name_key(name: str) -> str:
    """A name without the differences of case, spacing and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", label_key(name))) or name


@functools.lru_cache(maxsize=4096)
def group_named(label: str) -> str:
    """`conifer` or `broadleaf` for the usual words for them, and otherwise nothing."""
    word = name_key(label).replace(" ", "")
    return next((group for group, words in _GROUP_WORDS.items() if word in words), "")


@functools.lru_cache(maxsize=4096)
def genus_facts(species: str) -> GenusFacts:
    """The facts for a Latin or English name, which are empty for one that is not known."""
    words = name_key(species).split()
    if words[:2] == ["p", "abies"]:
        return GenusFacts(CONIFER, "jenkins_spruce")
    if words[:2] in (["acer", "saccharum"], ["sugar", "maple"]):
        return GenusFacts(BROADLEAF, "jenkins_oak_beech")
    # The first word that names a genus counts, since Picea abies and Douglas-fir are not firs.
    for word, (equation, group, names) in itertools.product(words, _GENERA):
        if word in names.split():
            return GenusFacts(group, f"jenkins_{equation}")
    # As a species, one letter is a local code: B is a fir in British Columbia.
    return GenusFacts(group_named(species) if len(species.strip()) > 1 else "", "")
