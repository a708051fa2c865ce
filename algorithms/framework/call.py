"""One run of an algorithm: its parameters as the core wants them, and its outputs as QGIS wants them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingUtils,
    QgsRectangle,
)

from ...core.data.fields import Field
from ...core.io.bands import COLOURS
from ...core.io.outputs import Outputs
from ...core.runtime.errors import CrownwiseError
from ...core.runtime.job import DEFAULT_TILE_SIZE, Feedback, Job
from ...core.runtime.parameters import Parameter
from ...core.runtime.work_folders import working_folder
from .crs import wkt_of
from .destinations import Destination, destination_for
from .loaded_layers import released
from .parameters import complaint
from .point_sources import point_sources
from .protection import InputLayers
from .qt import is_null
from .raster_sources import raster_source
from .vector_sources import open_vector_input

if TYPE_CHECKING:
    from ...core.io.assigned_crs import AssignedCrs
    from ...core.io.features import Layer
    from ...core.io.field.tables import FieldTables
    from ...core.io.parts import Extent
    from ...core.io.points.survey import Survey
    from ...core.io.rasters import Raster


class _QgisFeedback(Feedback):
    def __init__(self, feedback: QgsProcessingFeedback) -> None:
        self._feedback = feedback

    def info(self, message: str) -> None:
        self._feedback.pushInfo(message)

    def warn(self, message: str) -> None:
        self._feedback.pushWarning(f"Warning: {message}")

    def progress(self, fraction: float) -> None:
        self._feedback.setProgress(100 * fraction)

    def cancelled(self) -> bool:
        return self._feedback.isCanceled()


class Call:
    """Inputs that were left empty come back as None, and so do outputs that were not asked for."""

    def __init__(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback | None,
    ) -> None:
        self.algorithm, self.parameters, self.context = algorithm, parameters, context
        self.feedback = feedback or QgsProcessingFeedback()
        threads, tile_size = self.value("THREADS") or 0, self.value("TILE_SIZE") or DEFAULT_TILE_SIZE
        scheduler = self.value("SCHEDULER") or ""
        self.job = Job(
            _QgisFeedback(self.feedback), threads, tile_size, scheduler, _temporary_folder(context)
        )
        self._outputs = Outputs()
        self.inputs = InputLayers(self._outputs)
        self._destinations: list[Destination] = []
        self._scratch = Path()

    def run(self, execute: Callable[[Call], dict[str, Any] | None]) -> dict[str, Any]:
        """Runs `execute`, and publishes its outputs only if it ends well: all of them, or none."""
        with working_folder(self.job) as self._scratch, self._outputs:
            values = execute(self) or {}
            self.check_columns()
            self.job.advance(1.0)
            return {**values, **self._publish([each for each in self._destinations if each.staged.exists()])}

    def given(self, name: str) -> bool:
        value = self.parameters.get(name)
        return not is_null(value) and value != "" and self.algorithm.parameterDefinition(name) is not None

    def value(self, name: str) -> Any:
        """A number, switch, choice, field name, text or file name; its default where not given."""
        definition = self.algorithm.parameterDefinition(name)
        if not self.given(name):
            default = definition.defaultValue() if definition else None
            return None if is_null(default) else default
        arguments = self.parameters, name, self.context
        if definition.type() == "number":
            number = self.algorithm.parameterAsDouble(*arguments)
            if not math.isfinite(number):
                raise CrownwiseError(complaint(definition, self.parameters[name]))
            return round(number) if definition.dataType() == definition.Type.Integer else number
        if definition.type() == "band":
            # The dialog's "not set" is -1.
            return max(self.algorithm.parameterAsInt(*arguments), 0) or None
        if definition.type() == "boolean":
            return self.algorithm.parameterAsBoolean(*arguments)
        if definition.type() == "enum":
            return self.algorithm.parameterAsEnumString(*arguments)
        if definition.type() == "field" and definition.allowMultiple():
            # QGIS 3.32 renamed it, and 3.40 deprecates the old name.
            read = getattr(self.algorithm, "parameterAsStrings", None) or self.algorithm.parameterAsFields
            return read(*arguments)
        return self.algorithm.parameterAsString(*arguments) or None

    def settings(self, parameters: Iterable[Parameter]) -> dict[str, Any]:
        """The values of declared parameters, by their names in the core."""
        return {parameter.name: self.value(parameter.name.upper()) for parameter in parameters}

    def file(self, name: str) -> str | None:
        """The path of an input file, which no output may then replace."""
        if path := self.value(name):
            self._outputs.protect([path])
        return path

    def raster(self, name: str, kind: str = "auto") -> Raster:
        """An input raster. Band numbers and INPUT_KIND speak of INPUT or PHOTO, and Z_UNIT of all heights."""
        from ...core.io.raster_opening import RasterOptions, open_raster

        path, crs, nodata, ignores_declared = raster_source(self, name)
        crs = self._assigned_crs.for_raster(path) or crs
        main = name in ("INPUT", "PHOTO")
        bands = {colour: n for colour in COLOURS if main and (n := self.value(f"{colour.upper()}_BAND"))}
        options = RasterOptions(
            self.value("Z_UNIT") or "auto", bands, self.value("CELL_SIZE"), crs, nodata, ignores_declared
        )
        stated = self.value("INPUT_KIND") if main and kind == "auto" else None
        raster = open_raster(path, stated or kind, self.job, options)
        self._outputs.protect(raster.paths)
        return raster

    def optional_raster(self, name: str, kind: str = "auto") -> Raster | None:
        return self.raster(name, kind) if self.given(name) else None

    def extent(self) -> Extent | None:
        """EXTENT. Bare numbers are in the input's CRS, where QGIS would take them to be in the project's."""
        from ...core.io.parts import Extent

        if not self.given("EXTENT"):
            return None
        arguments, value = (self.parameters, "EXTENT", self.context), self.parameters["EXTENT"]
        box = self.algorithm.parameterAsExtent(*arguments)
        bounds = box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()
        text = value if isinstance(value, str) else ""
        if type(value) is QgsRectangle or re.fullmatch(r"[-+.,\deE\s]+(\[\])?", text):
            return Extent(bounds)
        crs = self.algorithm.parameterAsExtentCrs(*arguments)
        if text.endswith("]") and not crs.isValid():
            raise CrownwiseError(f"The CRS of EXTENT ({text}) is unknown. Give a code such as [EPSG:2154].")
        return Extent(bounds, wkt_of(crs))

    def layer(self, name: str) -> Layer:
        """An input vector layer or table, with its selection and filter applied."""
        layer = open_vector_input(self, name)
        self._outputs.protect(layer.paths, layer.table)
        return layer

    def optional_layer(self, name: str) -> Layer | None:
        return self.layer(name) if self.given(name) else None

    def trees(self, name: str) -> Layer:
        """An input of crowns or stems, with COLUMNS applied."""
        return self._field_tables.stems(self.layer(name))

    def optional_trees(self, name: str) -> Layer | None:
        return self.trees(name) if self.given(name) else None

    def plots(self, name: str) -> Layer:
        """An input of plots or stands, with COLUMNS applied."""
        return self._field_tables.plots(self.layer(name))

    def optional_plots(self, name: str) -> Layer | None:
        return self.plots(name) if self.given(name) else None

    def check_columns(self) -> None:
        """Refuses a name in COLUMNS that none of the inputs so far has."""
        if self.given("COLUMNS"):
            self._field_tables.check()

    def survey(self, name: str = "POINTS") -> Survey:
        """An input point cloud, from its file or its layer. FOLDER goes with POINTS."""
        from ...core.io.points.survey import open_survey

        if not (sources := point_sources(self, name)):
            other = ", or a FOLDER" if name == "POINTS" else ""
            raise CrownwiseError(
                f"No point cloud was given. Give {name}, a LAS or LAZ file or a wildcard{other}."
            )
        survey = open_survey(
            sources, self.job, self.value("Z_UNIT") or "auto", self._assigned_crs.for_survey(sources)
        )
        self._outputs.protect([*survey.paths, *(source.path for source in sources)])
        return survey

    def optional_survey(self, name: str = "POINTS") -> Survey | None:
        return self.survey(name) if point_sources(self, name) else None

    def output(self, name: str, style: str = "", fields: Sequence[Field] = ()) -> Path:
        """Where the core is to write an output. A layer loads with the named style and these aliases."""
        if path := self.optional_output(name, style, fields):
            return path
        raise CrownwiseError(f"{name} is empty. Give a file to write, or TEMPORARY_OUTPUT.")

    def optional_output(self, name: str, style: str = "", fields: Sequence[Field] = ()) -> Path | None:
        if not (destination := destination_for(self, name, style, fields)):
            return None
        destination.stage(self._outputs)
        self._destinations.append(destination)
        return destination.staged

    def scratch(self, name: str) -> Path:
        """A path for a file that is needed only during this run."""
        return self._scratch / name

    @cached_property
    def _assigned_crs(self) -> AssignedCrs:
        from ...core.io.assigned_crs import AssignedCrs

        if not self.given("CRS"):
            return AssignedCrs("", self.job)
        crs = self.algorithm.parameterAsCrs(self.parameters, "CRS", self.context)
        # The dialog's "not set" is an invalid CRS.
        text = self.parameters["CRS"] if isinstance(self.parameters["CRS"], str) else ""
        if text and not crs.isValid():
            raise CrownwiseError(f"CRS cannot be {text}. Give a code such as EPSG:2154.")
        return AssignedCrs(crs.authid() if crs.authid().startswith("EPSG:") else wkt_of(crs), self.job)

    @cached_property
    def _field_tables(self) -> FieldTables:
        from ...core.io.field.tables import FieldTables

        return FieldTables(self.value("COLUMNS"), self.job)

    def _publish(self, destinations: list[Destination]) -> dict[str, str]:
        results = {}
        for destination in destinations:
            destination.finish()
        with released(self.context.project(), self._outputs.changes(), self.job), ExitStack() as undo:
            with self._outputs.committing():
                for destination in destinations:
                    results.update(destination.deliver(undo))
            undo.pop_all()
        for destination in destinations:
            destination.load(results)
        return results


def _temporary_folder(context: QgsProcessingContext) -> str:
    """The one that the user chose for Processing.

    QGIS's own folder in it has a new name in each session, and `pdal:tile` deletes that.
    """
    chosen = context.temporaryFolder() if hasattr(context, "temporaryFolder") else ""
    return chosen or str(Path(QgsProcessingUtils.tempFolder()).parent)
