"""The units that results are shown in. All work is metric, and US customary fields are added beside ours."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..runtime.errors import require_choice
from .fields import Field

UNIT_CHOICES = ("metric", "us")

FOOT = 0.3048
# Each metric unit's US counterpart, and the size of that in the metric one.
_US_UNITS = {
    "cm": ("in", 2.54),
    "m": ("ft", FOOT),
    "km": ("mi", 1.609344),
    "m²": ("ft²", FOOT**2),
    "m³": ("ft³", FOOT**3),
    "ha": ("acre", 0.40468564224),
    "kg": ("lb", 0.45359237),
    "t": ("short tons", 0.90718474),
}


def _with_interval(field: str, prefix: str, us_field: str, us_prefix: str, unit: str) -> dict[str, Any]:
    ends = {f"{prefix}_{end}": (f"{us_prefix}_{end}_ac", unit) for end in ("lo", "hi")}
    return {field: (us_field, unit), **ends}


# Each metric field's US twin, and its own unit.
_US_FIELDS: dict[str, tuple[str, str]] = {
    "height_m": ("height_ft", "m"),
    "crown_m2": ("crown_ft2", "m²"),
    "crown_d_m": ("crown_d_ft", "m"),
    "dbh_cm": ("dbh_in", "cm"),
    "agb_kg": ("agb_lb", "kg"),
    "carbon_kg": ("carbon_lb", "kg"),
    "volume_m3": ("volume_ft3", "m³"),
    "area_ha": ("area_ac", "ha"),
    "data_ha": ("data_ac", "ha"),
    "h_mean_m": ("h_mean_ft", "m"),
    "h_top_m": ("h_top_ft", "m"),
    "agb_t": ("agb_ton", "t"),
    "vol_m3": ("vol_ft3", "m³"),
    "dead_ha": ("dead_ac", "per ha"),
    "dead_t_ha": ("dead_tn_ac", "t/ha"),
    "dbh_from": ("from_in", "cm"),
    "dbh_to": ("to_in", "cm"),
    "trees_obs": ("tree_ob_ac", "per ha"),
    "agb_obs": ("agb_ob_ac", "t/ha"),
    "basal_obs": ("ba_ob_ac", "m²/ha"),
    "vol_obs": ("vol_ob_ac", "m³/ha"),
    **_with_interval("trees_ha", "trees", "trees_ac", "tree", "per ha"),
    **_with_interval("agb_t_ha", "agb", "agb_tn_ac", "agb", "t/ha"),
    **_with_interval("carb_t_ha", "carb", "carb_tn_ac", "carb", "t/ha"),
    **_with_interval("co2_t_ha", "co2", "co2_tn_ac", "co2", "t/ha"),
    **_with_interval("basal_m2ha", "basal", "ba_ft2_ac", "ba", "m²/ha"),
    **_with_interval("vol_m3_ha", "vol", "vol_ft3_ac", "vol", "m³/ha"),
    **_with_interval("root_t_ha", "root", "root_tn_ac", "root", "t/ha"),
    **_with_interval("tcar_t_ha", "tcar", "tcar_tn_ac", "tcar", "t/ha"),
    **_with_interval("tco2_t_ha", "tco2", "tco2_tn_ac", "tco2", "t/ha"),
}


@dataclass(frozen=True)
class Unit:
    """Call it on metric values to get them in this unit."""

    symbol: str
    per_metric: float = 1.0

    def __call__(self, values: Any) -> Any:
        return values * self.per_metric

    def __str__(self) -> str:
        return self.symbol


@dataclass(frozen=True)
class Units:
    system: str = "metric"

    def __post_init__(self) -> None:
        require_choice("UNITS", self.system, UNIT_CHOICES)

    @property
    def is_us(self) -> bool:
        return self.system == "us"

    @property
    def area_word(self) -> str:
        return "acre" if self.is_us else "hectare"

    def __getitem__(self, metric: str) -> Unit:
        """What stands for a metric unit such as `m`, `t/ha` or `per ha`."""
        if not self.is_us:
            return Unit(metric)
        above, joint, below = (*re.split("(/|per )", metric), "", "")[:3]
        (top, top_size), (bottom, bottom_size) = (_US_UNITS.get(unit, (unit, 1.0)) for unit in (above, below))
        return Unit("acres" if metric == "ha" else top + joint + bottom, bottom_size / top_size)

    def fields(self, computed: Iterable[Field], own: Iterable[Field] = ()) -> list[Field]:
        """Computed fields, and then their twins. Twins that an earlier run put among `own` are kept current."""
        computed, present = list(computed), {field.name for field in own}
        twinned = (field for field in computed if field.name in _US_FIELDS)
        wanted = (f for f in twinned if self.is_us or {f.name, _US_FIELDS[f.name][0]} <= present)
        return [*computed, *map(_twin, wanted)]


METRIC, US = Units(), Units("us")


def with_twins(columns: Mapping[str, Any], computed: Iterable[Field]) -> dict[str, Any]:
    """The columns, with values for the US twins among these fields."""
    names = {field.name for field in computed}
    wanted = ((name, twin, unit) for name, (twin, unit) in _US_FIELDS.items() if {name, twin} <= names)
    return {**columns, **{twin: US[unit](columns[name]) for name, twin, unit in wanted}}


def twin_of(name: str) -> str:
    """The name of a field's US twin, or its own where it has none."""
    return _US_FIELDS.get(name, (name,))[0]


def _twin(field: Field) -> Field:
    name, unit = _US_FIELDS[field.name]
    return Field(name, alias=f"{field.alias.removesuffix(f' ({unit})')} ({US[unit]})")
