"""Writes one band tile by tile. Space that is never written costs nothing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from osgeo import gdal

from ..geometry.crs import MetricCRS
from ..geometry.grid import Grid, Window
from ..runtime.errors import CrownwiseError, writing
from .raster_opening import KIND_KEY

_MASK_NODATA, _FLOAT_NODATA = 255.0, -9999.0


class RasterWriter:
    """Made by `create_raster`."""

    def __init__(self, dataset: gdal.Dataset, name: str) -> None:
        self._dataset, self._name = dataset, name

    def write(self, window: Window, values: np.ndarray, valid: np.ndarray | None = None) -> None:
        """Writes a window of the grid. Cells that are NaN or not `valid` become nodata."""
        known = np.isfinite(values) if valid is None else valid & np.isfinite(values)
        if not known.any():
            return
        with writing(self._name):
            band = self._dataset.GetRasterBand(1)
            cells = np.where(known, values, band.GetNoDataValue()).astype(np.float32, copy=False)
            band.WriteArray(cells, window.col, window.row)
            band.FlushCache()

    def close(self) -> None:
        with writing(self._name):
            self._dataset = None


@contextmanager
def create_raster(
    path: str | Path, grid: Grid, frame: MetricCRS, kind: str, description: str = ""
) -> Iterator[RasterWriter]:
    """A raster in the frame's plane, of `kind` `chm` or `elevation` (metres), `index` or `mask`.

    The file's ending chooses the format; all but GeoTIFF are copied from one at the end.
    """
    path = Path(path)
    driver = _driver_for(path)
    tiff = path if driver.ShortName == "GTiff" else path.with_name(path.name + ".tif")
    writer = RasterWriter(_create_tiff(tiff, grid, frame, kind, description), path.name)
    try:
        yield writer
    finally:
        writer.close()
    if tiff != path:
        with writing(path.name):
            driver.CreateCopy(str(path), gdal.Open(str(tiff)))
        tiff.unlink()


def _create_tiff(path: Path, grid: Grid, frame: MetricCRS, kind: str, description: str) -> gdal.Dataset:
    options = ["TILED=YES", "SPARSE_OK=TRUE", "COMPRESS=DEFLATE", "ZLEVEL=1", "BIGTIFF=IF_SAFER"]
    cell_type = gdal.GDT_Byte if kind == "mask" else gdal.GDT_Float32
    with writing(path.name):
        dataset = gdal.GetDriverByName("GTiff").Create(str(path), grid.cols, grid.rows, 1, cell_type, options)
        dataset.SetGeoTransform(
            [n / frame.unit for n in (grid.west, grid.cell, 0, grid.north, 0, -grid.cell)]
        )
        if frame.plane:
            dataset.SetProjection(frame.plane)
        dataset.SetMetadataItem(KIND_KEY, kind)
        band = dataset.GetRasterBand(1)
        band.SetNoDataValue(_MASK_NODATA if kind == "mask" else _FLOAT_NODATA)
        band.SetDescription(description or kind)
        if kind in ("chm", "elevation"):
            band.SetUnitType("metre")
    return dataset


def _driver_for(path: Path) -> gdal.Driver:
    ending = path.suffix.lower().lstrip(".")
    if ending in ("tif", "tiff", ""):
        return gdal.GetDriverByName("GTiff")
    for driver in map(gdal.GetDriver, range(gdal.GetDriverCount())):
        facts = driver.GetMetadata()
        writes = "DCAP_RASTER" in facts and ("DCAP_CREATE" in facts or "DCAP_CREATECOPY" in facts)
        exact = "Float32" in facts.get("DMD_CREATIONDATATYPES", "Float32") and driver.ShortName != "VRT"
        if writes and exact and ending in facts.get("DMD_EXTENSIONS", "").split():
            return driver
    raise CrownwiseError(f"A .{ending} file cannot hold this raster. Name the output .tif.")
