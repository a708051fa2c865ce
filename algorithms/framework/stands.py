"""The parameters that the biomass and stand algorithms share, and what they come to in the core."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.allometry.equations import AUTO, EQUATION_CHOICES, REGIONS
from ...core.data.fields import DBH_UNITS
from ...core.data.quantities import BIOMASS, CARBON, STEMS
from ...core.geometry.units import HEIGHT_UNITS
from . import parameters as p
from .expressions import tree_expression

if TYPE_CHECKING:
    from ...core.allometry.allometry import Allometry
    from ...core.calibration.model import BiomassModel
    from ...core.io.parts import Extent
    from ...core.metrics.plots.inputs import CanopyData
    from ...core.stands.options import StandOptions
    from ...core.stands.summary import Summary
    from .call import Call

_TOTALS = {
    "TREE_COUNT": ("detected", "Number of trees"),
    "AREA_HA": ("data_ha", "Area with data (ha)"),
    "TREES_HA": (STEMS.field, "Stems per hectare"),
    "AGB_T_HA": (BIOMASS.field, "Biomass (t/ha)"),
    "CARBON_T_HA": (CARBON.field, "Carbon (t/ha)"),
}


def equation_parameters(parent: str) -> list[p.Definition]:
    """EQUATION and what goes with it. An expression may use the fields of the layer `parent`."""
    equation_help = (
        "auto follows each tree: Jenkins's equation for its species or group where it has a diameter, and "
        "otherwise Jucker's crown equation for its group. A tree of unknown group is taken as a conifer. "
        "A list of tropical species gets Chave's equation."
    )
    expression_help = "Kilograms from the trees' fields and dbh_cm, such as 0.1 * dbh_cm ^ 2.4."
    region_help = (
        "For stem diameters that are estimated from the crown, and for the heights of tropical stems."
    )
    density_help = (
        "For chave_tropical, where a tree has no field wood_density. Left empty, it goes by the species."
    )
    return [
        p.choice("EQUATION", "Biomass equation", EQUATION_CHOICES, AUTO, equation_help),
        p.advanced(p.expression("EXPRESSION", "Custom equation (kg)", parent, expression_help)),
        p.advanced(p.choice("REGION", "Region of the diameter equation", REGIONS, "global", region_help)),
        p.advanced(p.number("WOOD_DENSITY", "Wood density (g/cm³)", None, density_help, low=0.08, high=1.5)),
        carbon_fraction(),
    ]


def carbon_fraction() -> p.Definition:
    help = "Left empty, it is 0.47, or the species table's."
    return p.advanced(p.number("CARBON_FRACTION", "Carbon fraction of biomass", None, help, low=0.1, high=1))


def read_allometry(call: Call) -> Allometry:
    from ...core.allometry.allometry import Allometry
    from ...core.allometry.species_table import read_species_table
    from ...core.io.field.columns import TreeColumns

    roles = ("dbh", "height", "species", "group", "crown_class")
    columns = TreeColumns(
        names={role: call.value(f"{role.upper()}_FIELD") for role in roles},
        cm_per_unit=DBH_UNITS.get(call.value("DBH_UNIT")),
        metres_per_unit=HEIGHT_UNITS.get(call.value("HEIGHT_UNIT")),
        census=round(call.value("CENSUS")) if call.given("CENSUS") else None,
    )
    table = call.optional_layer("SPECIES_TABLE")
    return Allometry(
        call.value("EQUATION"),
        tree_expression(call.value("EXPRESSION")) if call.given("EXPRESSION") else None,
        read_species_table(table, call.job) if table else None,
        call.value("REGION"),
        call.value("WOOD_DENSITY"),
        call.value("CARBON_FRACTION"),
        columns,
    )


def area_parameters(help: str) -> list[p.Definition]:
    return [
        p.layer("STANDS", "Stands", "table", help, optional=True),
        p.number("GRID_SIZE", "Or a grid of this size (m)", None, "Squares to map.", low=1, high=1e5),
        p.advanced(p.plot_radius("For stands that are plots given as points, with no size of their own.")),
        p.columns(),
    ]


def read_stand_options(call: Call, extent: Extent | None = None) -> StandOptions:
    from ...core.stands.options import StandOptions

    layer = call.optional_plots("STANDS")
    call.check_columns()
    return StandOptions(layer, call.value("GRID_SIZE"), call.value("PLOT_RADIUS"), extent)


def canopy_parameters(help: str) -> list[p.Definition]:
    points, folder, z_unit = p.survey(optional=True)
    return [p.raster("CHM", "Canopy height model", help, optional=True), points, p.advanced(folder), z_unit]


def read_canopy(call: Call) -> CanopyData:
    from ...core.metrics.plots.inputs import CanopyData

    photo = call.optional_raster("PHOTO", "photo")
    return CanopyData(call.optional_raster("CHM", "chm"), call.optional_survey(), photo=photo)


def read_biomass_model(call: Call) -> BiomassModel | None:
    from ...core.calibration.model import load_biomass_model

    return load_biomass_model(path) if (path := call.file("MODEL")) else None


def total_outputs() -> list[Any]:
    return [p.number_output(name, label) for name, (_, label) in _TOTALS.items()]


def totals(summary: Summary) -> dict[str, Any]:
    """The values of `total_outputs`, None where unknown."""
    values = {name: summary.totals[key] for name, (key, _) in _TOTALS.items()}
    values["TREE_COUNT"] = int(values["TREE_COUNT"])
    return {name: value if value >= 0 else None for name, value in values.items()}
