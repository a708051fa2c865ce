"""The image that templates are matched against, and the features of each candidate for the classifier."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from ....data.scene import Scene
from ....filters.smoothing import convolve
from ....imagery.indices import compute_index
from ....io.bands import COLOURS, GREY
from ....runtime.json_fields import JsonField
from ..render.library import TemplateFamily
from ..render.views import Direction
from .correlation import match_at

# The ring around a crown is this share of its radius wide, and at least two cells.
_RING_SHARE, _MIN_RING = 0.5, 2
# Keeps ratios and logarithms of black cells finite.
_DARK = 0.01
_BATCH_VALUES = 1 << 20

_BANDS = (*COLOURS, GREY)
_RATIOS = (("nir", "red"), ("green", "red"), ("green", "blue"))
_SHAPE_FEATURES = {
    "fit": "The squared correlation with the template",
    "radius": "The logarithm of the crown's radius",
    "seen": "The share of the crown that is on the photo",
    "level": "Matched band: mean",
    "contrast": "Matched band: lit side less shaded side, by regression",
    "core": "Matched band: the middle less the whole crown",
    "edge": "Matched band: the crown less the ring around it",
    "sideways": "Matched band: lopsidedness across the light",
    "texture": "Matched band: standard deviation",
    "shadow": "Brightness beyond the shaded side, against the lit part",
    "sunny_side": "Brightness beyond the sunny side, against the lit part",
    "greenness": "Vegetation index: mean",
    "green_core": "Vegetation index: the middle less the whole crown",
    "green_edge": "Vegetation index: the crown less the ring around it",
    "green_spread": "Vegetation index: standard deviation",
    "green_sunward": "Vegetation index: rise towards the sun",
    "green_sideways": "Vegetation index: lopsidedness across the light",
}
HEIGHT_FEATURES = {
    "height": "Height: mean",
    "height_core": "Height: the middle less the whole crown",
    "height_edge": "Height: the crown less the ring around it",
}


def _descriptions(bands: Collection[str], heights: bool) -> dict[str, str]:
    colours = [band for band in _BANDS if band in bands]
    ratios = [(top, bottom) for top, bottom in _RATIOS if top in bands and bottom in bands]
    return {
        **_SHAPE_FEATURES,
        **{f"contrast_{band}": f"Band {band}: lit side less shaded side, by regression" for band in colours},
        **{f"lit_{band}": f"Band {band}: mean of the lit part" for band in colours},
        **{
            f"{top}_over_{bottom}": f"The ratio of {top} to {bottom} in the lit part"
            for top, bottom in ratios
        },
        **(HEIGHT_FEATURES if heights else {}),
    }


# Every feature that there is. Model files hold these names.
FEATURE_DESCRIPTIONS = _descriptions(_BANDS, heights=True)


def feature_names(bands: Collection[str], heights: bool) -> tuple[str, ...]:
    """The features that a photo with these bands allows."""
    return tuple(_descriptions(bands, heights))


def read_feature_names(saved: JsonField) -> tuple[str, ...]:
    return tuple(name.text(FEATURE_DESCRIPTIONS) for name in saved.items(1, len(FEATURE_DESCRIPTIONS)))


def ring_width(radius_cells: float) -> int:
    return max(math.ceil(_RING_SHARE * radius_cells), _MIN_RING)


@dataclass(frozen=True)
class PaddedImage:
    """A scene's layers as (row, column, layer), with `padding` cells around them. `matched` is the one to correlate.

    Nodata and the padding are filled from the nearest data, so that a border looks like no crown's edge.
    """

    layers: np.ndarray
    names: tuple[str, ...]
    matched: np.ndarray
    padding: int
    cell: float

    @classmethod
    def from_scene(cls, scene: Scene, index: str, padding: int) -> PaddedImage:
        valid = np.pad(scene.valid, padding)
        given = {band: values for band, values in scene.bands.items() if band in _BANDS} or scene.bands
        if scene.heights is not None:
            given = {**given, "height": scene.heights}
        padded = {name: np.pad(values, padding) for name, values in given.items()}
        layers = _fill_nodata(padded, valid, padding)
        bands = {name: values for name, values in layers.items() if name != "height"}
        matched, green = compute_index(index, bands), compute_index("auto", bands)
        layers.update(
            matched=matched, matched_squared=matched**2, greenness=green, greenness_squared=green**2,
            brightness=compute_index("brightness", bands), valid=valid,
        )  # fmt: skip
        stacked = np.stack(list(layers.values()), axis=-1, dtype=np.float32)
        return cls(stacked, tuple(layers), matched, padding, scene.cell)


def _fill_nodata(layers: Mapping[str, np.ndarray], valid: np.ndarray, reach: int) -> dict[str, np.ndarray]:
    weights = np.exp(-8 * np.abs(np.linspace(-1, 1, 2 * reach + 1))).astype(np.float32)
    totals = np.maximum(convolve(valid.astype(np.float32), weights), np.float32(1e-30))
    return {
        name: np.where(valid, values, convolve(values * valid, weights) / totals)
        for name, values in layers.items()
    }


def match_features(
    image: PaddedImage, family: TemplateFamily, sun: Direction, rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The correlation and every feature of the family's best match, with its apex on these cells of the scene."""
    correlation, templates = match_at(image.matched, family, rows + image.padding, cols + image.padding)
    offsets, weights = _filter_bank(family, sun, image.cell)
    width, depth = image.layers.shape[1:]
    cells, steps = image.layers.reshape(-1, depth), offsets @ [width, 1]
    apexes = (rows + image.padding) * width + cols + image.padding
    sums = np.empty((len(apexes), weights.shape[1], depth), np.float32)
    for template, own in enumerate(weights):
        matching = np.flatnonzero(templates == template)
        for batch in np.array_split(matching, len(matching) * len(steps) * depth // _BATCH_VALUES + 1):
            sums[batch] = own @ cells.take(apexes[batch, None] + steps, axis=0)
    mean, lit, contrast, core, sunny, shady, sunward, sideways = (
        dict(zip(image.names, part)) for part in np.ascontiguousarray(sums.transpose(1, 2, 0))
    )

    def std(name: str) -> np.ndarray:
        return np.sqrt(np.maximum(mean[f"{name}_squared"] - mean[name] ** 2, 0))

    def edge(name: str) -> np.ndarray:
        return mean[name] - (sunny[name] + shady[name]) / 2

    features = {
        "fit": correlation * np.abs(correlation),
        "radius": np.full(len(apexes), math.log(family.radius)),
        "seen": mean["valid"],
        "level": mean["matched"],
        "contrast": contrast["matched"],
        "core": core["matched"] - mean["matched"],
        "edge": edge("matched"),
        "sideways": np.abs(sideways["matched"]),
        "texture": std("matched"),
        "shadow": _log_ratio(shady["brightness"], lit["brightness"]),
        "sunny_side": _log_ratio(sunny["brightness"], lit["brightness"]),
        "greenness": mean["greenness"],
        "green_core": core["greenness"] - mean["greenness"],
        "green_edge": edge("greenness"),
        "green_spread": std("greenness"),
        "green_sunward": sunward["greenness"],
        "green_sideways": np.abs(sideways["greenness"]),
    }
    for band in mean.keys() & _BANDS:
        features.update({f"contrast_{band}": contrast[band], f"lit_{band}": lit[band]})
    for top, bottom in _RATIOS:
        if top in lit and bottom in lit:
            features[f"{top}_over_{bottom}"] = _log_ratio(lit[top], lit[bottom])
    if "height" in mean:
        features.update(
            height=mean["height"], height_core=core["height"] - mean["height"], height_edge=edge("height")
        )
    return correlation, {name: values.astype(np.float32) for name, values in features.items()}


def _log_ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.log((np.maximum(top, 0) + _DARK) / (np.maximum(bottom, 0) + _DARK))


def _filter_bank(family: TemplateFamily, sun: Direction, cell: float) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of the mask and its ring, and weights (template, filter, offset) over them.

    The filters give the means of the crown and of its lit part, the contrast, the means of the core and of the
    ring's sunny and shady sides, and the slopes towards the sun and across it.
    """
    width = ring_width(family.radius / cell)
    distance = distance_transform_edt(np.pad(family.to_image(1.0), width) == 0)
    ring = np.argwhere((distance > 0) & (distance <= width)) - family.reach - width
    offsets = np.vstack([family.offsets, ring])
    south, east = (offsets - family.offsets.mean(axis=0)).T * cell / family.radius
    azimuth = math.radians(sun.azimuth)
    sunward = east * math.sin(azimuth) - south * math.cos(azimuth)
    sideways = east * math.cos(azimuth) + south * math.sin(azimuth)
    inside, squared = np.arange(len(offsets)) < len(family.offsets), south**2 + east**2

    def mean(over: np.ndarray) -> np.ndarray:
        return over / over.sum()

    core = mean(inside * np.exp(-4 * squared))
    sides = mean(~inside & (sunward >= 0)), mean(~inside & (sunward < 0))
    slopes = mean(inside) * sunward, mean(inside) * sideways
    weights = []
    for values, lit in zip(family.values, family.lit):
        # A template has norm 1, so its product with a band is the slope of their regression.
        own = (np.pad(part, (0, len(ring))) for part in (mean(lit + 1e-9), values * np.ptp(values)))
        weights.append([mean(inside), *own, core, *sides, *slopes])
    return offsets, np.array(weights, np.float32)
