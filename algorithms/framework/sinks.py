"""Copies a finished layer to where only QGIS can write."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsFeature,
    QgsFeatureSink,
    QgsFields,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsVectorLayer,
)

from ...core.runtime.errors import CrownwiseError
from .crs import CRS_PROPERTY
from .vector_sources import RECORD_PROPERTY

if TYPE_CHECKING:
    from .call import Call


def is_appending(value: Any) -> bool:
    return isinstance(value, QgsProcessingOutputLayerDefinition) and value.useRemapping()


def copy_to_sink(call: Call, name: str, staged: Path) -> str:
    """Returns the output's value in the results."""
    from ...core.io.layers import open_layer

    written, layer = open_layer(staged, call.job), QgsVectorLayer(str(staged), name, "ogr")
    # The first field is the GeoPackage's row number, which is often a mere count.
    first = 0 if written.key else 1
    fields = QgsFields()
    for field in list(layer.fields())[first:]:
        fields.append(field)
    sink, result = call.algorithm.parameterAsSink(
        call.parameters, name, call.context, fields, layer.wkbType(), layer.crs()
    )
    copy, is_whole = QgsFeature(fields), True
    for feature in layer.getFeatures():
        copy.setAttributes(feature.attributes()[first:])
        copy.setGeometry(feature.geometry())
        if not (is_whole := sink.addFeature(copy, QgsFeatureSink.Flag.FastInsert)):
            break
    if not (is_whole and sink.flushBuffer()):
        raise _failure(name, sink.lastError())
    del sink
    if not is_appending(call.parameters[name]):
        held = QgsProcessingUtils.mapLayerFromString(result, call.context)
        if held is not None and held.providerType() == "memory":
            held.setCustomProperty(RECORD_PROPERTY, written.record)
            held.setCustomProperty(CRS_PROPERTY, written.crs)
    return result


def append_to_layer(call: Call, name: str, staged: Path, target: str, undo: ExitStack) -> str:
    from ...core.io.layers import open_layer

    layer = QgsProcessingUtils.mapLayerFromString(target, call.context)
    if not isinstance(layer, QgsVectorLayer):
        raise CrownwiseError(f"{name} cannot be added to {target}, which is not a layer that exists.")
    call.inputs.refuse(layer)
    provider = layer.dataProvider()
    before = set(provider.allFeatureIds())
    undo.callback(lambda: provider.deleteFeatures(list(set(provider.allFeatureIds()) - before)))
    result = copy_to_sink(call, name, staged)
    added, count = len(provider.allFeatureIds()) - len(before), open_layer(staged, call.job).count
    if added < count:
        raise _failure(name, f"{layer.name()} took {added:,} of {count:,} rows")
    return result


def _failure(name: str, reason: str) -> CrownwiseError:
    return CrownwiseError(
        f"{name} could not be written ({reason}). Check that there is room, or save it to a file."
    )
