"""Finishes opening heights: their true cells, what their empty cells mean, and what has to be mended."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from osgeo import gdal, gdal_array

from ..geometry.grid import Window
from ..runtime.job import Job
from .empty_cells import (
    WIDEST_OPENING,
    ground_is_empty,
    is_pitted,
    is_speckled,
    is_speckled_with_zeros,
    open_ground,
)
from .enlargement import original_cells
from .ground_level import check_bare_ground, check_for_index, check_range
from .height_files import HeightFile, Repairs
from .height_gaps import zeros_in_canopy
from .height_units import height_unit
from .raster_samples import Blocks, height_sample, valid_pixels
from .rasters import KIND_KEY, Raster, pixel_grid, spread_windows

_PLAUSIBLE_METRES = {"chm": (-50.0, 200.0), "elevation": (-500.0, 9000.0)}
# A file with more pixels than this in absent blocks, and this share of them, is a mosaic of scattered plots.
_MOSAIC_PIXELS, _MOSAIC_SHARE = 1e8, 0.9
# Repairs are counted in all windows of this size if there are no more than this, and else in a sample.
_WINDOW, _ALL_WINDOWS, _SAMPLED_WINDOWS = 256, 64, 12
# The ground is judged in cells no finer than this, in metres, so that a window holds more than a crown.
_GROUND_CELL = 0.25


def as_heights(
    raster: Raster, dataset: gdal.Dataset, z_unit: str, is_terrain: bool, blocks: Blocks, job: Job
) -> Raster:
    """`raster` is a `chm` or an `elevation` as it is stored, and `blocks` are a sample of its file."""
    file, name = raster.file, raster.name
    band = dataset.GetRasterBand(file.numbers[0])
    unit = height_unit(raster.crs, name, job, chosen=z_unit, declared=band.GetUnitType())
    sentinels = _integer_sentinels(band)
    metres = replace(file.scaled(unit), sentinels=sentinels, plausible=_PLAUSIBLE_METRES[raster.kind])
    raster = replace(raster, file=metres, unit_is_chosen=z_unit != "auto")
    sample = height_sample(metres, raster.filled_pixels)
    if original := original_cells(metres, sample, raster.transform, raster.frame.unit):
        transform, filled = original.transform(raster.transform), map(original.covering, raster.filled_pixels)
        grid = pixel_grid(original.extent, transform, raster.frame)
        job.repaired(
            f"{name} repeats cells of {grid.cell:.3g} m in cells of {raster.grid.cell:.3g} m, so all of it is "
            "read in the original ones."
        )
        raster = replace(raster, file=original, transform=transform, grid=grid, filled_pixels=tuple(filled))
        sample = height_sample(original, raster.filled_pixels)

    repairs, heights = Repairs(raster.grid.cell, is_terrain), [block for _, block in sample]
    if raster.kind == "chm":
        if heights and ground_is_empty(heights, name, job):
            raster, repairs = _with_open_ground(raster, repairs, job)
            grounded = HeightFile.of(raster.file, repairs)
            heights = [grounded.stages(window).cleared for window, _ in sample]
        elif (band.GetNoDataValue() == 0 and not file.ignores_declared_nodata) or (0, 0) in file.voids:
            job.warn(
                f"{name} marks 0 as nodata. If open ground is 0, it counts as unsurveyed and figures per "
                "hectare come out too high: unset the nodata value."
            )
        stored: np.ndarray = valid_pixels(blocks, 1).ravel()
        codes = [code * file.scales[0] + file.offsets[0] for code in (*sentinels, 9999, -99)]
        stored = stored[~np.isin(stored, np.array(codes, np.float32))]
        ground = np.zeros(len(stored) if repairs.ground else 0)
        check_range(np.concatenate([stored * unit, ground]), name, raster.unit_is_chosen, job)
        if dataset.GetMetadataItem(KIND_KEY) != "chm":
            check_for_index(stored * unit, name, job)
        if heights and not repairs.ground:
            _check_ground(raster, heights, job)
        raster = _with_absent_blocks(raster, dataset, job)
    if not is_terrain:
        zeros = is_speckled_with_zeros(heights)
        if zeros or is_speckled(heights):
            heights = [
                np.where(zeros & zeros_in_canopy(block), np.float32("nan"), block) for block in heights
            ]
            repairs = repairs._replace(speckled=True, pitted=is_pitted(heights), zero_is_empty=zeros)
    mended = HeightFile.of(raster.file, repairs)
    _log_repairs(mended, raster.filled_pixels, job)
    return replace(raster, file=mended)


def _integer_sentinels(band: gdal.Band) -> tuple[float, ...]:
    """The ends of an integer type's range, which stand for nodata far more often than for a height."""
    dtype = np.dtype(gdal_array.GDALTypeCodeToNumericTypeCode(band.DataType))
    if dtype.kind not in "iu":
        return ()
    ends = np.iinfo(dtype)
    if ends.max == 255 and (band.GetScale() or 1) != 1:
        return ()
    return (ends.max, ends.min, ends.min + 1) if ends.min else (ends.max,)


def _check_ground(raster: Raster, heights: Sequence[np.ndarray], job: Job) -> None:
    stride = max(math.floor(_GROUND_CELL / raster.grid.cell), 1)
    if stride > 1:
        heights = [block for _, block in height_sample(raster.file, raster.filled_pixels, stride, count=4)]
    if heights:
        check_bare_ground(heights, stride * raster.grid.cell, raster.name, job)


def _with_open_ground(raster: Raster, repairs: Repairs, job: Job) -> tuple[Raster, Repairs]:
    file, cell = raster.file, raster.grid.cell
    ground = open_ground(file, raster.filled_pixels, cell, job)
    job.warn(
        f"Only the crowns of {raster.name} have values, so its empty cells count as open ground, except in "
        f"openings over {WIDEST_OPENING:g} m wide. If the survey ends elsewhere, give its outline as STANDS."
    )
    reach = math.ceil(WIDEST_OPENING / cell) + ground.step
    filled = tuple(window.grown(reach) & file.extent for window in raster.filled_pixels)
    return replace(raster, filled_pixels=filled), repairs._replace(ground=ground)


def _with_absent_blocks(raster: Raster, dataset: gdal.Dataset, job: Job) -> Raster:
    """With no nodata value, a GeoTIFF leaves out the blocks that are 0, and those are open ground."""
    extent = raster.file.extent
    absent = extent.cells - sum(window.cells for window in raster.filled_pixels)
    if absent <= 0 or dataset.GetRasterBand(raster.file.numbers[0]).GetMaskFlags() != gdal.GMF_ALL_VALID:
        return raster
    subject = f"{raster.name} has no nodata value, and stores nothing for {_area(absent, raster.grid.cell)}"
    if dataset.GetDriver().ShortName != "GTiff" or absent > max(_MOSAIC_PIXELS, _MOSAIC_SHARE * extent.cells):
        job.warn(f"{subject}. Most of that counts as unsurveyed: to be exact, declare a nodata value.")
        return raster
    job.repaired(f"{subject}. That is read as open ground; if it was not surveyed, declare a nodata value.")
    return replace(raster, filled_pixels=(extent,))


def _log_repairs(file: HeightFile, filled: Sequence[Window], job: Job) -> None:
    windows = spread_windows(file.extent, filled, _WINDOW)
    counted = windows if len(windows) <= _ALL_WINDOWS else windows[:_SAMPLED_WINDOWS]
    counts = np.zeros(5)
    for window in counted:
        stored, cleared, mended = file.stages(window)
        was_empty, is_cleared = np.isnan(stored), np.isnan(cleared)
        changes = (
            was_empty & ~is_cleared,
            was_empty & is_cleared & ~np.isnan(mended),
            is_cleared & (stored == 0) & (mended != 0),
            is_cleared & (abs(stored) > 0),
            mended > cleared,
        )
        counts += [np.count_nonzero(change) for change in changes]
    repairs = (
        "empty cells were taken as open ground",
        "voids in the terrain were interpolated" if file.repairs.is_terrain else "narrow gaps were filled",
        "seams or holes of 0 were filled",
        "spikes were removed",
        "pits were filled",
    )
    scale = sum(window.cells for window in windows) / max(sum(window.cells for window in counted), 1)
    about = "about " if scale > 1 else ""
    for repair, count in itertools.compress(zip(repairs, counts), counts):
        job.repaired(f"In {file.name}, {repair} over {about}{_area(count * scale, file.repairs.cell)}.")


def _area(cells: float, cell: float) -> str:
    area = cells * cell**2
    return f"{area / 1e4:,.2f} ha" if area >= 1e4 else f"{area:,.0f} m²" if area >= 10 else f"{area:.2g} m²"
