"""What is reported for each hectare. Calibration, totals and reports loop over these declarations."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


def basal_area(dbh_cm: Any) -> Any:
    """The stem's cross-section in m²."""
    return math.pi * (dbh_cm / 200) ** 2


@dataclass(frozen=True)
class Quantity:
    # Its key in a model file.
    name: str
    label: str
    # Of a total; a count has none.
    unit: str
    # The stand layer's field for it, and the start of those that go with that.
    field: str
    prefix: str
    # The column of the trees that is summed, and what turns that into `unit`.
    tree_column: str = ""
    per_tree: Callable[[Any], Any] = lambda values: values
    # A tree's usual exponent of height and of crown diameter: where both are known, and for one alone.
    size_exponents: tuple[float, float] = (0.0, 0.0)
    # How firmly calibration holds the exponents to those.
    prior_precision: float = 1.0
    # What headings call it, where `label` is too short for that.
    long_label: str = ""

    @property
    def title(self) -> str:
        return self.long_label or self.label

    @property
    def grows_with_size(self) -> bool:
        return any(self.size_exponents)

    @property
    def rate_unit(self) -> str:
        """The unit of `field`, where `label` stands beside it."""
        return f"{self.unit}/ha" if self.unit else "per ha"

    @property
    def full_rate_unit(self) -> str:
        """The unit of `field`, where it stands alone."""
        return f"{self.unit or self.label.lower()}/ha"

    @property
    def interval_fields(self) -> tuple[str, str, str]:
        """The fields of the value, and of the low and the high end of its interval."""
        return self.field, f"{self.prefix}_lo", f"{self.prefix}_hi"

    @property
    def uncertainty_field(self) -> str:
        """Holds half the interval, as a percentage of the value."""
        return f"{self.prefix}_unc"

    @property
    def observed_field(self) -> str:
        """Holds what was measured in the field, beside an estimate."""
        return f"{self.prefix}_obs"

    @property
    def raw_field(self) -> str:
        """Holds the sum before a correction for missed trees."""
        return f"{self.prefix}_raw"


def _tonnes(kg: Any) -> Any:
    return kg / 1000


STEMS = Quantity("density", "Stems", "", "trees_ha", "trees", long_label="Stem density")
# 1.79 is Jucker's exponent for conifers.
BIOMASS = Quantity("biomass", "Biomass", "t", "agb_t_ha", "agb", "agb_kg", _tonnes, (1.79, 2.4), 3.0)
CARBON = Quantity("carbon", "Carbon", "t", "carb_t_ha", "carb", "carbon_kg", _tonnes)
CO2 = Quantity("co2", "CO₂", "t", "co2_t_ha", "co2", long_label="CO₂ equivalent")
# A stem's diameter goes with the power 0.809 of height times crown, by Jucker's global equation.
BASAL_AREA = Quantity(
    "basal_area", "Basal area", "m²", "basal_m2ha", "basal", "dbh_cm", basal_area, (1.62, 2.0), 3.0
)
VOLUME = Quantity(
    "volume",
    "Stem volume",
    "m³",
    "vol_m3_ha",
    "vol",
    "volume_m3",
    size_exponents=(1.9, 2.6),
    prior_precision=3.0,
)
ROOTS = Quantity("roots", "Root biomass", "t", "root_t_ha", "root")
TOTAL_CARBON = Quantity("total_carbon", "Carbon with roots", "t", "tcar_t_ha", "tcar")
TOTAL_CO2 = Quantity("total_co2", "CO₂ with roots", "t", "tco2_t_ha", "tco2")

# Every stand has these, each with its interval.
REPORTED = (STEMS, BASAL_AREA, VOLUME, BIOMASS, CARBON, CO2)
# A stand has these where a ratio of roots to shoots is given.
WITH_ROOTS = (ROOTS, TOTAL_CARBON, TOTAL_CO2)
# These are sums over trees, which a correction for missed trees multiplies.
SUMMED = (STEMS, BIOMASS, CARBON, BASAL_AREA, VOLUME)
# A model can be fitted to these.
CALIBRATED = (BIOMASS, STEMS, BASAL_AREA, VOLUME)
