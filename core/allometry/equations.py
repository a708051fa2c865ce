"""Published allometry, as data. Nothing here imports NumPy, yet every equation takes arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..data.species import BROADLEAF, CONIFER

CARBON_FRACTION = 0.47
CO2_PER_CARBON = 44 / 12
# A stem's volume over that of the cylinder of its diameter and height. This one is a paraboloid's.
FORM_FACTOR = 0.5

JUCKER = "Jucker et al. (2017), Global Change Biology 23:177–190"
JENKINS = "Jenkins et al. (2003), Forest Science 49:12–35"
CHAVE = "Chave et al. (2014), Global Change Biology 20:3177–3190"
NAIDU = "Naidu, DeLucia and Thomas (1998), Canadian Journal of Forest Research 28:1116–1124"

_SYMBOLS = {"height_m": "H", "crown_d_m": "CD", "dbh_cm": "DBH", "wood_density": "ρ"}


@dataclass(frozen=True)
class Equation:
    """`factor` times each measurement to the power of its exponent.

    The measurements are `height_m`, `crown_d_m`, `dbh_cm` and `wood_density` (g/cm³).
    """

    title: str
    citation: str
    factor: float
    exponents: Mapping[str, float]

    @property
    def formula(self) -> str:
        powers = (f"{_SYMBOLS[name]}^{power:.5g}" for name, power in self.exponents.items())
        return " · ".join([f"{self.factor:.5g}", *powers])

    def __call__(self, **measurements: Any) -> Any:
        return self.factor * math.prod(measurements[name] ** power for name, power in self.exponents.items())


def _of_crown(title: str, a: float, b: float, sigma: float = 0.0) -> Equation:
    """Jucker's form. `sigma` undoes the bias of having been fitted to logarithms."""
    return Equation(title, JUCKER, a * math.exp(sigma**2 / 2), {"height_m": b, "crown_d_m": b})


def _jenkins(species: str, b0: float, b1: float) -> Equation:
    return Equation(f"Jenkins's equation for {species}", JENKINS, math.exp(b0), {"dbh_cm": b1})


def _naidu(crown_class: str, log_grams: float, b: float) -> Equation:
    title = f"Naidu's equation for {crown_class} loblolly pine"
    return Equation(title, NAIDU, 10**log_grams / 1000, {"dbh_cm": b})


# Dry above-ground biomass, in kg.
BIOMASS_EQUATIONS = {
    "jucker_conifer": _of_crown("Jucker's crown equation for conifers", 0.109, 1.790, 0.204),
    "jucker_broadleaf": _of_crown("Jucker's crown equation for broadleaves", 0.016, 2.013, 0.204),
    "jenkins_cedar_larch": _jenkins("cedar and larch", -2.0336, 2.2592),
    "jenkins_douglas_fir": _jenkins("Douglas-fir", -2.2304, 2.4435),
    "jenkins_fir_hemlock": _jenkins("true fir and hemlock", -2.5384, 2.4814),
    "jenkins_pine": _jenkins("pine", -2.5356, 2.4349),
    "jenkins_spruce": _jenkins("spruce", -2.0773, 2.3323),
    "jenkins_aspen_alder": _jenkins("aspen, alder, cottonwood and willow", -2.2094, 2.3867),
    "jenkins_soft_maple_birch": _jenkins("soft maple and birch", -1.9123, 2.3651),
    "jenkins_mixed_hardwood": _jenkins("mixed hardwoods", -2.4800, 2.4835),
    "jenkins_oak_beech": _jenkins("hard maple, oak, hickory and beech", -2.0127, 2.4342),
    "jenkins_woodland": _jenkins("woodland trees", -0.7152, 1.7029),
    "chave_tropical": Equation(
        "Chave's equation for tropical trees",
        CHAVE,
        0.0673,
        {"wood_density": 0.976, "dbh_cm": 2 * 0.976, "height_m": 0.976},
    ),
    "naidu_dominant": _naidu("dominant", 1.830, 2.464),
    "naidu_suppressed": _naidu("suppressed", 2.082, 2.250),
}
# Beside those: by each tree's group, by its crown class, and by the user's expression.
AUTO, NAIDU_BY_CLASS, CUSTOM = "auto", "naidu_loblolly", "custom"
TROPICAL = "chave_tropical"
EQUATION_CHOICES = (AUTO, *BIOMASS_EQUATIONS, NAIDU_BY_CLASS, CUSTOM)

GLOBAL_DIAMETER = _of_crown("Jucker's global diameter equation", 0.557, 0.809, 0.056)
# Jucker's a and b for broadleaves and, where there are any, for conifers, as the itcSegment package has them.
_REGIONAL_DIAMETERS = {
    "nearctic_boreal": ((0.286, 0.865), (0.815, 0.771)),
    "nearctic_temperate_conifer": ((0.343, 0.844), (0.589, 0.817)),
    "nearctic_temperate_mixed": ((0.367, 0.887), (0.861, 0.755)),
    "palearctic_boreal": ((0.467, 0.839), (1.430, 0.649)),
    "palearctic_temperate_conifer": ((0.273, 0.927), (0.974, 0.748)),
    "palearctic_temperate_mixed": ((0.694, 0.730), (1.004, 0.730)),
    "australasia_temperate_mixed": ((0.769, 0.811), (0.603, 0.891)),
    "afrotropic_tropical": ((0.428, 0.821),),
    "indomalaya_tropical": ((0.486, 0.802),),
    "neotropic_tropical": ((0.591, 0.781),),
}
REGIONS = ("global", *_REGIONAL_DIAMETERS)


def diameter_equation(region: str, group: str) -> Equation:
    """Stem diameter in cm from a crown: the region's equation for the group, or else the global one."""
    by_group = dict(zip((BROADLEAF, CONIFER), _REGIONAL_DIAMETERS.get(region, ())))
    if group not in by_group:
        return GLOBAL_DIAMETER
    return _of_crown(f"Jucker's {region.replace('_', ' ')} diameter equation for {group}s", *by_group[group])
