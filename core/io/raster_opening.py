"""Opens a raster: decides what it holds, in which bands and units, and refuses what makes no sense."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from osgeo import gdal

from ..geometry.crs import MetricCRS
from ..geometry.grid import Window
from ..runtime.errors import CrownwiseError, gdal_errors
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT
from .band_choice import choose_bands
from .height_opening import as_heights
from .height_units import metres_per
from .photo_opening import as_photo
from .raster_files import RasterFile
from .raster_samples import sample_blocks, valid_pixels
from .rasters import KIND_KEY, Raster, Transform, pixel_bounds, pixel_grid
from .truncation import refuse_truncated


@dataclass(frozen=True)
class RasterOptions:
    """What the user may know better than the file does.

    Attributes:
        z_unit: The unit of heights, such as `metre` or `us_foot`. `auto` takes the file's own.
        bands: Band numbers from 1, by colour: `red`, `green`, `blue` and `nir`.
        pixel_size: In metres, for a picture with no georeferencing.
        crs: WKT or a code such as `EPSG:2154`, in place of the file's own.
        nodata: Further values that are nodata, as ranges that hold both their ends.
        ignores_declared_nodata: Whether the file's own nodata value is a value like any other.
    """

    z_unit: str = "auto"
    bands: Mapping[str, int] = field(default_factory=dict)
    pixel_size: float | None = None
    crs: str = ""
    nodata: tuple[tuple[float, float], ...] = ()
    ignores_declared_nodata: bool = False


def open_raster(path: str | Path, kind: str, job: Job, options: RasterOptions | None = None) -> Raster:
    """Opens a raster of the given `kind`, where `auto` means a `chm` or a `photo`.

    A `terrain` is an `elevation` of the bare ground, so smooth that even wide voids in it can be filled.
    """
    options, is_terrain = options or RasterOptions(), kind == "terrain"
    kind = "elevation" if is_terrain else kind
    # Absolute, since a cluster's workers have a working folder of their own.
    path, name = str(Path(path).absolute() if Path(path).exists() else path), Path(path).name
    dataset = _open_dataset(path)
    crs = options.crs or dataset.GetProjection()
    transform = _geotransform(dataset, name, options.pixel_size)
    extent = Window(0, 0, dataset.RasterYSize, dataset.RasterXSize)
    frame = MetricCRS.for_input(crs, pixel_bounds(extent, transform), name, job)

    file, numbers = choose_bands(path, dataset, kind, options.bands, options.z_unit != "auto", job)
    file = file.with_nodata(options.nodata, options.ignores_declared_nodata)
    if dataset.GetMetadataItem(KIND_KEY) == "index":
        file = replace(file, low_is_nodata=False)
    filled = file.filled()
    blocks = sample_blocks(file, filled)
    sample = valid_pixels(blocks, len(file.numbers)).ravel()
    if not sample.size:
        job.warn(f"{name} holds no data: every cell is nodata.")

    if kind == "auto" and len(numbers) == 1 and options.z_unit != "auto":
        kind = "chm"
    kind = _settle_kind(kind, _apparent_kind(dataset, file, sample), len(numbers), name)
    grid = pixel_grid(extent, transform, frame)
    paths = tuple(dataset.GetFileList() or ())
    raster = Raster(file, kind, (kind,), crs, transform, frame, grid, tuple(filled), paths)
    if kind == "photo" and dataset.GetMetadataItem(KIND_KEY) == "index":
        job.info(f"{name} is read as a photo of one band, an index.")
        return replace(raster, bands=tuple(numbers))
    if kind == "photo":
        return as_photo(replace(raster, bands=tuple(numbers)), dataset, options.bands, blocks, job)
    if kind == "mask":
        return raster
    return as_heights(raster, dataset, options.z_unit, is_terrain, blocks, job)


def _open_dataset(path: str) -> gdal.Dataset:
    name = Path(path).name
    if Path(path).suffix.lower() in (".las", ".laz"):
        raise CrownwiseError(f"{name} is a point cloud, not a raster. Run canopyheightmodel on it first.")
    with gdal_errors(f"{name} could not be opened as a raster", "Check the path, and that QGIS can show it."):
        dataset = gdal.OpenEx(path, gdal.OF_RASTER | gdal.OF_VERBOSE_ERROR)
    if dataset is None or not dataset.RasterCount:
        raise CrownwiseError(f"{name} holds no raster bands. Choose a photo or a height raster.")
    refuse_truncated(dataset, path)
    return dataset


def _geotransform(dataset: gdal.Dataset, name: str, pixel_size: float | None) -> Transform:
    transform = dataset.GetGeoTransform(can_return_null=True)
    placeholder = transform and pixel_size and tuple(transform[1:3]) == (1, 0) and not dataset.GetProjection()
    if transform is None or placeholder or tuple(transform) == (0, 1, 0, 0, 0, 1):
        if not pixel_size:
            raise CrownwiseError(
                f"{name} has no georeferencing, so the size of its pixels is unknown. "
                "Give it in metres as CELL_SIZE, or georeference the picture."
            )
        return 0.0, pixel_size, 0.0, 0.0, 0.0, -pixel_size
    if not np.isfinite(transform).all() or transform[1] * transform[5] == transform[2] * transform[4]:
        raise CrownwiseError(f"{name} has pixels of no size. Georeference it again.")
    return transform


def _apparent_kind(dataset: gdal.Dataset, file: RasterFile, sample: np.ndarray) -> str:
    band = dataset.GetRasterBand(file.numbers[0] if len(file.numbers) == 1 else 1)
    if len(file.numbers) > 1 or file.palette or dataset.GetMetadataItem(KIND_KEY) == "index":
        return "photo"
    if band.DataType != gdal.GDT_Byte or file.scales[0] != 1 or metres_per(band.GetUnitType()):
        return "chm"
    unsaturated = sample[sample < 255]
    return "photo" if unsaturated.size and np.percentile(unsaturated, 99) > MAX_TREE_HEIGHT else "chm"


def _settle_kind(wanted: str, apparent: str, bands: int, name: str) -> str:
    if wanted not in ("auto", "photo") and bands > 1:
        needed = "a mask" if wanted == "mask" else "heights"
        raise CrownwiseError(
            f"{name} has {bands} bands, so it looks like a photo. This needs one band of {needed}."
        )
    return apparent if wanted == "auto" else wanted
