"""Takes what the core wrote to where the user asked for it: a file, a folder, a table, memory or a server."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsDataSourceUri,
    QgsProcessingContext,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
)

from ...core.data.fields import TREE_FIELDS, Field
from ...core.io.outputs import NewTable, Outputs
from .loaded_layers import layers_showing
from .point_parameters import LOAD, is_of_points, layer_twin, shows_las
from .qt import is_null
from .sinks import append_to_layer, copy_to_sink, is_appending
from .styles import style_on_load

if TYPE_CHECKING:
    from .call import Call

# "memory:", "ogr:dbname=…", "postgres://…", but not "C:\…".
_PROVIDER_PREFIX = re.compile(r"^(\w{2,}):(?://)?(.*)", re.DOTALL)
_TABLE_IN_FILE = re.compile(r"(.+\.gpkg)\|layername=([^|]+)", re.IGNORECASE)
_HINTS = {
    "sink": QgsProcessingUtils.LayerHint.Vector,
    "rasterDestination": QgsProcessingUtils.LayerHint.Raster,
}


def destination_for(call: Call, name: str, style: str, fields: Sequence[Field]) -> Destination | None:
    """None for an output that is not wanted."""
    value: Any = call.parameters.get(name)
    definition = call.algorithm.parameterDefinition(name)
    if is_null(value) or value == "":
        return None
    if definition.type() != "sink":
        target = call.algorithm.parameterAsFileOutput(call.parameters, name, call.context)
        kind = PointDestination if is_of_points(definition) else Destination
        return kind(call, name, target, style, fields) if target else None
    sink = value.sink if isinstance(value, QgsProcessingOutputLayerDefinition) else value
    target = sink if isinstance(sink, str) else sink.valueAsString(call.context.expressionContext())[0]
    if is_appending(value) or target == "TEMPORARY_OUTPUT":
        return SinkDestination(call, name, target, style, fields)
    if _table_in_file(target):
        return TableDestination(call, name, target, style, fields)
    if not target.startswith("ogr:dbname="):
        target = target.removeprefix("ogr:")
    kind = SinkDestination if _PROVIDER_PREFIX.match(target) else Destination
    return kind(call, name, target, style, fields) if target else None


class Destination:
    """A file or a folder. A run calls `stage`, `finish`, `deliver` and `load`, in that order."""

    def __init__(self, call: Call, name: str, target: str, style: str, fields: Sequence[Field]) -> None:
        self.name, self._call, self._target, self._style, self._fields = name, call, target, style, fields
        self._definition = call.algorithm.parameterDefinition(name)
        self._value: Any = call.parameters.get(name)
        self.staged = Path()

    def stage(self, outputs: Outputs) -> None:
        """Settles where the core is to write."""
        if self._definition.type() == "folderDestination":
            self.staged = outputs.folder(self._target)
            return
        if not Path(self._target).suffix:
            self._target += f".{self._definition.defaultFileExtension()}"
        self.staged = outputs.file(self._target)
        # Refuses unsaved edits now, rather than after the work.
        layers_showing(self._call.context.project(), [(Path(self._target), "")])

    def finish(self) -> None:
        """Adds to what the core wrote."""

    def deliver(self, undo: ExitStack) -> dict[str, str]:
        """Its values in the results. What it changes, it adds to `undo`."""
        return {self.name: self._target}

    def load(self, results: dict[str, str]) -> None:
        """Has QGIS open it, if the user wants that."""
        project = getattr(self._value, "destinationProject", None)
        if project and self._definition.type() in _HINTS:
            self._load(
                results[self.name], project, _HINTS[self._definition.type()], self._value.destinationName
            )

    def _load(self, source: str, project: Any, hint: Any, name: str = "") -> None:
        context = self._call.context
        if not context.willLoadLayerOnCompletion(source):
            context.addLayerToLoadOnCompletion(
                source, QgsProcessingContext.LayerDetails("", project, self.name, hint)
            )
        details = context.layerToLoadOnCompletionDetails(source)
        details.name = name or self._definition.description()
        style_on_load(details, self._style, [*TREE_FIELDS, *self._fields])


class PointDestination(Destination):
    """A point cloud, or a folder of them, which a virtual point cloud makes one layer."""

    _layer = ""

    def finish(self) -> None:
        from ...core.io.points.virtual import write_virtual_cloud

        if not self.staged.is_dir():
            self._layer = self._target
        elif files := sorted(self.staged.glob("*.laz")):
            layer = files[0] if len(files) == 1 else self.staged / "crownwise.vpc"
            if len(files) > 1:
                write_virtual_cloud(layer, files)
            self._layer = str(Path(self._target) / layer.name)

    def deliver(self, undo: ExitStack) -> dict[str, str]:
        return {self.name: self._target, layer_twin(self.name): self._layer}

    def load(self, results: dict[str, str]) -> None:
        project = self._call.context.project()
        if project and self._layer and self._call.value(LOAD) and shows_las():
            self._load(self._layer, project, QgsProcessingUtils.LayerHint.PointCloud)


class TableDestination(Destination):
    """A table of a GeoPackage."""

    def stage(self, outputs: Outputs) -> None:
        path, table, geometry_column = _table_in_file(self._target)
        self.staged, self._target = (
            self._call.scratch(f"{self.name.lower()}_output.gpkg"),
            f"{path}|layername={table}",
        )
        outputs.table(NewTable(Path(path), table, self.staged, geometry_column))
        layers_showing(self._call.context.project(), [(Path(path), table)])


class SinkDestination(Destination):
    """What only QGIS can write: a layer in memory, a table of another database, or more rows for a layer."""

    def stage(self, outputs: Outputs) -> None:
        self.staged = self._call.scratch(f"{self.name.lower()}_output.gpkg")

    def deliver(self, undo: ExitStack) -> dict[str, str]:
        if is_appending(self._value):
            return {self.name: append_to_layer(self._call, self.name, self.staged, self._target, undo)}
        if (parts := _PROVIDER_PREFIX.match(self._target)) and parts[1] != "memory":
            self._call.inputs.refuse_table(parts[2])
        return {self.name: copy_to_sink(self._call, self.name, self.staged)}


def _table_in_file(target: str) -> tuple[str, ...]:
    """The file, the table and its column of geometry, or nothing for any other target."""
    if parts := _TABLE_IN_FILE.fullmatch(target.removeprefix("ogr:")):
        return parts[1], parts[2], ""
    if (parts := _PROVIDER_PREFIX.match(target)) and parts[1] == "ogr":
        uri = QgsDataSourceUri(parts[2])
        if Path(uri.database()).suffix.lower() == ".gpkg":
            return uri.database(), uri.table() or Path(uri.database()).stem, uri.geometryColumn()
    return ()
