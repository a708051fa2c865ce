"""Finds the file behind a QGIS layer, or writes one where the core could not see what the user sees."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeatureRequest,
    QgsFeatureSink,
    QgsProcessingFeatureSource,
    QgsProcessingFeatureSourceDefinition,
    QgsProviderRegistry,
    QgsVectorFileWriter,
)

from ...core.runtime.errors import CrownwiseError

if TYPE_CHECKING:
    from ...core.io.features import Layer
    from .call import Call

# Holds the record of a layer that has no file, such as a step's output in the modeler.
RECORD_PROPERTY = "crownwise/record"


def raster_source(call: Call, name: str) -> tuple[str, str]:
    """The path of a raster input, and the CRS that the project gives it, if any."""
    if path := _plain_path(call, name):
        return path, ""
    layer = call.algorithm.parameterAsRasterLayer(call.parameters, name, call.context)
    if layer is None:
        raise CrownwiseError(f"{name} ({call.parameters[name]}) is not a raster that exists. Check the path.")
    if layer.providerType() != "gdal":
        raise CrownwiseError(f"{layer.name()} is not a raster file. Export it as a GeoTIFF first.")
    return layer.source(), _assigned_crs(layer)


def open_vector_input(call: Call, name: str) -> Layer:
    from ...core.io.layers import open_layer

    if path := _plain_path(call, name):
        return open_layer(path, call.job)
    value = call.parameters[name]
    # A selection comes wrapped, and QGIS finds no layer behind the wrapping.
    named = value.source if isinstance(value, QgsProcessingFeatureSourceDefinition) else value
    layer = call.algorithm.parameterAsVectorLayer({name: named}, name, call.context)
    source = call.algorithm.parameterAsSource(call.parameters, name, call.context)
    if source is None:
        raise CrownwiseError(f"{name} ({value}) is not a layer that exists. Check the path.")
    parts = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source()) if layer else {}
    path = parts.get("path") or ""
    if layer and _is_whole_file(layer, value) and not parts.get("layerId"):
        opened = open_layer(path, call.job, layer=parts.get("layerName") or "", crs=_assigned_crs(layer))
        opened.name = layer.name()
    else:
        copy = str(call.scratch(f"{name}.gpkg"))
        _export(source, copy, call)
        opened = open_layer(copy, call.job)
        opened.name, opened.record = source.sourceName(), _record(layer, parts) if layer else ""
    if path:
        # No output may replace the user's own file, even where only a copy of it is read.
        opened.paths += (path,)
    return opened


def _record(layer: Any, parts: dict[str, Any]) -> str:
    from ...core.io.layers import read_record

    if layer.providerType() == "ogr" and parts["path"].lower().endswith(".gpkg"):
        return read_record(parts["path"], parts.get("layerName") or parts.get("layerId") or 0)
    return layer.customProperty(RECORD_PROPERTY, "")


def _plain_path(call: Call, name: str) -> str:
    """The input if it is a file's path. QGIS need not open that, which is slow and rewrites a VRT."""
    value = call.parameters.get(name)
    try:
        return value if isinstance(value, str) and Path(value).is_file() else ""
    except OSError:
        return ""


def _assigned_crs(layer: Any) -> str:
    crs: QgsCoordinateReferenceSystem = layer.crs()
    return crs.toWkt() if crs.isValid() and crs != layer.dataProvider().crs() else ""


def _is_whole_file(layer: Any, value: Any) -> bool:
    narrowed = isinstance(value, QgsProcessingFeatureSourceDefinition) and (
        value.selectedFeaturesOnly or value.featureLimit >= 0 or getattr(value, "filterExpression", "")
    )
    altered = layer.subsetString() or layer.isModified() or layer.fields() != layer.dataProvider().fields()
    return layer.providerType() == "ogr" and not narrowed and not altered


def _export(source: QgsProcessingFeatureSource, path: str, call: Call) -> None:
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName, options.layerOptions = "GPKG", ["SPATIAL_INDEX=NO", "FID=crownwise_row"]
    writer = QgsVectorFileWriter.create(
        path, source.fields(), source.wkbType(), source.sourceCrs(), call.context.transformContext(), options
    )
    unchecked = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    for feature in source.getFeatures(QgsFeatureRequest(), unchecked):
        call.job.check()
        if not writer.addFeature(feature, QgsFeatureSink.Flag.FastInsert):
            raise CrownwiseError(
                f"{source.sourceName()} could not be read ({writer.errorMessage()}). Save it to a file."
            )
    del writer
