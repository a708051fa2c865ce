"""The columns of layers, and those that every tree has."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..runtime.job import Job


class Field(NamedTuple):
    """`kind` is `real`, `integer`, `boolean`, `text`, `date`, `time`, `datetime` or `binary`."""

    name: str
    kind: str = "real"
    alias: str = ""


HEIGHT = Field("height_m", alias="Height (m)")
TREE_FIELDS = (
    Field("tree_id", "integer", "Tree"),
    Field("x", alias="Top x"),
    Field("y", alias="Top y"),
    HEIGHT,
    Field("crown_m2", alias="Crown area (m²)"),
    Field("crown_d_m", alias="Crown diameter (m)"),
    Field("score", alias="Detection score"),
    Field("edge", "integer", "Cut by the data's border"),
)

# Optional, and 1 where absent: what one row counts for in a stand's sums.
STEMS_FIELD = Field("stems", alias="Trees that this one stands for")
# Numbers the squares of a grid that serve as stands.
GRID_CELL = Field("cell_id", "integer", "Grid cell")

# What reading a field list adds, where the list has anything to say of it.
IS_LIVE = Field("is_live", "integer", "Alive")
FORK = Field("fork_no", "integer", "Stem of its tree")
ROW_STEMS = Field("row_stems", alias="Stems that the row stands for")
ROW_PER_HA = Field("row_per_ha", alias="Stems per hectare that the row stands for")
OFFSET_EAST = Field("dx_m", alias="East of the plot's centre (m)")
OFFSET_NORTH = Field("dy_m", alias="North of the plot's centre (m)")
HEIGHT_SOURCE = Field("h_src", "text", "Source of the height")
STEM_LIST_FIELDS = (IS_LIVE, FORK, ROW_STEMS, ROW_PER_HA, OFFSET_EAST, OFFSET_NORTH, HEIGHT_SOURCE)

# What estimating biomass adds.
DBH = Field("dbh_cm", alias="Stem diameter (cm)")
VOLUME_FIELD = Field("volume_m3", alias="Stem volume (m³)")
DBH_SOURCE = Field("dbh_src", "text", "Source of the diameter")
EQUATION_USED = Field("agb_eq", "text", "Biomass equation")
VOLUME_SOURCE = Field("vol_eq", "text", "Source of the volume")
BIOMASS_FIELDS = (
    DBH,
    Field("agb_kg", alias="Above-ground biomass (kg)"),
    Field("carbon_kg", alias="Carbon (kg)"),
    DBH_SOURCE,
    EQUATION_USED,
    VOLUME_FIELD,
    VOLUME_SOURCE,
)

# Values of `dbh_src`. The first keeps a second run from mistaking our estimate for a measurement.
FROM_CROWN, GIVEN = "crown", "given"
# With GIVEN, the values of `h_src`.
FROM_CURVE = "curve"
# With GIVEN, the values of `agb_eq` and `vol_eq` beside the names of equations.
BY_MODEL, BY_SPECIES_TABLE, BY_FORM_FACTOR = "model", "species_table", "form_factor"

DBH_UNITS = {"centimetre": 1.0, "millimetre": 0.1, "inch": 2.54, "metre": 100.0}


def with_computed(own: Iterable[Field], computed: Sequence[Field], job: Job) -> list[Field]:
    """An input's fields followed by computed ones, which replace any of the same name."""
    names = {field.name.lower() for field in computed}
    own = list(own)
    if replaced := [field.name for field in own if field.name.lower() in names]:
        job.info(f"Computed values replace the input's own fields of the same name: {', '.join(replaced)}.")
    return [field for field in own if field.name.lower() not in names] + list(computed)
