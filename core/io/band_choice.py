"""Chooses the bands of a file to read: a photo's colours, a palette's channels, or one band of heights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from osgeo import gdal

from ..geometry.grid import Window
from ..runtime.errors import listing
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT
from .band_order import RGB
from .bands import GREY, assign_bands, height_band
from .raster_files import RasterFile
from .raster_samples import sample_blocks, valid_pixels

# From entry to entry a ramp keeps its course to within this many levels, while a photo's palette zigzags.
_RAMP_BEND = 4


def choose_bands(
    path: str, dataset: gdal.Dataset, kind: str, chosen: Mapping[str, int], has_z_unit: bool, job: Job
) -> tuple[RasterFile, dict[str, int]]:
    """The file to read, and the numbers of its bands by colour, as they are labelled."""
    name = Path(path).name
    descriptions, interpretations = band_labels(dataset)
    if kind not in ("photo", "mask") and not chosen and (number := height_band(descriptions, name)):
        # The highest return is right for a canopy or a surface, but elevations may be meant as terrain.
        (job.warn if kind == "elevation" else job.info)(
            f"{name} holds heights, in the bands {listing(descriptions)}. Reading {descriptions[number - 1]}, "
            f"band {number}; to use another, save it alone."
        )
        return _raster_file(path, dataset, {GREY: number}), {GREY: number}

    numbers = assign_bands(descriptions, interpretations, chosen, name)
    numbers = {GREY: numbers["alpha"]} if list(numbers) == ["alpha"] else numbers
    file = _raster_file(path, dataset, numbers)
    if "alpha" in numbers and len(numbers) == 4 and "nir" not in numbers and _is_picture(file):
        job.warn(
            f"Band {numbers['alpha']} of {name} is marked as alpha but looks like near-infrared or another "
            "colour; using it so."
        )
        numbers["nir"] = numbers.pop("alpha")
        file = _raster_file(path, dataset, numbers)
    numbers.pop("alpha", None)

    may_be_photo = kind == "photo" or (kind == "auto" and not has_z_unit)
    if may_be_photo and file.numbers == (1,) and (palette := _palette(dataset.GetRasterBand(1))):
        entries = np.unique(valid_pixels(sample_blocks(file, file.filled()), 1)).astype(np.int64)
        colours = np.array(palette)[entries.clip(0, len(palette) - 1), :3]
        if kind == "auto" and entries.size and _is_legend(entries, palette, dataset.GetRasterBand(1)):
            job.info(f"The colour table of {name} is taken for a legend. If it is a photo, set INPUT_KIND.")
            return file, numbers
        numbers = dict(zip(RGB, (1, 2, 3))) if np.ptp(colours, axis=1).any() else {GREY: 1}
        ones, zeros = (1.0,) * len(numbers), (0.0,) * len(numbers)
        file = replace(file, numbers=tuple(numbers.values()), scales=ones, offsets=zeros, palette=palette)
    return file, numbers


def band_labels(dataset: gdal.Dataset) -> tuple[list[str], list[str]]:
    """Each band's description, and the name of its colour interpretation."""
    bands = [dataset.GetRasterBand(number + 1) for number in range(dataset.RasterCount)]
    interpretations = [gdal.GetColorInterpretationName(band.GetColorInterpretation()) for band in bands]
    return [band.GetDescription() for band in bands], interpretations


def _raster_file(path: str, dataset: gdal.Dataset, numbers: Mapping[str, int]) -> RasterFile:
    colours = tuple(number for colour, number in numbers.items() if colour != "alpha")
    bands = [dataset.GetRasterBand(number) for number in colours]
    scales, offsets = tuple(b.GetScale() or 1.0 for b in bands), tuple(b.GetOffset() or 0.0 for b in bands)
    extent = Window(0, 0, dataset.RasterYSize, dataset.RasterXSize)
    return RasterFile(path, colours, extent, scales, offsets, numbers.get("alpha"))


def _is_picture(file: RasterFile) -> bool:
    """Whether the alpha band is a picture: a true one is clear or opaque nearly everywhere."""
    both = replace(file, numbers=(*file.numbers, file.alpha or 1), scales=(1.0,) * 4, offsets=(0.0,) * 4)
    pixels = valid_pixels(sample_blocks(both, file.filled()), 4)
    # A white border is as bright in either.
    alpha = pixels[3, pixels.min(axis=0) < pixels.max(initial=0)]
    return bool(alpha.size and np.mean(alpha < alpha.max()) > 0.5)


def _palette(band: gdal.Band) -> tuple[tuple[int, ...], ...]:
    """Red, green, blue and alpha of each entry. That of the nodata value is clear."""
    table, nodata = band.GetColorTable(), band.GetNoDataValue()
    if table is None or band.DataType not in (gdal.GDT_Byte, gdal.GDT_UInt16):
        return ()
    entries = map(table.GetColorEntry, range(table.GetCount()))
    return tuple((*entry[:3], 0 if index == nodata else entry[3]) for index, entry in enumerate(entries))


def _is_legend(entries: np.ndarray, palette: Sequence[Sequence[int]], band: gdal.Band) -> bool:
    """Whether a colour table only paints heights. `entries` are those in use."""
    if band.DataType != gdal.GDT_Byte or (band.GetScale() or 1) != 1 or band.GetUnitType():
        return True
    heights = entries[entries <= MAX_TREE_HEIGHT]
    # A few higher numbers may be codes, as for water.
    if len(entries) - len(heights) > 3 or not heights.size:
        return False
    bends = abs(np.diff(np.array(palette)[heights.min() : heights.max() + 1, :3], 2, axis=0))
    return bool(not bends.size or np.median(bends.max(axis=1)) <= _RAMP_BEND)
