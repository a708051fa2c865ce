"""What a tree's name says of it: its group, and which of Jenkins's equations covers its genus."""

from __future__ import annotations

import functools
from typing import NamedTuple

from .labels import plain_words
from .taxa import Taxon, identify, is_family, us_genera

CONIFER, BROADLEAF = "conifer", "broadleaf"

_GROUP_WORDS = {
    CONIFER: plain_words(
        "conifer conifers coniferous softwood needleleaf gymnosperm c résineux conifère conifères nadelbaum "
        "nadelholz conífera coníferas"
    ),
    BROADLEAF: plain_words(
        "broadleaf broadleaves broadleaved deciduous hardwood angiosperm b d feuillu feuillus laubbaum "
        "laubholz frondosa frondosas latifoliada latifoglia"
    ),
}
# Jenkins's equation and the group, for the genera of temperate forests.
_GENERA = (
    ("douglas_fir", CONIFER, "pseudotsuga"),
    ("cedar_larch", CONIFER, "larix thuja cedrus calocedrus chamaecyparis sequoia sequoiadendron taxodium"),
    ("cedar_larch", CONIFER, "cupressus cryptomeria"),
    ("fir_hemlock", CONIFER, "abies tsuga taxus"),
    ("pine", CONIFER, "pinus"),
    ("spruce", CONIFER, "picea"),
    ("woodland", CONIFER, "juniperus"),
    ("aspen_alder", BROADLEAF, "populus alnus salix"),
    ("oak_beech", BROADLEAF, "quercus fagus carya"),
    ("soft_maple_birch", BROADLEAF, "acer betula"),
    ("mixed_hardwood", BROADLEAF, "fraxinus tilia ulmus carpinus castanea prunus sorbus juglans platanus"),
    (
        "mixed_hardwood",
        BROADLEAF,
        "robinia liriodendron liquidambar corylus eucalyptus aesculus arbutus buxus",
    ),
    ("mixed_hardwood", BROADLEAF, "crataegus ilex malus olea ostrya pyrus sambucus nyssa cornus magnolia"),
    ("mixed_hardwood", BROADLEAF, "sassafras oxydendrum gleditsia morus celtis amelanchier cercis ailanthus"),
    ("mixed_hardwood", BROADLEAF, "nothofagus lithocarpus umbellularia catalpa paulownia laurus rhamnus"),
)
_TEMPERATE = {genus: (group, equation) for equation, group, genera in _GENERA for genus in genera.split()}
# The equations in the order of Jenkins's numbers for them.
_JENKINS_GROUPS = (
    *("cedar_larch", "douglas_fir", "fir_hemlock", "pine", "spruce"),
    *("aspen_alder", "soft_maple_birch", "mixed_hardwood", "oak_beech", "woodland"),
)
_OTHER_CONIFERS = (
    "agathis araucaria podocarpus afrocarpus dacrydium dacrycarpus nageia prumnopitys phyllocladus callitris "
    "cunninghamia fitzroya austrocedrus fokienia keteleeria widdringtonia libocedrus thujopsis platycladus "
    "pinaceae cupressaceae podocarpaceae araucariaceae taxaceae"
)
# For a tree of which only the group is known: the equation in the middle of that group's.
JENKINS_BY_GROUP = {CONIFER: "jenkins_spruce", BROADLEAF: "jenkins_mixed_hardwood"}


class GenusFacts(NamedTuple):
    group: str
    jenkins_equation: str


@functools.lru_cache(maxsize=4096)
def group_named(label: str) -> str:
    """`conifer` or `broadleaf` for the usual words for them, and otherwise nothing."""
    word = "".join(plain_words(label))
    return next((group for group, words in _GROUP_WORDS.items() if word in words), "")


@functools.lru_cache(maxsize=4096)
def genus_facts(species: str) -> GenusFacts:
    """The facts for a name or a code, which are empty for one that is not known."""
    taxon = identify(species)
    if not taxon.genus:
        # As a species, one letter is a local code: B is a fir in British Columbia.
        groups = (group_named(word) for word in (species, *plain_words(species)) if len(word.strip()) > 1)
        return GenusFacts(next(filter(None, groups), ""), "")
    if taxon == Taxon("acer", "saccharum"):
        return GenusFacts(BROADLEAF, "jenkins_oak_beech")
    if taxon.genus in _TEMPERATE:
        group, equation = _TEMPERATE[taxon.genus]
        return GenusFacts(group, f"jenkins_{equation}")
    if taxon.genus in _OTHER_CONIFERS.split():
        return GenusFacts(CONIFER, "")
    if taxon.genus in us_genera():
        number, is_conifer = us_genera()[taxon.genus]
        return GenusFacts(CONIFER if is_conifer else BROADLEAF, f"jenkins_{_JENKINS_GROUPS[number - 1]}")
    return GenusFacts(BROADLEAF, "")


def is_temperate(species: str) -> bool | None:
    """Whether a name is a conifer's, or of a genus of temperate forests. None where it does not tell."""
    taxon = identify(species)
    if not taxon.genus or is_family(taxon):
        return None
    return taxon.genus in _TEMPERATE or genus_facts(species).group == CONIFER
