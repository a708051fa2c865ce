"""Finishes opening a photo: its collar, the order of its bands, and the value of white."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from osgeo import gdal

from ..runtime.job import Job
from .band_choice import band_labels
from .band_order import INFRARED_FIRST, RGB, BandOrder, infer_order
from .bands import colour_named, in_fixed_order
from .collars import WHITE_LEVELS, find_collars
from .raster_samples import Blocks, sample_blocks, valid_pixels
from .rasters import Raster

_ORDER_PIXELS = 20_000


def as_photo(
    raster: Raster, dataset: gdal.Dataset, chosen: Mapping[str, int], blocks: Blocks, job: Job
) -> Raster:
    """`raster` has its bands as they are labelled, and `blocks` are a sample of its file."""
    file, name = raster.file, raster.name
    band = dataset.GetRasterBand(file.numbers[0] if not file.palette else 1)
    is_bytes = band.DataType == gdal.GDT_Byte or bool(file.palette)
    # One band of fractions is an index, in which 0 and 1 are values like any other.
    if len(file.numbers) > 1 or band.DataType not in (gdal.GDT_Float32, gdal.GDT_Float64):
        nodata = None if file.palette else band.GetNoDataValue()
        if collars := find_collars(raster, blocks, is_bytes, nodata, job):
            file = replace(file, collars=collars)
            blocks = sample_blocks(file, raster.filled_pixels)
    pixels = valid_pixels(blocks, len(file.numbers))
    white = 255 * file.scales[0] + file.offsets[0] if is_bytes else _white_level(pixels)

    labelled = numbers = dict(zip(raster.bands, file.numbers))
    sure = True
    if len(labelled) >= 3 and not file.palette:
        numbers, sure = _settle_order(labelled, pixels, dataset, chosen)
    bands = ", ".join(f"{colour} is band {number}" for colour, number in numbers.items())
    basis = "" if numbers == labelled else ", going by its colours"
    job.info(f"{name} is read as a photo{' with a palette' if file.palette else ''}{basis}: {bands}.")
    if not sure:
        job.warn(
            f"The bands of {name} are not named, so their order is a guess: {bands}. If that is wrong, give "
            "their numbers as RED_BAND, GREEN_BAND, BLUE_BAND and NIR_BAND."
        )
    return replace(
        raster,
        file=file.reordered(numbers.values()).scaled(1 / white),
        bands=tuple(numbers),
        white=white,
        labels=() if numbers == labelled else tuple(labelled.items()),
    )


def _white_level(pixels: np.ndarray) -> float:
    """The first common full scale that fits."""
    bright = float(np.percentile(pixels, 99.5)) if pixels.size else 1.0
    return next((level for level in WHITE_LEVELS if bright <= 1.05 * level), bright)


def _settle_order(
    labelled: dict[str, int], pixels: np.ndarray, dataset: gdal.Dataset, chosen: Mapping[str, int]
) -> tuple[dict[str, int], bool]:
    """Band numbers by colour, and whether they are sure. `pixels` are in the order of `labelled`."""
    in_file = sorted(labelled.values())
    descriptions, interpretations = ([colour_named(each) for each in names] for names in band_labels(dataset))
    stated = {c: n for c, n in labelled.items() if chosen.get(c) == n or descriptions[n - 1] == c}
    tags = tuple(interpretations[number - 1] for number in in_file[:3])
    # No program marks bands in another order unless it is told to.
    if tags != RGB and any(tag in RGB for tag in tags):
        return labelled, True
    if stated.get("nir") == in_file[0] and len(in_file) <= 4:
        order = BandOrder(INFRARED_FIRST[: len(in_file)], True)
    elif stated.keys() & set(RGB):
        return labelled, True
    else:
        step = pixels.shape[1] // _ORDER_PIXELS | 1
        order = infer_order(pixels[np.argsort(list(labelled.values())), ::step], tags == RGB)
    numbers = dict(zip(order.colours, in_file))
    if any(numbers.get(colour) != number for colour, number in stated.items()):
        return labelled, True
    numbers.update({f"band{number}": number for number in in_file[len(numbers) :]})
    return in_fixed_order(numbers), order.sure
