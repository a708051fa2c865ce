"""Opens vector layers and tables for reading."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from osgeo import gdal, ogr

from ..data.fields import Field
from ..runtime.errors import CrownwiseError, gdal_errors, listing, reading
from ..runtime.job import Job
from .features import BATCH_ROWS, Features, Layer
from .formats import with_schema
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
    "binary": ogr.OFTBinary,
}
# In a domain of its own, the record stays out of the layer's properties in QGIS.
RECORD_KEY, RECORD_DOMAIN = "RECORD", "CROWNWISE"

_GETTERS = {
    "real": "GetFieldAsDouble",
    "integer": "GetFieldAsInteger64",
    "boolean": "GetFieldAsInteger",
    "binary": "GetFieldAsBinary",
}
# What programs call a column that they add only to number the rows.
_COUNTERS = ("fid", "ogc_fid", "objectid", "rowid", "_rowid")
_UNDECODED = re.compile("[\udc80-\udcff]")


def open_layer(path: str | Path, job: Job, *, layer: str = "", crs: str = "") -> Layer:
    """Opens a file's layer, named as `layer` or after `|layername=` where it has several.

    `crs` overrides the file's own."""
    path, _, named = str(path).partition("|layername=")
    layer, ending = layer or named, Path(path).suffix.lower()
    if ending in TABLE_ENDINGS:
        return read_table(path, crs, job)
    source = OgrLayer(path, layer, crs, job)
    if ending in WORKBOOK_ENDINGS:
        names = [layer] if layer else layer_names(path)
        return read_workbook(path, names, lambda name: OgrLayer(path, name, crs, job), crs, job)
    return source


def read_record(path: str, layer: str | int = 0) -> str:
    """A layer's `record` alone."""
    with reading(Path(path).name):
        dataset = gdal.OpenEx(path, gdal.OF_VECTOR)
        return with_schema(dataset.GetLayer(layer)).GetMetadataItem(RECORD_KEY, RECORD_DOMAIN) or ""


class OgrLayer(Layer):
    """Any layer that GDAL reads, streamed from its file."""

    def __init__(self, path: str, layer: str, crs: str, job: Job) -> None:
        self._layer, self._job, self.name = layer, job, Path(path).name
        is_archive = path.lower().endswith(".zip") and not path.lower().endswith((".shp.zip", ".gpkg.zip"))
        self._path = f"/vsizip/{path}" if is_archive and Path(path).is_file() else path
        dataset, source = self._open()
        with reading(self.name):
            self.paths, self.table = (path, *(dataset.GetFileList() or ())), source.GetName()
            names = self._readable([field.GetName() for field in source.schema])
            self._columns = [Field(name, _kind(field)) for name, field in zip(names, source.schema)]
            self.key = _telling_key(source)
            self.fields = [Field(self.key, "integer"), *self._columns] if self.key else self._columns
            self._reads_row_numbers = bool(self.key)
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
            for index, field in enumerate(self._columns)
            if field.name in wanted
        ]
        texts = [field.name for field in self._columns if field.kind == "text" and field.name in wanted]
        row_numbers = self.key if self._reads_row_numbers and self.key in wanted else ""
        _dataset, source = self._open()
        unwanted = [field.name for field in self._columns if field.name not in wanted]
        source.SetIgnoredFields(list(filter(str.isascii, unwanted)))
        features = iter(source.GetNextFeature, None)
        while True:
            columns: dict[str, list[Any]] = {name: [] for name, _, _ in getters}
            geometries, numbers = [], []
            with reading(self.name):
                for feature in itertools.islice(features, rows):
                    for name, index, get in getters:
                        # NULL reads as 0 or as nothing, so only those need a second look.
                        value = get(feature, index)
                        columns[name].append(value if value or feature.IsFieldSetAndNotNull(index) else None)
                    geometries.append(_wkb(feature.GetGeometryRef(), self._promote))
                    if row_numbers:
                        numbers.append(feature.GetFID())
            columns.update({name: self._readable(columns[name]) for name in texts})
            if row_numbers:
                columns[row_numbers] = numbers
            if geometries:
                yield Features(columns, geometries, self.crs, self.name)
            if len(geometries) < rows:
                return

    def _readable(self, texts: list[Any]) -> list[Any]:
        """GDAL passes on the bytes of a file that declares no encoding, as many Shapefiles do not."""
        if not any(map(_is_undecoded, texts)):
            return texts
        self._job.warn(
            f"{self.name} declares no encoding and is not UTF-8, so it is read as Windows-1252. If names look "
            "wrong, load it in QGIS, and choose its encoding under Layer Properties > Source."
        )
        return [_from_windows_1252(text) if _is_undecoded(text) else text for text in texts]

    def _open(self) -> tuple[gdal.Dataset, ogr.Layer]:
        cure = "Check the path, and that QGIS can show it."
        with gdal_errors(f"{self.name} could not be opened as a vector layer", cure):
            dataset = gdal.OpenEx(self._path, gdal.OF_VECTOR | gdal.OF_VERBOSE_ERROR)
            source = with_schema(dataset.GetLayer(self._layer or 0))
            names = sorted(
                {dataset.GetLayer(i).GetName() for i in range(dataset.GetLayerCount())} - {"layer_styles"}
            )
        if len(names) > 1 and not self._layer and self._path.lower().endswith((".gpkg", ".zip")):
            raise CrownwiseError(
                f"{self.name} holds the layers {listing(names)}. Add |layername=NAME to its path."
            )
        if source is None:
            raise CrownwiseError(f"{self.name} holds no vector layer {self._layer}".strip() + f". {cure}")
        return dataset, source


def _telling_key(source: ogr.Layer) -> str:
    """The column of row numbers, unless it merely counts the rows, as that of any copy will."""
    key, count = source.GetFIDColumn(), source.GetFeatureCount()
    if not key or source.GetLayerDefn().GetFieldIndex(key) >= 0:
        return ""
    if key.lower().rstrip("_") not in _COUNTERS:
        return key
    ends = []
    for index in (0, count - 1) if count else ():
        source.SetNextByIndex(index)
        ends.append(source.GetNextFeature().GetFID())
    source.ResetReading()
    return key if count and ends != [1, count] else ""


def _is_undecoded(text: str | bytes | None) -> bool:
    return isinstance(text, bytes) or bool(text and not text.isascii() and _UNDECODED.search(text))


def _from_windows_1252(text: str | bytes) -> str:
    return (text if isinstance(text, bytes) else text.encode(errors="surrogateescape")).decode(
        "cp1252", "replace"
    )


def _kind(field: ogr.FieldDefn) -> str:
    if field.GetType() == ogr.OFTInteger:
        return "boolean" if field.GetSubType() == ogr.OFSTBoolean else "integer"
    return next((kind for kind, code in OGR_TYPES.items() if code == field.GetType()), "text")


def layer_names(path: str) -> list[str]:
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
