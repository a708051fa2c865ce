"""The fields that estimating biomass adds to trees."""

from ..fields import Field

HEIGHT = Field("height_m", alias="Height (m)")
VOLUME = Field("volume_m3", alias="Stem volume (m³)")
DBH_SOURCE = Field("dbh_src", "text", "Source of the diameter")
EQUATION_USED = Field("agb_eq", "text", "Biomass equation")
BIOMASS_FIELDS = (
    Field("dbh_cm", alias="Stem diameter (cm)"),
    Field("agb_kg", alias="Above-ground biomass (kg)"),
    Field("carbon_kg", alias="Carbon (kg)"),
    DBH_SOURCE,
    EQUATION_USED,
)

# Values of `dbh_src`. The first keeps a second run from mistaking our estimate for a measurement.
FROM_CROWN, GIVEN = "crown", "given"
# Values of `agb_eq` beside the names of equations.
BY_MODEL, BY_SPECIES_TABLE = "model", "species_table"

DBH_UNITS = {"centimetre": 1.0, "millimetre": 0.1, "inch": 2.54}
