"""The files and tables behind QGIS's layers."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingContext, QgsProcessingUtils, QgsProviderRegistry

from .qt import is_null


def source_parts(layer: Any) -> dict[str, Any]:
    """The parts of a layer's source that are set, such as `path`, `layerName` and `openOptions`."""
    parts = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    return {name: value for name, value in parts.items() if not is_null(value) and value not in ("", [])}


def file_of(layer: Any) -> Path | None:
    return existing_file(source_parts(layer).get("path"))


def table_of(layer: Any) -> str:
    """The name of a vector layer within its file, where the file names its layers."""
    from ...core.io.layers import layer_names

    parts, path = source_parts(layer), file_of(layer)
    if (
        "layerName" in parts
        or not path
        or layer.providerType() != "ogr"
        or "vsiPrefix" in parts
        or not layer.isValid()
    ):
        return parts.get("layerName", "")
    is_database = path.suffix.lower() in (".gpkg", ".sqlite", ".db")
    return layer_names(str(path))[parts.get("layerId", 0)] if is_database or "layerId" in parts else ""


def existing_file(value: Any) -> Path | None:
    try:
        return Path(value) if isinstance(value, str) and Path(value).is_file() else None
    except (OSError, ValueError):
        return None


def loaded_layer(value: Any, context: QgsProcessingContext) -> Any:
    """The layer that a text names by its id, name or source, if the project or an earlier step holds one."""
    return QgsProcessingUtils.mapLayerFromString(value, context, False) if isinstance(value, str) else None
