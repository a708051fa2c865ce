"""Builders of parameter definitions. Each translates its texts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBand,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterEnum,
    QgsProcessingParameterExpression,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)
from qgis.core import QgsProcessingParameterDefinition as Definition

from ...core.canopy.options import MAX_PIT_PASSES, PitRule
from ...core.clouds.options import GROUND_SOURCES
from ...core.geometry.units import HEIGHT_UNITS
from ...core.imagery.index_names import INDICES
from ...core.io.bands import COLOURS
from ...core.runtime import limits
from ...core.runtime.job import DEFAULT_SEED, DEFAULT_TILE_SIZE
from ...core.runtime.parameters import Parameter
from .point_parameters import of_points
from .qt import is_null, tr

_SOURCE_TYPES = {
    "point": QgsProcessing.SourceType.TypeVectorPoint,
    "polygon": QgsProcessing.SourceType.TypeVectorPolygon,
    "any": QgsProcessing.SourceType.TypeVectorAnyGeometry,
    "table": QgsProcessing.SourceType.TypeVector,
}
MODEL_FILES = "Crownwise models (*.json)"
_POINT_FILES = "Point clouds (*.laz *.las *.vpc *.LAZ *.LAS)"


def advanced(definition: Definition) -> Definition:
    """Moves a parameter to the dialog's advanced section."""
    definition.setFlags(definition.flags() | Definition.Flag.FlagAdvanced)
    return definition


def added_later(definition: Definition) -> Definition:
    """The modeler calls a saved model invalid if it lacks a parameter that is not optional, default or no."""
    definition.setFlags(definition.flags() | Definition.Flag.FlagOptional)
    return definition


def described(definition: Definition, help: str = "", optional: bool = False) -> Definition:
    definition.setDescription(tr(definition.description()))
    definition.setHelp(tr(help))
    if optional:
        definition.setFlags(definition.flags() | Definition.Flag.FlagOptional)
    return definition


def number(
    name: str, label: str, default: float | None, help: str = "", *, low: float = 0, high: float = 1e9
) -> Definition:
    """A whole number if `default` is an int. With no default it is optional."""
    kinds = QgsProcessingParameterNumber.Type
    kind = kinds.Integer if isinstance(default, int) else kinds.Double
    definition = QgsProcessingParameterNumber(name, label, kind, default, default is None, low, high)
    if kind == kinds.Double:
        definition.setMetadata({"widget_wrapper": {"decimals": 3}})
    return described(definition, help)


def switch(name: str, label: str, default: bool, help: str) -> Definition:
    return described(QgsProcessingParameterBoolean(name, label, default), help)


def choice(name: str, label: str, options: Iterable[str], default: str | None, help: str = "") -> Definition:
    definition = QgsProcessingParameterEnum(name, label, list(options), False, default, default is None, True)
    return described(definition, help)


def text(name: str, label: str, help: str, default: str | None = None) -> Definition:
    return described(QgsProcessingParameterString(name, label, default), help, optional=not default)


def expression(name: str, label: str, parent: str, help: str) -> Definition:
    return described(QgsProcessingParameterExpression(name, label, None, parent), help, optional=True)


def raster(name: str, label: str, help: str = "", *, optional: bool = False) -> Definition:
    return described(QgsProcessingParameterRasterLayer(name, label), help, optional)


def layer(name: str, label: str, geometry: str, help: str = "", *, optional: bool = False) -> Definition:
    """`geometry` is `point`, `polygon`, `any`, or `table` to allow layers with none as well."""
    source = QgsProcessingParameterFeatureSource(name, label, [_SOURCE_TYPES[geometry]])
    return described(source, help, optional)


def field(name: str, label: str, parent: str, help: str = "", *, required: bool = False) -> Definition:
    """Any type of field is offered, since spreadsheets store numbers as text."""
    return described(QgsProcessingParameterField(name, label, None, parent), help, optional=not required)


def model(name: str, label: str, help: str = "", *, optional: bool = False) -> Definition:
    return described(QgsProcessingParameterFile(name, label, fileFilter=MODEL_FILES), help, optional)


def point_file(name: str, label: str, help: str, *, optional: bool = False) -> Definition:
    """A LAS, LAZ or VPC file, or a wildcard for many. The dialog offers a layer beside it."""
    return of_points(
        described(QgsProcessingParameterFile(name, label, fileFilter=_POINT_FILES), help, optional)
    )


def _destination(
    definition: Definition, help: str, optional: bool = False, by_default: bool = False
) -> Definition:
    """An `optional` output is skipped in a fresh dialog, unless it is made `by_default`."""
    definition.setCreateByDefault(by_default or not optional)
    return described(definition, help, optional)


def layer_output(name: str, label: str, geometry: str, **flags: bool) -> Definition:
    return _destination(QgsProcessingParameterFeatureSink(name, label, _SOURCE_TYPES[geometry]), "", **flags)


def raster_output(name: str, label: str, help: str = "", **flags: bool) -> Definition:
    return _destination(QgsProcessingParameterRasterDestination(name, label), help, **flags)


def file_output(name: str, label: str, pattern: str, **flags: bool) -> Definition:
    return _destination(QgsProcessingParameterFileDestination(name, label, pattern), "", **flags)


def points_output(name: str, label: str, help: str = "", **flags: bool) -> Definition:
    """A folder of LAZ files, which is given back as one layer too."""
    return of_points(_destination(QgsProcessingParameterFolderDestination(name, label), help, **flags))


def model_output(label: str) -> Definition:
    return file_output("OUTPUT", label, MODEL_FILES)


def report_output(label: str = "Report") -> Definition:
    return file_output("REPORT", label, "HTML files (*.html)", optional=True, by_default=True)


def number_output(name: str, label: str) -> QgsProcessingOutputNumber:
    return QgsProcessingOutputNumber(name, tr(label))


def declared(parameter: Parameter) -> Definition:
    """The definition of a parameter that the core declares."""
    name, help = parameter.name.upper(), tr(parameter.help)
    only = {"chm": tr("heights only"), "photo": tr("photos only")}
    notes = ", ".join(filter(None, [parameter.unit, *(only[kind] for kind in parameter.kinds)]))
    label = f"{tr(parameter.label)} ({notes})" if notes else tr(parameter.label)
    default = parameter.default
    if isinstance(default, Mapping):
        kinds = {"chm": tr("for heights"), "photo": tr("for photos")}
        defaults = (
            f"{tr('automatic') if value is None else value} {kinds[kind]}" for kind, value in default.items()
        )
        help, default = f"{help} {tr('Left empty')}: {', '.join(defaults)}.", None
    if parameter.choices:
        definition = choice(name, label, parameter.choices, default, help)
    elif parameter.type is bool:
        definition = switch(name, label, bool(default), help)
    elif parameter.type is str:
        definition = text(name, label, help, default or None)
    else:
        definition = number(name, label, default, help, low=parameter.limits[0], high=parameter.limits[1])
    return advanced(definition) if parameter.advanced else definition


def seed() -> Definition:
    help = "The same seed gives the same result."
    return advanced(number("SEED", "Random seed", DEFAULT_SEED, help, high=2**31 - 1))


def tiling() -> list[Definition]:
    # The job checks these limits, with a message that says more than QGIS's own.
    size_help = f"From {limits.MIN_TILE_SIZE} to {limits.MAX_TILE_SIZE}. Smaller tiles need less memory."
    cluster_help = "An address such as tcp://host:8786. Empty runs on this machine."
    return [
        advanced(number("TILE_SIZE", "Tile size (cells)", DEFAULT_TILE_SIZE, size_help, low=1)),
        advanced(number("THREADS", "Threads", 0, "0 uses every core.")),
        advanced(text("SCHEDULER", "Dask scheduler", cluster_help)),
    ]


def z_unit() -> Definition:
    help = "Overrides the unit that the input declares. Results are always in metres."
    return advanced(choice("Z_UNIT", "Unit of the input's heights", ("auto", *HEIGHT_UNITS), "auto", help))


def crs() -> Definition:
    help = (
        "Replaces a CRS that is missing or wrong. It says what the coordinates mean, and reprojects nothing."
    )
    return advanced(described(QgsProcessingParameterCrs("CRS", "CRS of the input"), help, optional=True))


def extent_and_crs(
    help: str = "Only this part is processed. Left empty, all of the input is.",
) -> list[Definition]:
    return [advanced(described(QgsProcessingParameterExtent("EXTENT", "Extent"), help, optional=True)), crs()]


def mask() -> Definition:
    return advanced(raster("MASK", "Tree mask", "Trees stand only where this raster is 1.", optional=True))


def exclude() -> Definition:
    help = (
        "Such as buildings or water. No tree has its top in them, and they do not count as area. A tree beside "
        "one keeps its whole crown."
    )
    return layer("EXCLUDE", "Areas to leave out", "polygon", help, optional=True)


def max_height() -> Definition:
    help = "Whatever is higher, such as a mast, a pylon or a tower, is no tree. The log says how many there were."
    return advanced(number("MAX_HEIGHT", "Tallest tree (m)", None, help, low=0.1, high=200))


def band(colour: str) -> Definition:
    help = "Needed only where the log shows the wrong order. Colour-infrared is NIR 1, red 2, green 3."
    label = "Near-infrared band" if colour == "nir" else f"{colour.capitalize()} band"
    definition = QgsProcessingParameterBand(f"{colour.upper()}_BAND", label, None, "INPUT")
    return advanced(described(definition, help, optional=True))


def crown_size() -> Definition:
    help = "Left empty, it is found from the data. Give it if crowns come out split or merged. A model needs none."
    return number("CROWN_SIZE", "Typical crown width (m)", None, help, low=0.2, high=60)


def pixel_size() -> Definition:
    label = "Pixel size without georeferencing (m)"
    help = "Only for a picture that is not georeferenced: the ground size of one pixel."
    return advanced(number("CELL_SIZE", label, None, help, low=0.001, high=100))


def input_kind() -> Definition:
    help = "Set it where a single band is mistaken for heights, or for a photo."
    return advanced(choice("INPUT_KIND", "The input is", ("auto", "chm", "photo"), "auto", help))


def vegetation_index(label: str) -> Definition:
    help = "auto takes ndvi where there is a near-infrared band, and otherwise excess_green."
    return choice("INDEX", label, ("auto", *INDICES), "auto", help)


def photo_reading() -> list[Definition]:
    return [*map(band, COLOURS), pixel_size()]


def raster_reading() -> list[Definition]:
    """All the ways of saying how to read an INPUT that may be a photo or a canopy height model."""
    return [input_kind(), *map(band, COLOURS), z_unit(), pixel_size()]


def plot_reading() -> list[Definition]:
    """What goes with PLOTS in training."""
    help = "Plots that share a value, such as a cluster, are held out together when the error is measured."
    return [plot_radius(), field("GROUP_FIELD", "Group of neighbouring plots", "PLOTS", help), columns()]


def columns() -> Definition:
    help = (
        "Where the log shows that a column of stems or plots was misread, the heading that it should have had: "
        "D=dbh_mm; Etat=status; slope=ignore."
    )
    return advanced(text("COLUMNS", "Meaning of columns", help))


def plot_radius(help: str = "For plots given as points, with no size of their own.") -> Definition:
    return number("PLOT_RADIUS", "Plot radius (m)", None, help, low=0.1, high=1000)


def survey(*, optional: bool = False) -> list[Definition]:
    """POINTS, FOLDER and Z_UNIT. QGIS takes the first two as optional, since either will do."""
    points_help = "A LAS, LAZ or VPC file, or a wildcard such as tiles/*.laz. Many files act as one survey."
    if not optional:
        points_help += " Give this, a layer or a folder."
    kind = QgsProcessingParameterFile.Behavior.Folder
    folder = QgsProcessingParameterFile("FOLDER", "Or a folder of point clouds", kind)
    return [
        point_file("POINTS", "Point cloud (LAS/LAZ)", points_help, optional=True),
        described(folder, "Takes every LAS and LAZ file in this folder as one survey.", optional=True),
        z_unit(),
    ]


def ground_and_noise() -> list[Definition]:
    ground_help = (
        "auto uses each file's ground class, classifies files that have none, and recognises heights. "
        "classify ignores the files' ground class. heights takes the points as heights above ground."
    )
    noise_help = "Points with fewer than 10 others within 5 m are noise, unless they top a tree."
    return [
        advanced(choice("GROUND", "Ground", GROUND_SOURCES, "auto", ground_help)),
        advanced(switch("REMOVE_NOISE", "Treat isolated points as noise", True, noise_help)),
    ]


def pit_depth() -> Definition:
    help = "A cell is a pit when it is more than this below its neighbours."
    return number("PIT_DEPTH", "Least depth of a pit (m)", PitRule.depth, help, high=100)


def pit_passes() -> Definition:
    help = "More passes close larger pits, and more true gaps. 0 fills none."
    return advanced(number("PIT_PASSES", "Passes of pit filling", PitRule.passes, help, high=MAX_PIT_PASSES))


def complaint(definition: Definition, value: Any) -> str:
    """Why a parameter cannot take a value."""
    subject = f"{definition.name()} ({definition.description()})"
    if is_null(value) or value == "":
        return f"{subject} is needed. Give it a value."
    if definition.type() == "enum":
        return f"{subject} cannot be {value}. Choose one of: {', '.join(definition.options())}."
    if definition.type() == "number":
        return f"{subject} must be a number from {definition.minimum():g} to {definition.maximum():g}, not {value}."
    return f"{subject} cannot be {value}. Check that it exists and is of the right kind."
