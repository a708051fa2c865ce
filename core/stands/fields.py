"""The fields that summing up adds to stands, and those of its other tables."""

from __future__ import annotations

from ..data.fields import Field
from ..data.quantities import (
    BASAL_AREA,
    BIOMASS,
    CALIBRATED,
    CARBON,
    CO2,
    REPORTED,
    STEMS,
    SUMMED,
    VOLUME,
    WITH_ROOTS,
    Quantity,
)


def _per_hectare(quantity: Quantity) -> Field:
    return Field(quantity.field, alias=f"{quantity.label} ({quantity.rate_unit})")


def _with_interval(*quantities: Quantity) -> tuple[Field, ...]:
    ends = (("lo", "low"), ("hi", "high"))
    return tuple(
        field
        for q in quantities
        for field in (
            _per_hectare(q),
            *(
                Field(f"{q.prefix}_{end}", alias=f"{q.label}, {word} end of the 90% interval")
                for end, word in ends
            ),
        )
    )


_AREA, _DETECTED = Field("area_ha", alias="Area (ha)"), Field("detected", "integer", "Trees detected")
_COVER = Field("cover_pct", alias="Canopy cover (%)")
_UNCERTAINTIES = tuple(
    Field(q.uncertainty_field, alias=f"{q.label}, half the 90% interval (%)") for q in CALIBRATED
)
_IN_ALL = (
    Field("agb_t", alias="Biomass on the area with data (t)"),
    Field("vol_m3", alias="Stem volume on the area with data (m³)"),
)
STAND_FIELDS = (
    _AREA,
    _DETECTED,
    *_with_interval(STEMS),
    _COVER,
    Field("h_mean_m", alias="Mean height (m)"),
    Field("h_top_m", alias="Top height (m)"),
    *_with_interval(BIOMASS, CARBON, CO2, BASAL_AREA, VOLUME),
    *_UNCERTAINTIES,
    *_IN_ALL,
    Field("nodata_pct", alias="Area without data (%)"),
    Field("extrap_pct", alias="Area outside the training range (%)"),
    Field("flags", "text", "Cautions"),
)
DEAD_STEMS = Field("dead_ha", alias="Standing dead stems (per ha)")
DEAD_BIOMASS = Field("dead_t_ha", alias="Standing dead biomass (t/ha)")
# These appear only where the trees, or the settings, give them a meaning.
FURTHER_FIELDS = (
    *_with_interval(*WITH_ROOTS),
    DEAD_STEMS,
    DEAD_BIOMASS,
    Field("conif_pct", alias="Conifers (%)"),
    Field("main_sp", "text", "Main species"),
    *(Field(q.raw_field, alias=f"{q.label} before correction ({q.rate_unit})") for q in SUMMED),
)

# Names a row that has no fields of its own.
STAND_NAME = Field("stand", "text", "Stand")
CLASS_FIELDS = (
    Field("dbh_from", alias="Diameter from (cm)"),
    Field("dbh_to", alias="Diameter under (cm)"),
    *map(_per_hectare, (STEMS, BASAL_AREA)),
)
STRATUM_NAME = Field("stratum", "text", "Stratum")
TOTAL_FIELDS = (
    _AREA,
    Field("data_ha", alias="Area with data (ha)"),
    _DETECTED,
    _COVER,
    *_with_interval(*REPORTED, *WITH_ROOTS),
    *_UNCERTAINTIES,
    *_IN_ALL,
)


def checked_fields(quantity: Quantity) -> tuple[Field, ...]:
    """Those of a plot on which a model is checked."""
    return (
        Field(quantity.observed_field, alias=f"{quantity.label} in the field ({quantity.rate_unit})"),
        *_with_interval(quantity),
        Field(
            f"{quantity.prefix}_held", "integer", f"{quantity.label}: the interval holds the field's value"
        ),
    )
