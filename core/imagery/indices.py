"""Vegetation indices from a photo's bands, as arrays or as a raster file."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ..io.raster_writing import create_rasters
from ..io.rasters import Block, Raster
from ..runtime.errors import CrownwiseError, require_choice
from ..runtime.job import Job
from .index_names import INDICES


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)


def _contrast(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _ratio(first - second, first + second)


def _excess_green(red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> np.ndarray:
    return _ratio(2 * green - red - blue, red + green + blue)


def _hue(red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(3**0.5 * (green - blue), 2 * red - green - blue)) % 360


_FORMULAS: dict[str, Callable[..., np.ndarray]] = {
    "ndvi": _contrast,
    "nir_minus_red": np.subtract,
    "green_minus_red": np.subtract,
    "nir": np.copy,
    "green": np.copy,
    "excess_green": _excess_green,
    "green_red_ratio": _ratio,
    "ngrdi": _contrast,
    "hue": _hue,
}


def compute_index(name: str, bands: Mapping[str, np.ndarray]) -> np.ndarray:
    """One of `INDICES`, from bands by colour. A ratio is 0 where its divisor is."""
    name = choose_index(name, bands)
    if name == "brightness":
        return np.mean(list(bands.values()), axis=0)
    return _FORMULAS[name](*(bands[colour] for colour in INDICES[name].bands))


def possible_indices(bands: Collection[str]) -> list[str]:
    return [name for name, index in INDICES.items() if all(colour in bands for colour in index.bands)]


def choose_index(name: str, bands: Collection[str]) -> str:
    """Checks that the bands allow an index. For `auto`, the best sign of vegetation that they allow."""
    require_choice("INDEX", name, ("auto", *INDICES))
    possible = possible_indices(bands)
    if name == "auto":
        return next(index for index in ("ndvi", "excess_green", "ngrdi", "brightness") if index in possible)
    if name not in possible:
        lacking = next(colour for colour in INDICES[name].bands if colour not in bands)
        raise CrownwiseError(
            f"The index {name} needs a {lacking} band, and this raster has {', '.join(bands)}. "
            f"Give its number as {lacking.upper()}_BAND, or choose one of: {', '.join(possible)}."
        )
    return name


def write_index(photo: Raster, index: str, output: str | Path, job: Job) -> None:
    """Bands and their differences come out in the file's own numbers, as a raster calculator gives them."""
    index = choose_index(index, photo.bands)
    job.info(f"Computing {index}: {INDICES[index].formula}.")
    with create_rasters(photo.grid, photo.frame, (output, "index", index)) as write:
        for window, layers in photo.map(partial(_layers_of_block, photo, index), 0, job):
            write(window, *layers)


def index_of_block(photo: Raster, index: str, block: Block) -> np.ndarray:
    """The index of a block that was read from `photo`, with NaN at nodata."""
    return block.masked(compute_index(index, dict(zip(photo.bands, block.values * photo.white))))


def _layers_of_block(photo: Raster, index: str, block: Block) -> list[np.ndarray]:
    return [index_of_block(photo, index, block)]
