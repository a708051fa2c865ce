"""Opens a raster: decides what it holds, in which bands and units, and refuses what makes no sense."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from osgeo import gdal, gdal_array

from ..geometry.crs import MetricCRS
from ..geometry.grid import Grid, Window
from ..runtime.errors import CrownwiseError, gdal_errors
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT
from .bands import GREY, assign_bands
from .height_units import height_unit, metres_per
from .raster_files import RasterFile
from .rasters import Raster, Transform, pixel_bounds, spread_windows

# Metadata by which our own outputs say what they hold.
KIND_KEY = "CROWNWISE_KIND"

_PLAUSIBLE_METRES = {"chm": (-50.0, 200.0), "elevation": (-500.0, 9000.0)}
_WHITE_LEVELS = (1, 255, 1023, 2047, 4095, 10000, 16383, 65535)
_SUSPICIOUS_HEIGHT, _COLLAR_SHARE = 60.0, 0.05
_SAMPLE_WINDOWS, _SAMPLE_SIZE = 12, 256


@dataclass(frozen=True)
class RasterOptions:
    """What the user may know better than the file does.

    Attributes:
        z_unit: The unit of heights, such as `metre` or `us_foot`. `auto` takes the file's own.
        bands: Band numbers from 1, by colour: `red`, `green`, `blue` and `nir`.
        pixel_size: In metres, for a picture with no georeferencing.
        crs: WKT or a code such as `EPSG:2154`, in place of the file's own.
    """

    z_unit: str = "auto"
    bands: Mapping[str, int] = field(default_factory=dict)
    pixel_size: float | None = None
    crs: str = ""


def open_raster(path: str | Path, kind: str, job: Job, options: RasterOptions | None = None) -> Raster:
    """Opens a raster of the given `kind`, where `auto` means a `chm` or a `photo`."""
    options = options or RasterOptions()
    # Absolute, since a cluster's workers have a working folder of their own.
    path, name = str(Path(path).absolute() if Path(path).exists() else path), Path(path).name
    dataset = _open_dataset(path)
    crs = options.crs or dataset.GetProjection()
    transform = _geotransform(dataset, name, options.pixel_size)
    extent = Window(0, 0, dataset.RasterYSize, dataset.RasterXSize)
    frame = MetricCRS.for_input(crs, pixel_bounds(extent, transform), name, job)

    numbers = _band_numbers(dataset, name, options.bands)
    file = _raster_file(path, dataset, numbers)
    filled = file.filled()
    if "alpha" in numbers and len(numbers) == 4 and "nir" not in numbers and _is_continuous(file, filled):
        job.warn(
            f"Band {numbers['alpha']} of {name} is marked as alpha but looks like near-infrared; using it so."
        )
        numbers["nir"] = numbers.pop("alpha")
        file = _raster_file(path, dataset, numbers)
    numbers.pop("alpha", None)
    sample = _sample(file, filled)
    if not sample.size:
        job.warn(f"{name} holds no data: every cell is nodata.")

    if kind == "auto" and len(numbers) == 1 and options.z_unit != "auto":
        kind = "chm"
    kind = _settle_kind(kind, _apparent_kind(dataset, file, sample), len(numbers), name)
    white = 1.0
    if kind == "photo":
        white = _white_level(dataset, file, sample)
        file = _scaled(file, 1 / white)
        _describe_photo(numbers, sample, name, job)
    elif kind != "mask":
        band = dataset.GetRasterBand(file.numbers[0])
        unit = height_unit(crs, name, job, chosen=options.z_unit, declared=band.GetUnitType())
        sentinels = _integer_sentinels(band)
        if kind == "chm":
            codes = [code * file.scales[0] + file.offsets[0] for code in (*sentinels, 9999, -99)]
            _refuse_elevations(sample[~np.isin(sample, np.array(codes, np.float32))] * unit, name, job)
            if band.GetNoDataValue() == 0:
                job.warn(
                    f"{name} marks 0 as nodata. If open ground is 0, it counts as unsurveyed and figures per "
                    "hectare come out too high: unset the nodata value."
                )
        file = replace(_scaled(file, unit), sentinels=sentinels, plausible=_PLAUSIBLE_METRES[kind])

    bands = tuple(numbers) if kind == "photo" else (kind,)
    paths = tuple(dataset.GetFileList() or ())
    grid = _grid(extent, transform, frame)
    return Raster(file, kind, bands, crs, transform, frame, grid, tuple(filled), paths, white)


def _open_dataset(path: str) -> gdal.Dataset:
    name = Path(path).name
    if Path(path).suffix.lower() in (".las", ".laz"):
        raise CrownwiseError(f"{name} is a point cloud, not a raster. Run canopyheightmodel on it first.")
    with gdal_errors(f"{name} could not be opened as a raster", "Check the path, and that QGIS can show it."):
        dataset = gdal.OpenEx(path, gdal.OF_RASTER | gdal.OF_VERBOSE_ERROR)
    if dataset is None or not dataset.RasterCount:
        raise CrownwiseError(f"{name} holds no raster bands. Choose a photo or a height raster.")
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


def _grid(extent: Window, transform: Transform, frame: MetricCRS) -> Grid:
    """The file's own grid if its pixels are square and upright, or else one with cells of equal area."""
    _, a, b, _, c, d = transform
    west, south, east, north = frame.bounds_in_metres(pixel_bounds(extent, transform))
    if not (frame.reprojects or b or c) and math.isclose(abs(a), abs(d), rel_tol=0.005 / max(extent.shape)):
        return Grid(west, north, abs(a) * frame.unit, extent.rows, extent.cols)
    x0, y0 = pixel_bounds(Window(extent.rows // 2, extent.cols // 2, 0, 0), transform)[:2]
    x, y = frame.to_metres(x0 + np.array([0, a, b]), y0 + np.array([0, c, d]))
    area = abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0]))
    cell = float(f"{math.sqrt(area):.2g}")
    rows, cols = (math.ceil(length / cell - 1e-6) for length in (north - south, east - west))
    return Grid(west, north, cell, rows, cols)


def _band_numbers(dataset: gdal.Dataset, name: str, chosen: Mapping[str, int]) -> dict[str, int]:
    bands = [dataset.GetRasterBand(number + 1) for number in range(dataset.RasterCount)]
    interpretations = [gdal.GetColorInterpretationName(b.GetColorInterpretation()) for b in bands]
    numbers = assign_bands([b.GetDescription() for b in bands], interpretations, chosen, name)
    return {GREY: numbers["alpha"]} if list(numbers) == ["alpha"] else numbers


def _raster_file(path: str, dataset: gdal.Dataset, numbers: Mapping[str, int]) -> RasterFile:
    colours = tuple(number for colour, number in numbers.items() if colour != "alpha")
    bands = [dataset.GetRasterBand(number) for number in colours]
    scales, offsets = tuple(b.GetScale() or 1.0 for b in bands), tuple(b.GetOffset() or 0.0 for b in bands)
    extent = Window(0, 0, dataset.RasterYSize, dataset.RasterXSize)
    return RasterFile(path, colours, extent, scales, offsets, numbers.get("alpha"))


def _scaled(file: RasterFile, factor: float) -> RasterFile:
    scales, offsets = (tuple(factor * value for value in values) for values in (file.scales, file.offsets))
    return replace(file, scales=scales, offsets=offsets)


def _sample(file: RasterFile, filled: Sequence[Window]) -> np.ndarray:
    """Valid values of all bands, from a few windows spread over the file."""
    blocks = (file.read(window) for window in spread_windows(file.extent, filled, _SAMPLE_SIZE))
    with_data = (values[:, valid].ravel() for values, valid in blocks if valid.any())
    return np.concatenate([np.empty(0, np.float32), *itertools.islice(with_data, _SAMPLE_WINDOWS)])


def _is_continuous(file: RasterFile, filled: Sequence[Window]) -> bool:
    """Whether the alpha band is a picture: a true one is clear or opaque nearly everywhere."""
    alpha = _sample(replace(file, numbers=(file.alpha or 1,)), filled)
    return bool(alpha.size and np.mean(alpha < alpha.max()) > 0.5)


def _apparent_kind(dataset: gdal.Dataset, file: RasterFile, sample: np.ndarray) -> str:
    band = dataset.GetRasterBand(file.numbers[0])
    if len(file.numbers) > 1 or dataset.GetMetadataItem(KIND_KEY) == "index":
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


def _white_level(dataset: gdal.Dataset, file: RasterFile, sample: np.ndarray) -> float:
    """The value of white: 255 for bytes, and otherwise the first common full scale that fits."""
    if dataset.GetMetadataItem(KIND_KEY) == "index" or not sample.size:
        return 1.0
    if dataset.GetRasterBand(file.numbers[0]).DataType == gdal.GDT_Byte:
        return 255 * file.scales[0] + file.offsets[0]
    bright = float(np.percentile(sample, 99.5))
    return next((level for level in _WHITE_LEVELS if bright <= 1.05 * level), bright)


def _describe_photo(numbers: Mapping[str, int], sample: np.ndarray, name: str, job: Job) -> None:
    if len(numbers) > 1 and sample.size and np.mean(sample == 0) > _COLLAR_SHARE:
        job.warn(
            f"Much of {name} is black. If that is a border, set its nodata value to 0, or it counts as "
            "treeless land and lowers the figures per hectare."
        )
    bands = ", ".join(f"{colour} is band {number}" for colour, number in numbers.items())
    job.info(f"{name} is read as a photo: {bands}.")


def _integer_sentinels(band: gdal.Band) -> tuple[float, ...]:
    """The ends of an integer type's range, which stand for nodata far more often than for a height."""
    dtype = np.dtype(gdal_array.GDALTypeCodeToNumericTypeCode(band.DataType))
    if dtype.kind not in "iu":
        return ()
    ends = np.iinfo(dtype)
    if ends.max == 255 and (band.GetScale() or 1) != 1:
        return ()
    return (ends.max, ends.min, ends.min + 1) if ends.min else (ends.max,)


def _refuse_elevations(metres: np.ndarray, name: str, job: Job) -> None:
    if not metres.size:
        return
    low, middle, high = np.percentile(metres, [1, 50, 99])
    if high > MAX_TREE_HEIGHT or low > 45 or middle < -5:
        other_unit = " If it holds heights in another unit, set Z_UNIT." if abs(low) < 0.1 * high else ""
        raise CrownwiseError(
            f"{name} holds values from {low:.0f} to {high:.0f} m, so it looks like an elevation model rather "
            f"than heights above ground. Run normalizesurface on it first.{other_unit}"
        )
    if high > _SUSPICIOUS_HEIGHT:
        job.warn(f"{name} has trees of {high:.0f} m. If its heights are in feet, set Z_UNIT.")
    if 0 < metres.max() <= 1:
        job.warn(f"No sampled cell of {name} is over 1 m. If it holds an index, set INPUT_KIND to photo.")
    if metres.min() > 3:
        job.warn(
            f"No sampled cell of {name} is lower than {metres.min():.0f} m. If it holds elevations rather than "
            "heights above ground, every tree will be too tall: run normalizesurface on it first."
        )
