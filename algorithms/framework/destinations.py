"""Takes what the core wrote to where the user asked for it: a file, a folder, memory or a database."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsFeature,
    QgsFeatureSink,
    QgsFields,
    QgsProcessingContext,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsVectorLayer,
)

from ...core.data.fields import TREE_FIELDS, Field
from ...core.io.outputs import Outputs
from ...core.runtime.errors import CrownwiseError
from .qt import is_null
from .sources import RECORD_PROPERTY
from .styles import style_on_load

if TYPE_CHECKING:
    from .call import Call

# "memory:", "ogr:dbname=…", "postgres://…", but not "C:\…".
_PROVIDER_PREFIX = re.compile(r"^\w{2,}:")


class Destination:
    def __init__(self, call: Call, name: str, style: str, fields: Sequence[Field]) -> None:
        self.name, self._call, self._style, self._fields = name, call, style, fields
        self._definition = call.algorithm.parameterDefinition(name)
        self._value: Any = call.parameters.get(name)
        self._staged: Path | None = None
        self.target = self._resolve()
        self._is_sink = self._definition.type() == "sink" and bool(
            _PROVIDER_PREFIX.match(self.target) or self.target == "TEMPORARY_OUTPUT" or self._is_appending()
        )

    def stage(self, outputs: Outputs) -> Path:
        if self._is_sink:
            self._staged = self._call.scratch(f"{self.name.lower()}_output.gpkg")
            return self._staged
        if self._definition.type() == "folderDestination":
            return outputs.folder(self.target)
        if not Path(self.target).suffix:
            self.target += f".{self._definition.defaultFileExtension()}"
        return outputs.file(self.target)

    @property
    def written(self) -> bool:
        return (self._staged or Path(self.target)).exists()

    def deliver(self) -> str:
        """The output's value in the results, once the files are in place."""
        result = self._copy_to_sink() if self._is_sink else self.target
        context = self._call.context
        project = getattr(self._value, "destinationProject", None)
        if project and self._definition.type() in ("sink", "rasterDestination"):
            if not context.willLoadLayerOnCompletion(result):
                hint = QgsProcessingUtils.LayerHint.UnknownType
                context.addLayerToLoadOnCompletion(
                    result, QgsProcessingContext.LayerDetails("", project, self.name, hint)
                )
            details = context.layerToLoadOnCompletionDetails(result)
            details.name = self._value.destinationName or self._definition.description()
            style_on_load(details, self._style, [*TREE_FIELDS, *self._fields])
        return result

    def _resolve(self) -> str:
        call = self._call
        if is_null(self._value) or self._value == "":
            return ""
        if self._definition.type() != "sink":
            return call.algorithm.parameterAsFileOutput(call.parameters, self.name, call.context)
        value = self._value
        if isinstance(value, QgsProcessingOutputLayerDefinition):
            value = value.sink
        return value if isinstance(value, str) else value.valueAsString(call.context.expressionContext())[0]

    def _is_appending(self) -> bool:
        return isinstance(self._value, QgsProcessingOutputLayerDefinition) and self._value.useRemapping()

    def _copy_to_sink(self) -> str:
        from ...core.io.layers import read_record

        call = self._call
        layer = QgsVectorLayer(str(self._staged), self.name, "ogr")
        # The first field is the GeoPackage's own row number.
        fields = QgsFields()
        for field in list(layer.fields())[1:]:
            fields.append(field)
        sink, result = call.algorithm.parameterAsSink(
            call.parameters, self.name, call.context, fields, layer.wkbType(), layer.crs()
        )
        copy = QgsFeature(fields)
        for feature in layer.getFeatures():
            copy.setAttributes(feature.attributes()[1:])
            copy.setGeometry(feature.geometry())
            if not sink.addFeature(copy, QgsFeatureSink.Flag.FastInsert):
                raise CrownwiseError(
                    f"{self.name} could not be written ({sink.lastError()}). Save it to a file."
                )
        if (held := call.context.getMapLayer(result)) and not self._is_appending():
            held.setCustomProperty(RECORD_PROPERTY, read_record(str(self._staged)))
        return result
