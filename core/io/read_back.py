"""Reads new files back, since many of GDAL's writers say nothing when they run out of room."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from osgeo import gdal

from ..geometry.grid import Window
from ..runtime.errors import WRITE_CURE, CrownwiseError, writing
from .formats import with_schema
from .swapping import require_room

_CELLS_AT_ONCE = 4_000_000


def verify_layer(path: Path, driver: str, count: int) -> None:
    """Refuses a file that does not hold `count` rows."""
    _require_room_beside(path)
    # Some formats are only written, and some cannot be opened while they are empty.
    if not count or not gdal.GetDriverByName(driver).GetMetadataItem("DCAP_OPEN"):
        return
    with writing(path.name):
        dataset = gdal.OpenEx(str(path), gdal.OF_VECTOR | gdal.OF_VERBOSE_ERROR)
        layers = [with_schema(dataset.GetLayer(index)) for index in range(dataset.GetLayerCount())]
        found = sum(1 for layer in layers for _ in iter(layer.GetNextFeature, None))
        del layers, dataset
    if found != count:
        raise CrownwiseError(
            f"{path.name} could not be written (it holds {found:,} of {count:,} rows). {WRITE_CURE} "
            "If so, this format cannot hold these rows; name the output .gpkg."
        )


def verify_tiff(path: Path, windows: Iterable[Window]) -> None:
    """Refuses a tiled GeoTIFF in which a block of these `windows` is missing or cut short."""
    require_room(path)
    length = path.stat().st_size
    with writing(path.name):
        dataset = gdal.OpenEx(str(path), gdal.OF_RASTER | gdal.OF_VERBOSE_ERROR)
        band = dataset.GetRasterBand(1)
        width, height = band.GetBlockSize()
        is_whole = True
        for window in windows:
            places = [
                [
                    int(band.GetMetadataItem(f"BLOCK_{fact}_{x}_{y}", "TIFF") or 0)
                    for fact in ("OFFSET", "SIZE")
                ]
                for y in range(window.row // height, (window.bottom - 1) // height + 1)
                for x in range(window.col // width, (window.right - 1) // width + 1)
            ]
            # A block of nothing but nodata is left out.
            is_whole &= 0 < max(map(sum, places)) <= length
        del band, dataset
    if not is_whole:
        raise CrownwiseError(f"{path.name} could not be written (some cells are missing). {WRITE_CURE}")


def verify_raster_copy(path: Path, original: Path) -> None:
    """Refuses a copy whose place or values are not the original's."""
    _require_room_beside(path)
    with writing(path.name):
        is_same = _are_alike(
            *(gdal.OpenEx(str(file), gdal.OF_RASTER | gdal.OF_VERBOSE_ERROR) for file in (path, original))
        )
    if not is_same:
        raise CrownwiseError(
            f"{path.name} could not be written (it reads back changed). {WRITE_CURE} "
            "If so, this format cannot hold this raster; name the output .tif."
        )


def _are_alike(copy: gdal.Dataset, original: gdal.Dataset) -> bool:
    cols, rows, transform = original.RasterXSize, original.RasterYSize, original.GetGeoTransform()
    if (copy.RasterXSize, copy.RasterYSize) != (cols, rows):
        return False
    if not np.allclose(copy.GetGeoTransform(), transform, rtol=0, atol=transform[1] / 10):
        return False
    step, nodata = max(_CELLS_AT_ONCE // cols, 1), original.GetRasterBand(1).GetNoDataValue()
    for row in range(0, rows, step):
        found, wanted = (
            dataset.GetRasterBand(1).ReadAsArray(0, row, cols, min(step, rows - row))
            for dataset in (copy, original)
        )
        if not np.allclose(found[wanted != nodata], wanted[wanted != nodata]):
            return False
    return True


def _require_room_beside(path: Path) -> None:
    """Checks the file and its companions, while whatever filled the disk is still there."""
    for file in path.parent.iterdir():
        if file.name.startswith(path.stem) and file.is_file():
            require_room(file)
