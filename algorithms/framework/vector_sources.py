"""Opens a vector layer as the user sees it: its own file where that says all, and else a copy made by QGIS."""

from __future__ import annotations

import codecs
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeatureRequest,
    QgsFeatureSink,
    QgsProcessingFeatureSource,
    QgsProcessingFeatureSourceDefinition,
    QgsVectorDataProvider,
    QgsVectorFileWriter,
    QgsVectorLayer,
)

from ...core.runtime.errors import CrownwiseError
from .crs import assigned_wkt, layer_wkt, wkt_of
from .layer_files import existing_file, file_of, loaded_layer, source_parts, table_of

if TYPE_CHECKING:
    from ...core.io.features import Layer
    from .call import Call

# Holds the record of a layer that has no file, such as a step's output in the modeler.
RECORD_PROPERTY = "crownwise/record"

_TEXTS = (".csv", ".tsv", ".txt")
_SHEETS = (*_TEXTS, ".xlsx", ".xls", ".ods")


def open_vector_input(call: Call, name: str) -> Layer:
    from ...core.io.layers import open_layer

    value = call.parameters[name]
    is_path = existing_file(value) or (isinstance(value, str) and value.startswith("/vsizip/"))
    if is_path and not isinstance(loaded_layer(value, call.context), QgsVectorLayer):
        return open_layer(value, call.job)
    # A selection comes wrapped, and QGIS finds no layer behind the wrapping.
    named = value.source if isinstance(value, QgsProcessingFeatureSourceDefinition) else value
    layer = call.algorithm.parameterAsVectorLayer({name: named}, name, call.context)
    source = call.algorithm.parameterAsSource(call.parameters, name, call.context)
    if source is None:
        raise CrownwiseError(f"{name} ({value}) is not a layer that exists. Check the path.")
    if layer is None:
        return _open_copy(source, call.scratch(f"{name}.gpkg"), wkt_of(source.sourceCrs()), "", call)

    for each in [layer, *(join.joinLayer() for join in layer.vectorJoins() if join.joinLayer() is not None)]:
        call.inputs.add(each)
    path = file_of(layer)
    if path and _is_whole_file(layer, value) and (readable := _in_known_encoding(layer, path, name, call)):
        opened = open_layer(readable, call.job, layer=table_of(layer), crs=assigned_wkt(layer))
    else:
        # The core finds positions in the columns of a sheet, and reads its numbers in any notation.
        is_sheet = path and path.suffix.lower() in _SHEETS and not layer.isSpatial()
        copy = call.scratch(name + (".csv" if is_sheet else ".gpkg"))
        opened = _open_copy(source, copy, layer_wkt(layer), _key_field(layer), call)
        opened.record = _record(layer, path)
    opened.name = layer.name()
    return opened


def _is_whole_file(layer: QgsVectorLayer, value: Any) -> bool:
    narrowed = isinstance(value, QgsProcessingFeatureSourceDefinition) and (
        value.selectedFeaturesOnly or value.featureLimit >= 0 or getattr(value, "filterExpression", "")
    )
    altered = layer.subsetString() or layer.isModified() or layer.fields() != layer.dataProvider().fields()
    is_plain = source_parts(layer).keys() <= {"path", "layerName", "layerId"}
    return layer.providerType() == "ogr" and is_plain and not narrowed and not altered


def _in_known_encoding(layer: QgsVectorLayer, path: Path, name: str, call: Call) -> Path | None:
    """A file in which the core will read the same letters as QGIS does, if there is one."""
    provider = layer.dataProvider()
    if not provider.capabilities() & QgsVectorDataProvider.Capability.SelectEncoding:
        return path
    if path.suffix.lower() not in _TEXTS:
        declared = path.with_suffix(".cpg")
        agrees = not declared.is_file() or declared.read_bytes().strip().upper() == b"UTF-8"
        return path if provider.encoding().upper() == "UTF-8" and agrees else None
    if provider.encoding().upper() in ("UTF-8", "SYSTEM", ""):
        return path
    try:
        text = codecs.decode(path.read_bytes().removeprefix(codecs.BOM_UTF8), provider.encoding(), "replace")
    except LookupError:
        return None
    copy = call.scratch(name) / path.name
    copy.parent.mkdir(exist_ok=True)
    copy.write_bytes(text.encode())
    if path.with_suffix(".prj").is_file():
        shutil.copyfile(path.with_suffix(".prj"), copy.with_suffix(".prj"))
    return copy


def _key_field(layer: QgsVectorLayer) -> str:
    keys = layer.primaryKeyAttributes()
    return layer.fields()[keys[0]].name() if len(keys) == 1 else ""


def _record(layer: QgsVectorLayer, path: Path | None) -> str:
    from ...core.io.layers import read_record

    if layer.providerType() == "ogr" and path and path.suffix.lower() == ".gpkg":
        return read_record(str(path), table_of(layer))
    return layer.customProperty(RECORD_PROPERTY, "")


def _open_copy(source: QgsProcessingFeatureSource, path: Path, crs: str, key: str, call: Call) -> Layer:
    from ...core.io.layers import open_layer
    from ...core.io.swapping import require_room

    options = QgsVectorFileWriter.SaveVectorOptions()
    options.fileEncoding = "UTF-8"
    if path.suffix == ".csv":
        options.driverName = "CSV"
    else:
        options.driverName, options.layerOptions = "GPKG", ["SPATIAL_INDEX=NO", f"FID={_free_name(source)}"]
    nowhere, transforms = QgsCoordinateReferenceSystem(), call.context.transformContext()
    writer = QgsVectorFileWriter.create(
        str(path), source.fields(), source.wkbType(), nowhere, transforms, options
    )
    problem = f"{source.sourceName()} could not be copied to the temporary folder"
    cure = "Check that its disk has room, or save the layer to a file."
    keys = []
    unchecked = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    for feature in source.getFeatures(QgsFeatureRequest(), unchecked):
        call.job.check()
        if writer.hasError() or not writer.addFeature(feature, QgsFeatureSink.Flag.FastInsert):
            raise CrownwiseError(f"{problem} ({writer.errorMessage()}). {cure}")
        keys.append(feature[key] if key else None)
    del writer
    require_room(path)
    opened = open_layer(path, call.job, crs=crs)
    if path.suffix != ".csv":
        if opened.count != len(keys):
            raise CrownwiseError(f"{problem} (it holds {opened.count:,} of {len(keys):,} rows). {cure}")
        # A feature that is not yet saved has no key.
        if all(isinstance(each, int) for each in keys) and len(set(keys)) == len(keys):
            opened.key = key
    return opened


def _free_name(source: QgsProcessingFeatureSource) -> str:
    name = "fid"
    while source.fields().lookupField(name) >= 0:
        name += "_"
    return name
