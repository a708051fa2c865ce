"""The parameters that the biomass and stand algorithms share, and what they come to in the core."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...core.allometry.equations import AUTO, EQUATION_CHOICES, REGIONS
from ...core.data.fields import DBH_UNITS, GRID_CELL
from ...core.data.quantities import BASAL_AREA, BIOMASS, CALIBRATED, CARBON, STEMS, VOLUME
from ...core.data.units import UNIT_CHOICES, US, Units
from ...core.geometry.units import HEIGHT_UNITS
from ...core.stands.fields import CLASS_FIELDS, FURTHER_FIELDS, STAND_FIELDS, STRATUM_NAME, TOTAL_FIELDS
from . import parameters as p
from .expressions import tree_expression

if TYPE_CHECKING:
    from ...core.allometry.allometry import Allometry
    from ...core.calibration.field_plots import FieldData
    from ...core.calibration.model import BiomassModel
    from ...core.io.features import Layer
    from ...core.io.parts import Extent
    from ...core.metrics.plots.inputs import CanopyData
    from ...core.stands.options import StandOptions
    from ...core.stands.summary import Summary
    from ...core.stands.totals import Accounting
    from .call import Call

_TOTALS = {
    "TREE_COUNT": ("detected", "Number of trees"),
    "AREA_HA": ("data_ha", "Area with data (ha)"),
    "TREES_HA": (STEMS.field, "Stems per hectare"),
    "AGB_T_HA": (BIOMASS.field, "Biomass (t/ha)"),
    "CARBON_T_HA": (CARBON.field, "Carbon (t/ha)"),
    "BASAL_M2HA": (BASAL_AREA.field, "Basal area (m²/ha)"),
    "VOL_M3_HA": (VOLUME.field, "Stem volume (m³/ha)"),
    "COVER_PCT": ("cover_pct", "Canopy cover (%)"),
    **{
        name.upper(): (name, f"{quantity.label}, {end} end of the 90% interval")
        for quantity in CALIBRATED
        for name, end in zip(quantity.interval_fields[1:], ("low", "high"))
    },
}
_TOTAL_FIELDS = {
    BIOMASS: "BIOMASS_FIELD",
    STEMS: "DENSITY_FIELD",
    BASAL_AREA: "BASAL_FIELD",
    VOLUME: "VOLUME_FIELD",
}
# With the US twins, so that those have aliases too.
STAND_LAYER_FIELDS = US.fields([GRID_CELL, *STAND_FIELDS, *FURTHER_FIELDS])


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
    volume_help = "Cubic metres from the trees' fields and dbh_cm. It comes before a column of volumes."
    form_help = (
        "For stems with no volume of their own: their volume over basal area times height. Left empty, it "
        "is 0.5."
    )
    return [
        p.choice("EQUATION", "Biomass equation", EQUATION_CHOICES, AUTO, equation_help),
        p.advanced(p.expression("EXPRESSION", "Custom equation (kg)", parent, expression_help)),
        p.advanced(p.choice("REGION", "Region of the diameter equation", REGIONS, "global", region_help)),
        p.advanced(p.number("WOOD_DENSITY", "Wood density (g/cm³)", None, density_help, low=0.08, high=1.5)),
        p.advanced(p.expression("VOLUME_EXPRESSION", "Volume equation (m³)", parent, volume_help)),
        p.advanced(p.number("FORM_FACTOR", "Form factor", None, form_help, low=0.1, high=1)),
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
    biomass, volume = (
        tree_expression(call.value(name), name) if call.given(name) else None
        for name in ("EXPRESSION", "VOLUME_EXPRESSION")
    )
    return Allometry(
        call.value("EQUATION"),
        biomass,
        read_species_table(table, call.job) if table else None,
        call.value("REGION"),
        call.value("WOOD_DENSITY"),
        call.value("CARBON_FRACTION"),
        columns,
        volume,
        call.value("FORM_FACTOR"),
    )


def units() -> p.Definition:
    help = (
        "us adds fields in inches, feet, acres, pounds and short tons beside the metric ones. A report "
        "uses those."
    )
    return p.advanced(p.added_later(p.choice("UNITS", "Units", UNIT_CHOICES, "metric", help)))


def read_units(call: Call) -> Units:
    return Units(call.value("UNITS") or "metric")


def field_data_parameters() -> list[p.Definition]:
    """PLOTS, and either their stems or their totals."""
    trees_help = "With diameters. It gives stems, basal area, volume, biomass and diameter classes at once."
    own_help = "A total of each plot. It comes before what TREES gives."
    limit_help = "Thinner stems of TREES are left out. With totals alone, it puts their limit on record."
    table_help = "For TREES: a row for each species, with its volume equation and wood density."
    return [
        p.layer("PLOTS", "Field plots", "table", "Polygons, or points with a radius."),
        p.layer("TREES", "Stems of the plots", "table", trees_help, optional=True),
        p.field("BIOMASS_FIELD", "Or biomass (t/ha)", "PLOTS", own_help),
        p.field("DENSITY_FIELD", "Or density (stems/ha)", "PLOTS", own_help),
        p.field("BASAL_FIELD", "Or basal area (m²/ha)", "PLOTS", own_help),
        p.field("VOLUME_FIELD", "Or volume (m³/ha)", "PLOTS", own_help),
        p.advanced(
            p.field("COUNT_FIELD", "Or stems in each plot", "PLOTS", "TREES is then a sample of them.")
        ),
        p.advanced(p.number("MIN_DBH", "Thinnest stem to count (cm)", None, limit_help, high=1000)),
        *(p.advanced(p.added_later(each)) for each in equation_parameters("TREES")),
        p.advanced(p.layer("SPECIES_TABLE", "Species table", "table", table_help, optional=True)),
    ]


def read_field_data(call: Call, crowns: Layer) -> FieldData:
    from ...core.calibration.field_plots import FieldData
    from ...core.io.layer_parts import layer_within

    plots, stems = call.plots("PLOTS"), call.optional_trees("TREES")
    call.check_columns()
    return FieldData(
        layer_within(plots, call.extent(), crowns, call.job),
        {quantity: call.value(name) for quantity, name in _TOTAL_FIELDS.items()},
        call.value("COUNT_FIELD"),
        stems=stems,
        allometry=read_allometry(call),
        min_dbh=call.value("MIN_DBH"),
        plot_radius=call.value("PLOT_RADIUS"),
        group_field=call.value("GROUP_FIELD"),
    )


def accounting_parameters() -> list[p.Definition]:
    sampled_help = (
        "Tick it only if the model's plots were laid out at random or on a grid over these stands. The "
        "total then gets a design-based interval, which is usually far narrower."
    )
    root_help = (
        "Adds roots, and carbon with them, as this share of the biomass. Left empty, they are left out."
    )
    date_help = "For the report. Left empty, it is read from the points or the photo where they hold it."
    return [
        p.field("STRATUM_FIELD", "Stratum, for subtotals", "STANDS"),
        p.added_later(
            p.switch("SAMPLED", "The model's plots are a sample of these stands", False, sampled_help)
        ),
        p.advanced(p.number("ROOT_RATIO", "Ratio of roots to shoots", None, root_help, high=5)),
        carbon_fraction(),
        units(),
        p.advanced(p.text("SURVEY_DATE", "Date of the survey", date_help)),
    ]


def read_accounting(call: Call) -> Accounting:
    from ...core.stands.totals import Accounting

    given = map(call.value, ("CARBON_FRACTION", "ROOT_RATIO", "STRATUM_FIELD", "SAMPLED"))
    return replace(Accounting(*given), units=read_units(call))


def table_outputs() -> list[p.Definition]:
    return [
        p.layer_output("CLASSES", "Diameter classes", "table", optional=True),
        p.layer_output("TOTALS", "Totals by stratum", "table", optional=True),
    ]


def table_paths(call: Call) -> tuple[Path | None, Path | None]:
    """Where CLASSES and TOTALS go."""
    classes = call.optional_output("CLASSES", "", US.fields(CLASS_FIELDS))
    return classes, call.optional_output("TOTALS", "", US.fields([STRATUM_NAME, *TOTAL_FIELDS]))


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
