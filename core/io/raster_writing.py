"""Writes rasters of one band, tile by tile. Space that is never written costs nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Union

import numpy as np
from osgeo import gdal

from ..geometry.crs import MetricCRS
from ..geometry.grid import Grid, Window
from ..runtime.errors import CrownwiseError, writing
from .formats import RASTER_DRIVERS, formats_for
from .rasters import KIND_KEY
from .read_back import verify_raster_copy, verify_tiff

# A difference of two 16-bit bands can be -9999.
_NODATA = {"mask": 255.0, "index": float(np.finfo(np.float32).min)}
_HEIGHT_NODATA = -9999.0


# The path, or None for a raster that is not wanted; its kind; and the description of its band.
RasterOutput = tuple[Union[str, Path, None], str, str]
Write = Callable[..., None]


@contextmanager
def create_rasters(grid: Grid, frame: MetricCRS, *outputs: RasterOutput) -> Iterator[Write]:
    """Yields `write(window, *layers)`, which takes an array for each output, with NaN as nodata.

    The rasters lie in the frame's plane. A kind is `chm` or `elevation` (metres), `index` or `mask`.
    """
    with ExitStack() as stack:
        writers = [
            stack.enter_context(_create_raster(Path(path), grid, frame, kind, description)) if path else None
            for path, kind, description in outputs
        ]

        def write(window: Window, *layers: np.ndarray) -> None:
            for writer, values in zip(writers, layers):
                if writer:
                    writer(window, values)

        yield write


@contextmanager
def _create_raster(path: Path, grid: Grid, frame: MetricCRS, kind: str, description: str) -> Iterator[Write]:
    """The file's ending chooses the format; all but GeoTIFF are copied from one at the end."""
    driver = _driver_for(path)
    tiff = path if driver == "GTiff" else path.with_name(path.name + ".tif")
    dataset = _create_tiff(tiff, grid, frame, kind, description)
    written = []

    def write(window: Window, values: np.ndarray) -> None:
        if not (known := np.isfinite(values)).any():
            return
        with writing(path.name):
            band = dataset.GetRasterBand(1)
            cells = values if known.all() else np.where(known, values, band.GetNoDataValue())
            band.WriteArray(cells.astype(np.float32, copy=False), window.col, window.row)
            band.FlushCache()
        if (cells != band.GetNoDataValue()).any():
            written.append(window)

    try:
        yield write
    finally:
        with writing(path.name):
            dataset = None  # GDAL closes a file when it is let go.
    verify_tiff(tiff, written)
    if tiff != path:
        with writing(path.name):
            gdal.GetDriverByName(driver).CreateCopy(str(path), gdal.Open(str(tiff)))
        verify_raster_copy(path, tiff)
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
        band.SetNoDataValue(_NODATA.get(kind, _HEIGHT_NODATA))
        band.SetDescription(description)
        if kind in ("chm", "elevation"):
            band.SetUnitType("metre")
    return dataset


def _driver_for(path: Path) -> str:
    if path.suffix.lower() in (".tif", ".tiff", ""):
        return "GTiff"
    if driver := RASTER_DRIVERS.get(path.suffix.lower().lstrip(".")):
        return driver
    for name, facts in formats_for(path).items():
        writes = "DCAP_RASTER" in facts and ("DCAP_CREATE" in facts or "DCAP_CREATECOPY" in facts)
        if writes and name != "VRT" and "Float32" in facts.get("DMD_CREATIONDATATYPES", "Float32"):
            return name
    raise CrownwiseError(f"A {path.suffix.lower()} file cannot hold this raster. Name the output .tif.")
