"""Writes vector layers, in the format that the file's ending names."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal, ogr

from ..data.fields import Field
from ..geometry.crs import spatial_reference
from ..geometry.shapes import Shapes
from ..runtime.errors import CrownwiseError, writing
from .features import Layer
from .formats import formats_for, with_schema
from .geopackage import GeoPackageRows
from .layers import OGR_TYPES, RECORD_DOMAIN, RECORD_KEY
from .read_back import verify_layer

_GEOMETRY_TYPES = {
    "point": ogr.wkbPoint,
    "polygon": ogr.wkbPolygon,
    "multipolygon": ogr.wkbMultiPolygon,
    "line": ogr.wkbUnknown,
    "none": ogr.wkbNone,
}
_DRIVERS = {"gpkg": "GPKG", "shp": "ESRI Shapefile", "geojson": "GeoJSON", "json": "GeoJSON", "csv": "CSV"}
_LAYER_OPTIONS = {"ESRI Shapefile": ["ENCODING=UTF-8"], "CSV": ["WRITE_BOM=YES"]}
# Some builds of GDAL cannot convert a table with accents in its name.
_PLAIN_NAME = "layer"
_MOMENT = re.compile(r"(\d+)[/-](\d+)[/-](\d+)[ T]([\d:.]+)(?:(Z)|([+-]\d\d):?(\d\d)?)?")
# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class LayerWriter:
    """Made by `create_layer`."""

    def __init__(self, rows: GeoPackageRows, fields: Sequence[Field], key: str, guard_formulas: bool) -> None:
        self._rows, self._fields, self._key, self._guard_formulas = rows, fields, key, guard_formulas

    def write(self, columns: Mapping[str, Any], geometries: Sequence[bytes | None] | Shapes) -> None:
        """Adds rows, given a column for each field and WKB or shapes in the layer's CRS. NaN is NULL."""
        cells = {field.name: self._cells(field, columns[field.name]) for field in self._fields}
        keys = cells.pop(self._key) if self._key else None
        self._rows.insert(list(cells.values()), geometries, keys)

    def _cells(self, field: Field, values: Any) -> list[Any]:
        cells = list(values.tolist() if isinstance(values, np.ndarray) else map(_plain, values))
        if field.kind in ("date", "datetime"):
            return [cell and _iso_8601(cell) for cell in cells]
        if field.kind == "text" and self._guard_formulas:
            return [cell and _not_a_formula(cell) for cell in cells]
        return cells


@contextmanager
def create_layer(
    path: str | Path, fields: Sequence[Field], geometry: str | Layer, crs: str
) -> Iterator[LayerWriter]:
    """A new file of one layer, whose `geometry` is `point`, `polygon`, `multipolygon`, `none` or a layer's.

    A layer passes its record and its key on too. Every format starts as a GeoPackage, which is by far the
    fastest to fill.
    """
    path = Path(path)
    driver = _driver_for(path)
    is_package, is_csv = driver == "GPKG", driver == "CSV"
    package = path if is_package else path.with_name(path.name + ".gpkg")
    key = geometry.key if is_package and isinstance(geometry, Layer) else ""
    key = key if any(field[:2] == (key, "integer") for field in fields) else ""
    header = [field._replace(name=_not_a_formula(field.name)) for field in fields] if is_csv else fields
    _create_package(package, path.stem if is_package else _PLAIN_NAME, header, key, geometry, crs)
    with closing(GeoPackageRows(package, path.name)) as rows:
        yield LayerWriter(rows, fields, key, is_csv)
        rows.finish()
    if not is_package:
        _convert(package, path, driver, rows)
    elif isinstance(geometry, Layer) and geometry.record:
        save_record(path, geometry.record)


def _convert(package: Path, path: Path, driver: str, rows: GeoPackageRows) -> None:
    options = _LAYER_OPTIONS.get(driver, [])
    if driver == "FlatGeobuf" and not rows.has_all_shapes:
        raise CrownwiseError(f"{path.name} cannot hold rows that have no shape. Name the output .gpkg.")
    with writing(path.name):
        gdal.VectorTranslate(
            str(path),
            str(package),
            format=driver,
            layerName=_table_name(path.stem),
            layerCreationOptions=options,
        )
    verify_layer(path, driver, rows.count)
    package.unlink()


def _table_name(name: str) -> str:
    is_reserved = not name[:1].isalnum() or name.lower().startswith(("gpkg", "sqlite_"))
    return f"layer_{name}" if is_reserved else name


def _create_package(
    path: Path, name: str, fields: Sequence[Field], key: str, geometry: str | Layer, crs: str
) -> None:
    taken = {field.name.lower() for field in fields}
    options = [f"FID={key or _free_name('fid', taken)}", f"GEOMETRY_NAME={_free_name('geom', taken)}"]
    path.unlink(missing_ok=True)
    with writing(path.name):
        dataset = ogr.GetDriverByName("GPKG").CreateDataSource(str(path))
        reference = spatial_reference(crs or 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]')
        layer = dataset.CreateLayer(_table_name(name), reference, _geometry_type(geometry), options)
        for field in (field for field in fields if field.name != key):
            definition = ogr.FieldDefn(field.name, OGR_TYPES["text" if field.kind == "time" else field.kind])
            if field.kind == "boolean":
                definition.SetSubType(ogr.OFSTBoolean)
            layer.CreateField(definition)
        del layer, dataset


def keeps_record(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".gpkg"


def save_record(path: Path, record: str) -> None:
    """Adds a `record` to a finished layer, if its format has room."""
    if keeps_record(path):
        with writing(path.name):
            dataset = ogr.Open(str(path), update=True)
            with_schema(dataset.GetLayer(0)).SetMetadataItem(RECORD_KEY, record, RECORD_DOMAIN)
            del dataset


def _geometry_type(geometry: str | Layer) -> int:
    if isinstance(geometry, Layer) and geometry.ogr_type is not None:
        return geometry.ogr_type
    return int(_GEOMETRY_TYPES[geometry if isinstance(geometry, str) else geometry.geometry])


def _driver_for(path: Path) -> str:
    ending = path.suffix.lower().lstrip(".")
    if ending in _DRIVERS:
        return _DRIVERS[ending]
    for name, facts in formats_for(path).items():
        if "DCAP_VECTOR" in facts and "DCAP_CREATE" in facts:
            return name
    raise CrownwiseError(f"{path.name} does not end like a vector file. Name the output .gpkg.")


def _free_name(name: str, taken: set[str]) -> str:
    return _free_name(name + "_", taken) if name in taken else name


def _iso_8601(text: str) -> str:
    """A date or a moment from GDAL's own spelling, such as `2020/02/29 10:30:00+00`."""
    if not (parts := _MOMENT.fullmatch(text)):
        return text.replace("/", "-").replace(" ", "T")
    year, month, day, time, zulu, hours, minutes = parts.groups("")
    zone = f"{hours}:{minutes or '00'}" if hours else zulu
    fraction = ".000" if len(time) == len("10:30:00") else ""
    return f"{year}-{month}-{day}T{time}{fraction}{'Z' if zone == '+00:00' else zone}"


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _not_a_formula(cell: str) -> str:
    return "'" + cell if cell.startswith(_FORMULA_STARTS) else cell
