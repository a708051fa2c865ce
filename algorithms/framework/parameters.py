"""Builders of parameter definitions. Each translates its texts and takes `optional` and `advanced`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from qgis.core import (
    QgsProcessing,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBand,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterExpression,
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

from ...core.geometry.units import HEIGHT_UNITS
from ...core.io.bands import COLOURS
from ...core.runtime import limits
from ...core.runtime.job import DEFAULT_SEED, DEFAULT_TILE_SIZE
from ...core.runtime.parameters import Parameter
from .qt import tr

_SOURCE_TYPES = {
    "point": QgsProcessing.SourceType.TypeVectorPoint,
    "polygon": QgsProcessing.SourceType.TypeVectorPolygon,
    "any": QgsProcessing.SourceType.TypeVectorAnyGeometry,
    "table": QgsProcessing.SourceType.TypeVector,
}
MODEL_FILES = "Crownwise models (*.json)"


def described(
    definition: Definition, help: str = "", optional: bool = False, advanced: bool = False
) -> Definition:
    definition.setDescription(tr(definition.description()))
    definition.setHelp(tr(help))
    for wanted, flag in ((optional, Definition.Flag.FlagOptional), (advanced, Definition.Flag.FlagAdvanced)):
        if wanted:
            definition.setFlags(definition.flags() | flag)
    return definition


def number(
    name: str,
    label: str,
    default: float | None,
    help: str = "",
    *,
    low: float = 0,
    high: float = 1e9,
    **flags: bool,
) -> Definition:
    """A whole number if `default` is an int. With no default it is optional."""
    kinds = QgsProcessingParameterNumber.Type
    kind = kinds.Integer if isinstance(default, int) else kinds.Double
    definition = QgsProcessingParameterNumber(name, label, kind, default, default is None, low, high)
    if kind == kinds.Double:
        definition.setMetadata({"widget_wrapper": {"decimals": 3}})
    return described(definition, help, **flags)


def switch(name: str, label: str, default: bool, help: str = "", **flags: bool) -> Definition:
    return described(QgsProcessingParameterBoolean(name, label, default), help, **flags)


def choice(
    name: str, label: str, options: Iterable[str], default: str | None, help: str = "", **flags: bool
) -> Definition:
    definition = QgsProcessingParameterEnum(name, label, list(options), False, default, default is None, True)
    return described(definition, help, **flags)


def text(name: str, label: str, help: str = "", default: str | None = None, **flags: bool) -> Definition:
    return described(QgsProcessingParameterString(name, label, default, optional=not default), help, **flags)


def expression(name: str, label: str, parent: str, help: str = "", **flags: bool) -> Definition:
    return described(QgsProcessingParameterExpression(name, label, None, parent, True), help, **flags)


def raster(name: str, label: str, help: str = "", **flags: bool) -> Definition:
    return described(QgsProcessingParameterRasterLayer(name, label), help, **flags)


def layer(name: str, label: str, geometry: str, help: str = "", **flags: bool) -> Definition:
    """`geometry` is `point`, `polygon`, `any`, or `table` to allow layers with none as well."""
    return described(
        QgsProcessingParameterFeatureSource(name, label, [_SOURCE_TYPES[geometry]]), help, **flags
    )


def field(name: str, label: str, parent: str, help: str = "", **flags: bool) -> Definition:
    """Any type of field is offered, since spreadsheets store numbers as text."""
    return described(QgsProcessingParameterField(name, label, None, parent), help, **flags)


def file(name: str, label: str, pattern: str, help: str = "", **flags: bool) -> Definition:
    return described(QgsProcessingParameterFile(name, label, fileFilter=pattern), help, **flags)


def folder(name: str, label: str, help: str = "", **flags: bool) -> Definition:
    return described(
        QgsProcessingParameterFile(name, label, QgsProcessingParameterFile.Behavior.Folder), help, **flags
    )


def model(name: str, label: str, help: str = "", **flags: bool) -> Definition:
    return file(name, label, MODEL_FILES, help, **flags)


def _destination(definition: Definition, help: str, optional: bool, by_default: bool) -> Definition:
    definition.setCreateByDefault(by_default or not optional)
    return described(definition, help, optional)


def layer_output(
    name: str, label: str, geometry: str, help: str = "", *, optional: bool = False, by_default: bool = False
) -> Definition:
    sink = QgsProcessingParameterFeatureSink(name, label, _SOURCE_TYPES[geometry])
    return _destination(sink, help, optional, by_default)


def raster_output(
    name: str, label: str, help: str = "", *, optional: bool = False, by_default: bool = False
) -> Definition:
    return _destination(QgsProcessingParameterRasterDestination(name, label), help, optional, by_default)


def file_output(
    name: str, label: str, pattern: str, help: str = "", *, optional: bool = False, by_default: bool = False
) -> Definition:
    return _destination(
        QgsProcessingParameterFileDestination(name, label, pattern), help, optional, by_default
    )


def folder_output(name: str, label: str, help: str = "", *, optional: bool = False) -> Definition:
    return _destination(QgsProcessingParameterFolderDestination(name, label), help, optional, False)


def model_output(label: str) -> Definition:
    return file_output("OUTPUT", label, MODEL_FILES)


def report_output(label: str = "Report") -> Definition:
    return file_output("REPORT", label, "HTML files (*.html)", optional=True, by_default=True)


def number_output(name: str, label: str) -> QgsProcessingOutputNumber:
    return QgsProcessingOutputNumber(name, tr(label))


def declared(parameter: Parameter) -> Definition:
    """The definition of a parameter that the core declares."""
    name, help, advanced = parameter.name.upper(), tr(parameter.help), parameter.advanced
    notes = [
        parameter.unit,
        *({"chm": tr("heights only"), "photo": tr("photos only")}[k] for k in parameter.kinds),
    ]
    label = tr(parameter.label) + (f" ({', '.join(filter(None, notes))})" if any(notes) else "")
    default = parameter.default
    if isinstance(default, Mapping):
        kinds = {"chm": tr("for heights"), "photo": tr("for photos")}
        defaults = (
            f"{tr('automatic') if value is None else value} {kinds[kind]}" for kind, value in default.items()
        )
        help, default = f"{help} {tr('Left empty')}: {', '.join(defaults)}.", None
    if parameter.choices:
        return choice(name, label, parameter.choices, default, help, advanced=advanced)
    if parameter.type is bool:
        return switch(name, label, bool(default), help, advanced=advanced)
    if parameter.type is str:
        return text(name, label, help, default or None, advanced=advanced)
    return number(
        name, label, default, help, low=parameter.limits[0], high=parameter.limits[1], advanced=advanced
    )


def seed() -> Definition:
    help = "The same seed gives the same result."
    return number("SEED", "Random seed", DEFAULT_SEED, help, high=2**31 - 1, advanced=True)


def tiling() -> list[Definition]:
    # The job checks these limits, with a message that says more than QGIS's own.
    size_help = f"From {limits.MIN_TILE_SIZE} to {limits.MAX_TILE_SIZE}. Smaller tiles need less memory."
    cluster_help = "An address such as tcp://host:8786. Empty runs on this machine."
    return [
        number("TILE_SIZE", "Tile size (cells)", DEFAULT_TILE_SIZE, size_help, low=1, advanced=True),
        number("THREADS", "Threads", 0, "0 uses every core.", advanced=True),
        text("SCHEDULER", "Dask scheduler", cluster_help, advanced=True),
    ]


def z_unit() -> Definition:
    help = "Overrides the unit that the input declares. Results are always in metres."
    return choice(
        "Z_UNIT", "Unit of the input's heights", ("auto", *HEIGHT_UNITS), "auto", help, advanced=True
    )


def bands() -> list[Definition]:
    help = (
        "Needed only where the file does not say, as in most colour-infrared photos (NIR 1, red 2, green 3)."
    )
    labels = {"red": "Red band", "green": "Green band", "blue": "Blue band", "nir": "Near-infrared band"}
    definitions = (
        QgsProcessingParameterBand(f"{c.upper()}_BAND", labels[c], None, "INPUT", True) for c in COLOURS
    )
    return [described(definition, help, advanced=True) for definition in definitions]


def pixel_size() -> Definition:
    help = "Only for a picture that is not georeferenced: the ground size of one pixel."
    return number(
        "CELL_SIZE", "Pixel size without georeferencing (m)", None, help, low=0.001, high=100, advanced=True
    )


def input_kind() -> Definition:
    help = "Set it where a single band is mistaken for heights, or for a photo."
    return choice("INPUT_KIND", "The input is", ("auto", "chm", "photo"), "auto", help, advanced=True)


def raster_reading() -> list[Definition]:
    """All the ways of saying how to read an INPUT that may be a photo or a canopy height model."""
    return [input_kind(), *bands(), z_unit(), pixel_size()]


def plot_reading() -> list[Definition]:
    """What goes with PLOTS in training."""
    group_help = (
        "Plots that share a value, such as a cluster, are held out together when the error is measured."
    )
    return [
        plot_radius(),
        field("GROUP_FIELD", "Group of neighbouring plots", "PLOTS", group_help, optional=True),
    ]


def plot_radius() -> Definition:
    return number("PLOT_RADIUS", "Plot radius (m)", None, "For plots given as points.", low=0.1, high=1000)
