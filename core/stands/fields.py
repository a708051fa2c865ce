"""The fields that summing up adds to stands."""

from ..data.fields import Field


def _bounded(name: str, stem: str, label: str, unit: str) -> tuple[Field, ...]:
    return (
        Field(name, alias=f"{label} ({unit})"),
        Field(f"{stem}_lo", alias=f"{label}, low end of the 90% interval"),
        Field(f"{stem}_hi", alias=f"{label}, high end of the 90% interval"),
    )


STAND_FIELDS = (
    Field("area_ha", alias="Area (ha)"),
    Field("detected", "integer", "Trees detected"),
    *_bounded("trees_ha", "trees", "Stems", "per ha"),
    Field("cover_pct", alias="Crown cover (%)"),
    Field("h_mean_m", alias="Mean height (m)"),
    Field("h_top_m", alias="Top height (m)"),
    *_bounded("agb_t_ha", "agb", "Biomass", "t/ha"),
    *_bounded("carb_t_ha", "carb", "Carbon", "t/ha"),
    *_bounded("co2_t_ha", "co2", "CO₂", "t/ha"),
    Field("agb_t", alias="Biomass on the area with data (t)"),
    Field("nodata_pct", alias="Area without data (%)"),
    Field("extrap_pct", alias="Area outside the training range (%)"),
    Field("flags", "text", "Cautions"),
)
GRID_CELL = Field("cell_id", "integer", "Grid cell")
# These appear only where the trees, or the settings, give them a meaning.
FURTHER_FIELDS = (
    Field("basal_m2ha", alias="Basal area (m²/ha)"),
    Field("vol_m3_ha", alias="Stem volume (m³/ha)"),
    Field("conif_pct", alias="Conifers (%)"),
    Field("main_sp", "text", "Main species"),
    Field("trees_raw", alias="Stems before correction (per ha)"),
    Field("agb_raw", alias="Biomass before correction (t/ha)"),
    Field("carb_raw", alias="Carbon before correction (t/ha)"),
    Field("basal_raw", alias="Basal area before correction (m²/ha)"),
    Field("vol_raw", alias="Volume before correction (m³/ha)"),
)

NO_DATA, PARTLY_NO_DATA = "no data", "partly without data"
NO_BIOMASS = "no biomass"
OUTSIDE_RANGE, SMALL = "outside training range", "smaller than the plots"
