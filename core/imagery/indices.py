"""Vegetation indices from a photo's bands."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import numpy as np

from ..runtime.errors import CrownwiseError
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
