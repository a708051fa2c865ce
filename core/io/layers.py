"""Opens vector layers and tables for reading."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from osgeo import gdal, ogr

from ..data.fields import Field
from ..runtime.errors import CrownwiseError, gdal_errors, listing, reading
from ..runtime.job import Job
from .features import BATCH_ROWS, Features, Layer
from .tables import TABLE_ENDINGS, read_table
from .workbooks import WORKBOOK_ENDINGS, read_workbook

OGR_TYPES = {
    "real": ogr.OFTReal,
    "integer": ogr.OFTInteger64,
    "boolean": ogr.OFTInteger,
    "text": ogr.OFTString,
    "date": ogr.OFTDate,
    "time": ogr.OFTTime,
    "datetime": ogr.OFTDateTime,
}
# In a domain of its own, the record stays out of the layer's properties in QGIS.
RECORD_KEY, RECORD_DOMAIN = "RECORD", "CROWNWISE"

_GETTERS = {"real": "GetFieldAsDouble", "integer": "GetFieldAsInteger64", "boolean": "GetFieldAsInteger"}


def open_layer(path: str | Path, job: Job, *, layer: str = "", crs: str = "") -> Layer:
    """Opens a file's layer, named as `layer` or after `|layername=` where it has several.

    `crs` overrides the file's own."""
    path, _, named = str(path).partition("|layername=")
    layer, ending = layer or named, Path(path).suffix.lower()
    if ending in TABLE_ENDINGS:
        return read_table(path, crs, job)
    source = OgrLayer(path, layer, crs)
    if ending in WORKBOOK_ENDINGS:
        names = [layer] if layer else _layer_names(path)
        return read_workbook(path, names, lambda name: OgrLayer(path, name, crs), crs, job)
    return source


def read_record(path: str, layer: str | int = 0) -> str:
    """A layer's `record` alone."""
    with reading(Path(path).name):
        dataset = gdal.OpenEx(path, gdal.OF_VECTOR)
        return dataset.GetLayer(layer).GetMetadataItem(RECORD_KEY, RECORD_DOMAIN) or ""


class OgrLayer(Layer):
    """Any layer that GDAL reads, streamed from its file."""

    def __init__(self, path: str, layer: str, crs: str) -> None:
        self._path, self._layer, self.name = path, layer, Path(path).name
        dataset, source = self._open()
        with reading(self.name):
            self.paths = tuple(dataset.GetFileList() or ())
            self.fields = [Field(field.GetName(), _kind(field)) for field in source.schema]
            reference = source.GetSpatialRef()
            undefined = reference is None or reference.GetName().startswith("Undefined")
            self.crs = crs or ("" if undefined else reference.ExportToWkt())
            self.count = source.GetFeatureCount()
            self.record = source.GetMetadataItem(RECORD_KEY, RECORD_DOMAIN) or ""
            self.geometry = _geometry_kind(source)
            self.ogr_type = ogr.GT_GetLinear(source.GetGeomType())
            # Shapefiles and GeoJSON mix single and multiple polygons, which a GeoPackage layer may not.
            self._promote = self.geometry == "polygon" and dataset.GetDriver().ShortName != "GPKG"
            if self._promote:
                has_z, has_m = ogr.GT_HasZ(self.ogr_type), ogr.GT_HasM(self.ogr_type)
                self.ogr_type = ogr.GT_SetModifier(ogr.wkbMultiPolygon, has_z, has_m)
            extent = self.count and self.geometry != "none" and source.GetExtent(can_return_null=True)
            west, east, south, north = extent or (0.0, 0.0, 0.0, 0.0)
            self.bounds = west, south, east, north

    def batches(self, names: Iterable[str] | None = None, rows: int = BATCH_ROWS) -> Iterator[Features]:
        wanted = {field.name for field in self.fields} if names is None else set(names)
        getters = [
            (field.name, index, getattr(ogr.Feature, _GETTERS.get(field.kind, "GetFieldAsString")))
            for index, field in enumerate(self.fields)
            if field.name in wanted
        ]
        _dataset, source = self._open()
        source.SetIgnoredFields([field.name for field in self.fields if field.name not in wanted])
        features = iter(source.GetNextFeature, None)
        while True:
            columns: dict[str, list[Any]] = {name: [] for name, _, _ in getters}
            geometries = []
            with reading(self.name):
                for feature in itertools.islice(features, rows):
                    for name, index, get in getters:
                        # NULL reads as 0 or as nothing, so only those need a second look.
                        value = get(feature, index)
                        columns[name].append(value if value or feature.IsFieldSetAndNotNull(index) else None)
                    geometries.append(_wkb(feature.GetGeometryRef(), self._promote))
            if geometries:
                yield Features(columns, geometries, self.crs, self.name)
            if len(geometries) < rows:
                return

    def _open(self) -> tuple[gdal.Dataset, ogr.Layer]:
        cure = "Check the path, and that QGIS can show it."
        with gdal_errors(f"{self.name} could not be opened as a vector layer", cure):
            dataset = gdal.OpenEx(self._path, gdal.OF_VECTOR | gdal.OF_VERBOSE_ERROR)
            source = dataset.GetLayer(self._layer or 0)
            names = sorted(
                {dataset.GetLayer(i).GetName() for i in range(dataset.GetLayerCount())} - {"layer_styles"}
            )
        if len(names) > 1 and not self._layer and self._path.lower().endswith(".gpkg"):
            raise CrownwiseError(
                f"{self.name} holds the layers {listing(names)}. Add |layername=NAME to its path."
            )
        if source is None:
            raise CrownwiseError(f"{self.name} holds no vector layer {self._layer}".strip() + f". {cure}")
        return dataset, source


def _kind(field: ogr.FieldDefn) -> str:
    if field.GetType() == ogr.OFTInteger:
        return "boolean" if field.GetSubType() == ogr.OFSTBoolean else "integer"
    return next((kind for kind, code in OGR_TYPES.items() if code == field.GetType()), "text")


def _layer_names(path: str) -> list[str]:
    with reading(Path(path).name):
        dataset = gdal.OpenEx(path, gdal.OF_VECTOR)
        return [dataset.GetLayer(i).GetName() for i in range(dataset.GetLayerCount())]


def _geometry_kind(source: ogr.Layer) -> str:
    code = source.GetGeomType()
    if ogr.GT_Flatten(code) == ogr.wkbUnknown:
        codes = (shape.GetGeometryType() for feature in source if (shape := feature.GetGeometryRef()))
        code = next(codes, ogr.wkbNone)
    name = ogr.GeometryTypeToName(code).lower()
    if any(word in name for word in ("polygon", "surface", "collection")):
        return "polygon"
    return next((kind for kind in ("point", "none") if kind in name), "line")


def _wkb(geometry: ogr.Geometry | None, promote: bool) -> bytes | None:
    if geometry is None or geometry.IsEmpty():
        return None
    if promote:
        geometry = ogr.ForceToMultiPolygon(geometry)
    elif geometry.HasCurveGeometry():
        geometry = geometry.GetLinearGeometry()
    return bytes(geometry.ExportToIsoWkb(ogr.wkbNDR))
