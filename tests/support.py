"""Makes and reads small files with plain GDAL, independently of the code under test."""

from pathlib import Path

import numpy as np
from osgeo import gdal, gdal_array, ogr, osr
from qgis.core import QgsProcessingFeedback

from crownwise.core.data.scene import Scene
from crownwise.core.geometry.grid import Grid
from crownwise.core.io.formats import with_schema
from crownwise.core.runtime.job import Feedback
from crownwise.core.runtime.json_fields import JsonField, to_json

CHECKOUT = Path(__file__).resolve().parents[1]
WEST, NORTH, EPSG = 500_000.0, 5_000_000.0, 32632


class Log(Feedback):
    def __init__(self):
        self.text, self.fractions = "", []

    def info(self, message):
        self.text += message + "\n"

    warn = info

    def progress(self, fraction):
        self.fractions.append(fraction)


class QgisLog(QgsProcessingFeedback):
    def __init__(self):
        super().__init__(False)
        self.lines = []

    def pushInfo(self, text):  # noqa: N802
        self.lines.append(text)

    def pushWarning(self, text):  # noqa: N802
        self.lines.append(text)

    def reportError(self, text, fatal=False):  # noqa: N802
        self.lines.append(text)


def reference(crs):
    result = osr.SpatialReference()
    result.SetFromUserInput(f"EPSG:{crs}" if isinstance(crs, int) else crs)
    result.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return result


def write_raster(
    path, values, cell=0.5, *, crs=EPSG, transform=None, nodata=None, names=(), options=(), **band
):
    """`values` is (row, column) or (band, row, column); `band` may give `Scale=`, `UnitType=` and the like."""
    values = values[None] if values.ndim == 2 else values
    values = values.astype(np.float32) if values.dtype == np.float64 else values
    kind = gdal_array.NumericTypeCodeToGDALTypeCode(values.dtype)
    dataset = gdal.GetDriverByName("GTiff").Create(str(path), *values.shape[::-1], kind, list(options))
    dataset.SetGeoTransform(transform or (WEST, cell, 0, NORTH, 0, -cell))
    if crs:
        dataset.SetSpatialRef(reference(crs))
    for index, layer in enumerate(values):
        target = dataset.GetRasterBand(index + 1)
        target.WriteArray(layer)
        if nodata is not None:
            target.SetNoDataValue(nodata)
        if names:
            target.SetDescription(names[index])
        for name, value in band.items():
            getattr(target, f"Set{name}")(value)
    return path


def read_raster(path):
    """The first band, with NaN for nodata."""
    dataset = gdal.Open(str(path))
    values = dataset.GetRasterBand(1).ReadAsArray().astype(float)
    return np.where(values == dataset.GetRasterBand(1).GetNoDataValue(), np.nan, values)


def write_layer(path, shapes, *, crs=EPSG, **columns):
    """A GeoPackage from WKT geometries and columns of numbers or text."""
    dataset = ogr.GetDriverByName("GPKG").CreateDataSource(str(path))
    geometries = [ogr.CreateGeometryFromWkt(wkt) for wkt in shapes]
    kind = geometries[0].GetGeometryType() if geometries else ogr.wkbPolygon
    layer = dataset.CreateLayer("layer", reference(crs) if crs else None, kind)
    columns = {name: np.asarray(values).tolist() for name, values in columns.items()}
    for name, values in columns.items():
        is_text = any(isinstance(value, str) for value in values)
        layer.CreateField(ogr.FieldDefn(name, ogr.OFTString if is_text else ogr.OFTReal))
    layer.StartTransaction()
    for row, geometry in enumerate(geometries):
        feature = ogr.Feature(layer.GetLayerDefn())
        feature.SetGeometry(geometry)
        for name, values in columns.items():
            if values[row] is not None and values[row] == values[row]:
                feature.SetField(name, values[row])
        layer.CreateFeature(feature)
    layer.CommitTransaction()
    return path


def read_layer(path):
    """Columns as arrays, with NaN for NULL numbers, and OGR geometries under `geometry`."""
    dataset = ogr.Open(str(path))
    layer = with_schema(dataset.GetLayer(0))
    features = list(layer)
    numeric = (ogr.OFTReal, ogr.OFTInteger, ogr.OFTInteger64)
    columns = {
        field.name: np.array(
            [f.GetField(field.name) for f in features], float if field.type in numeric else object
        )
        for field in layer.schema
    }
    return {**columns, "geometry": [(shape := f.GetGeometryRef()) and shape.Clone() for f in features]}


def box(west, south, east, north):
    return f"POLYGON(({west} {south},{east} {south},{east} {north},{west} {north},{west} {south}))"


def cone_forest(size=160, trees=60, seed=0, cell=0.5):
    """A canopy height model of `size` cells square, with cones of 10 to 30 m at least 5 m apart."""
    rng = np.random.default_rng(seed)
    rows, cols = np.mgrid[:size, :size]
    chm, tops = np.zeros((size, size)), np.empty((0, 2))
    for top in rng.integers(4, size - 4, (20 * trees, 2)):
        if len(tops) < trees and np.all(np.hypot(*(tops - top).T) * cell >= 5):
            height, distance = rng.uniform(10, 30), np.hypot(rows - top[0], cols - top[1]) * cell
            chm = np.maximum(chm, np.where(distance < 1.5 + height / 10, height - 3 * distance, 0))
            tops = np.vstack([tops, top])
    return chm.astype(np.float32)


def scene_of(cell, *, heights=None, bands=None):
    """A scene from arrays, in which NaN is nodata. Its lower left corner is the origin."""
    main = next(iter(bands.values())) if bands else np.asarray(heights)
    grid, valid = Grid(0.0, len(main) * cell, cell, *main.shape), np.isfinite(main)
    photo = {colour: np.nan_to_num(band).astype(np.float32) for colour, band in (bands or {}).items()}
    peaks = None if heights is None else heights.astype(np.float32)
    return Scene(
        grid, grid.extent, valid, valid, photo, None if peaks is None else np.nan_to_num(peaks), peaks
    )


def as_saved(value):
    """A value as it comes back from a model file."""
    return JsonField(to_json(value))
