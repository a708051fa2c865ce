"""The fields that summing up adds to stands."""

from __future__ import annotations

from ..data.fields import Field
from ..data.quantities import BIOMASS, CARBON, CO2, OPTIONAL, STEMS, SUMMED, Quantity


def _per_hectare(quantity: Quantity) -> Field:
    return Field(quantity.field, alias=f"{quantity.label} ({quantity.rate_unit})")


def _with_interval(quantity: Quantity) -> tuple[Field, ...]:
    _, low, high = quantity.interval_fields
    return (
        _per_hectare(quantity),
        Field(low, alias=f"{quantity.label}, low end of the 90% interval"),
        Field(high, alias=f"{quantity.label}, high end of the 90% interval"),
    )


STAND_FIELDS = (
    Field("area_ha", alias="Area (ha)"),
    Field("detected", "integer", "Trees detected"),
    *_with_interval(STEMS),
    Field("cover_pct", alias="Crown cover (%)"),
    Field("h_mean_m", alias="Mean height (m)"),
    Field("h_top_m", alias="Top height (m)"),
    *_with_interval(BIOMASS),
    *_with_interval(CARBON),
    *_with_interval(CO2),
    Field("agb_t", alias="Biomass on the area with data (t)"),
    Field("nodata_pct", alias="Area without data (%)"),
    Field("extrap_pct", alias="Area outside the training range (%)"),
    Field("flags", "text", "Cautions"),
)
DEAD_STEMS = Field("dead_ha", alias="Standing dead stems (per ha)")
DEAD_BIOMASS = Field("dead_t_ha", alias="Standing dead biomass (t/ha)")
# These appear only where the trees, or the settings, give them a meaning.
FURTHER_FIELDS = (
    *map(_per_hectare, OPTIONAL),
    DEAD_STEMS,
    DEAD_BIOMASS,
    Field("conif_pct", alias="Conifers (%)"),
    Field("main_sp", "text", "Main species"),
    *(Field(q.raw_field, alias=f"{q.label} before correction ({q.rate_unit})") for q in SUMMED),
)
