"""The colours, indices and texture of crowns, from the pixels inside them.

So that a model moves between photos, little depends on the size of a pixel: ratios are those of a crown's
mean colour, and whatever compares its pixels first blurs them to a fixed scale in metres.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ...filters.grouped import GroupedArray
from ...imagery.indices import compute_index, possible_indices
from ...io.bands import COLOURS, VISIBLE
from ...runtime.arithmetic import ratio
from .crown_cells import CrownCells
from .fields import TEXTURE_SCALES_M

Bands = Mapping[str, np.ndarray]
Metrics = dict[str, np.ndarray]

_INDEX_FIELDS = {"excess_green": "exg", "ngrdi": "ngrdi", "ndvi": "ndvi"}
# The scale at which the parts of a crown are compared: about the pixel of a national survey.
_GRAIN_M = 0.5
# Shade is darker than this share of the sunlit part.
_SHADE = 0.6
# An excess green above that of grey and brown wood. In a warm photo even live foliage has more red than green.
_LIVE_FOLIAGE = 0.05
_MIN_CELLS_TO_COMPARE = 4
_MIN_CELLS_PER_SCALE = 1.2
# Hue wraps around at magenta, and not at red, where dead crowns lie.
_LOWEST_HUE = -60.0
# Above the rounding of float32, by which the cells of an even crown differ after smoothing.
_ROUNDING = 1e-5


def photo_metrics(cells: CrownCells, bands: Bands, cell: float) -> Metrics:
    """The metrics that these bands allow. Each band holds a value for each of the `cells`."""
    grouped, brightness = cells.grouped, _brightness(bands)
    colours = {colour: band for colour, band in bands.items() if colour in COLOURS}
    grain, *grain_bands = _at_scale(cells, np.array([brightness, *colours.values()]), _GRAIN_M, cell)
    is_sunlit = grain >= (1 - _ROUNDING) * grouped.spread(grouped.mean(grain))
    sunlit = grouped.where(is_sunlit)
    means = {colour: grouped.mean(band) for colour, band in colours.items()}
    sunlit_means = {colour: sunlit.mean(band[is_sunlit]) for colour, band in zip(colours, grain_bands)}
    mean, sunlit_mean = grouped.mean(brightness), sunlit.mean(grain[is_sunlit])
    compared = {
        **_variation(grouped, grain, sunlit_mean, dict(zip(colours, grain_bands))),
        **_texture(cells, brightness, mean, cell),
    }
    comparable = (grouped.sizes >= _MIN_CELLS_TO_COMPARE) & (mean > 0)
    return {
        **{f"{colour}_mean": values for colour, values in means.items()},
        "brightness": mean,
        "sun_bright": sunlit_mean,
        **_colour_ratios(means),
        **{f"sun_{name}": values for name, values in _colour_ratios(sunlit_means).items()},
        **{name: np.where(comparable, values, np.nan) for name, values in compared.items()},
    }


def resolves(cell: float, scale: float) -> bool:
    """Whether cells of this size show texture at that scale, both in metres."""
    return scale >= _MIN_CELLS_PER_SCALE * cell


def _brightness(bands: Bands) -> np.ndarray:
    """Of the visible bands where there are any, so that a fourth band changes nothing."""
    return np.mean([bands[colour] for colour in VISIBLE if colour in bands] or list(bands.values()), axis=0)


def _at_scale(cells: CrownCells, layers: np.ndarray, scale: float, cell: float) -> np.ndarray:
    """Blurred to a standard deviation of half the scale, of which a cell's own width supplies a part."""
    return cells.smooth(layers, math.sqrt(max((scale / 2 / cell) ** 2 - 1 / 12, 0)))


def _colour_ratios(means: Bands) -> Metrics:
    pairs = {"ngrdi": ("green", "red"), "ndvi": ("nir", "red"), "gndvi": ("nir", "green")}
    metrics = {
        name: ratio(means[first] - means[second], means[first] + means[second])
        for name, (first, second) in pairs.items()
        if first in means and second in means
    }
    if all(colour in means for colour in VISIBLE):
        visible = np.array([means[colour] for colour in VISIBLE])
        red, green, blue = ratio(visible, visible.sum(axis=0))
        saturation = 1 - ratio(visible.min(axis=0), visible.max(axis=0))
        hue = (compute_index("hue", means) - _LOWEST_HUE) % 360 + _LOWEST_HUE
        metrics |= {"chr_r": red, "chr_g": green, "chr_b": blue, "exg": 2 * green - red - blue}
        metrics |= {"satur": saturation, "hue": np.where(saturation > _ROUNDING, hue, np.nan)}
    return metrics


def _variation(grouped: GroupedArray, brightness: np.ndarray, sunlit: np.ndarray, bands: Bands) -> Metrics:
    mean, deviation, skewness, _ = grouped.moments(brightness)
    metrics = {
        "bright_cv": ratio(deviation, mean),
        "bright_skw": np.where(deviation > _ROUNDING * mean, skewness, np.nan),
        "shade_pct": 100 * grouped.mean(brightness < _SHADE * grouped.spread(sunlit)),
    }
    for index in _INDEX_FIELDS.keys() & possible_indices(bands):
        values = compute_index(index, bands)
        offsets = values - grouped.spread(grouped.mean(values))
        metrics[f"{_INDEX_FIELDS[index]}_sd"] = np.sqrt(grouped.mean(offsets * offsets))
        if index == "excess_green":
            metrics["green_pct"] = 100 * grouped.mean(values > _LIVE_FOLIAGE)
    return metrics


def _texture(cells: CrownCells, brightness: np.ndarray, mean: np.ndarray, cell: float) -> Metrics:
    """The contrast that is lost between each scale and twice that, as a share of the mean brightness."""
    scales = {name: scale for name, scale in TEXTURE_SCALES_M.items() if resolves(cell, scale)}
    needed = {times * scale for scale in scales.values() for times in (1, 2)}
    blurred = {scale: _at_scale(cells, brightness[None], scale, cell)[0] for scale in needed}
    area, metrics = cells.grouped.sizes * cell**2, {}
    for name, scale in scales.items():
        contrast = np.sqrt(cells.grouped.mean((blurred[scale] - blurred[2 * scale]) ** 2))
        metrics[name] = np.where(area >= math.pi * scale**2, ratio(contrast, mean), np.nan)
    return metrics
