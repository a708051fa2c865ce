"""Saves a caller's array as a raster file, so that it is read by the same rules as any other."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from osgeo import gdal, gdal_array

from ..geometry.crs import spatial_reference
from ..runtime.errors import CrownwiseError, writing
from .raster_opening import RasterOptions

_MAX_BANDS = 12


def write_array(
    array: np.ndarray, path: Path, transform: Sequence[float] | None, options: RasterOptions
) -> Path:
    """`array` is (rows, columns), or has its bands first or last. `transform` is GDAL's, or an Affine."""
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "biuf":
        raise CrownwiseError(f"The {path.name} array must hold numbers, in rows, columns and any bands.")
    if transform is None and not options.pixel_size:
        raise CrownwiseError("An array needs the size of its cells. Give transform, or options.pixel_size.")
    bands = (
        array[None] if array.ndim == 2 else array if len(array) <= _MAX_BANDS else np.moveaxis(array, -1, 0)
    )
    if bands.dtype.name not in ("uint8", "uint16", "int16", "float32"):
        bands = bands.astype(np.float32)
    # An Affine lists its numbers in another order than GDAL does.
    transform = transform.to_gdal() if transform is not None and hasattr(transform, "to_gdal") else transform
    size = options.pixel_size or 0
    with writing(path.name):
        cell_type = gdal_array.NumericTypeCodeToGDALTypeCode(bands.dtype)
        # Left to itself, GDAL takes a fourth band for opacity.
        dataset = gdal.GetDriverByName("GTiff").Create(
            str(path), *bands.shape[::-1], cell_type, ["PHOTOMETRIC=MINISBLACK", "TILED=YES"]
        )
        dataset.SetGeoTransform([0, size, 0, 0, 0, -size] if transform is None else list(transform))
        if options.crs:
            dataset.SetSpatialRef(spatial_reference(options.crs))
        for number, band in enumerate(bands, 1):
            dataset.GetRasterBand(number).WriteArray(np.asarray(band))
        if np.ma.is_masked(bands):
            dataset.CreateMaskBand(gdal.GMF_PER_DATASET)
            valid = ~np.ma.getmaskarray(bands).any(axis=0)
            dataset.GetRasterBand(1).GetMaskBand().WriteArray(255 * valid.astype(np.uint8))
        del dataset
    return path
