"""What the network is shown: a photo's colours with their contrast stretched, in cells that suit its pixels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...io.bands import COLOURS, VISIBLE
from ...io.rasters import Raster
from ...io.source import Source

# Red, green and blue; then near-infrared, NDVI and a 1 that says that the photo has them.
CHANNELS = 6

_PERCENTILES = (1, 99)
_SAMPLES, _SAMPLE_CELLS = 64, 96
# A band spans at least this share of its brightest value, so that a bare field's noise stays noise.
_MIN_CONTRAST = 0.25
# The mean and the spread of the pictures on which the encoder first learned.
_GREY, _SPREAD = np.float32(0.45), np.float32(0.225)
_LIMIT, _NDVI_GAIN = 4.0, np.float32(3.0)


def usual_cell(pixel: float) -> float:
    """The cell size in metres for ordinary trees. Coarse pixels are enlarged, but never to the finest cells."""
    return float(np.interp(pixel, (0.15, 0.6, 1.0), (0.2, 0.36, 0.48)))


def suits_network(source: Source) -> bool:
    """Whether the input is a picture. One band of fractions is taken for a vegetation index."""
    return source.kind == "photo" and (len(source.raster.bands) > 1 or source.raster.white != 1)


class Stretch(NamedTuple):
    """The values that count as black and as white, by band."""

    levels: Mapping[str, tuple[float, float]]

    @classmethod
    def from_values(cls, values: Mapping[str, np.ndarray]) -> Stretch:
        """From a sample of each band's valid values."""
        levels = {}
        for band, sample in values.items():
            low, high = map(float, np.percentile(sample, _PERCENTILES))
            spare = max(_MIN_CONTRAST * abs(high) - (high - low), 0) / 2 + 1e-6
            levels[band] = (low - spare, high + spare)
        return cls(levels)

    @classmethod
    def from_raster(cls, photo: Raster) -> Stretch:
        """Of the colours that the network knows, from windows spread over the photo."""
        photo = photo.at(max(usual_cell(photo.grid.cell), photo.grid.cell))
        blocks = [photo.read(window) for window in photo.sample_windows(_SAMPLES, _SAMPLE_CELLS)]
        values = [block.values[:, block.valid] for block in blocks] or [
            np.zeros((len(photo.bands), 1), np.float32)
        ]
        bands = dict(zip(photo.bands, np.concatenate(values, axis=1)))
        return cls.from_values({name: bands[name] for name in COLOURS if name in bands} or bands)

    def apply(self, bands: Mapping[str, np.ndarray], valid: np.ndarray) -> np.ndarray:
        """Float32 (row, column, channel), zero where there is no data. A missing colour is the others' mean."""
        planes = {band: self._standard(band, bands[band]) for band in self.levels}
        visible = [planes[band] for band in VISIBLE if band in planes] or list(planes.values())
        image = np.zeros((*valid.shape, CHANNELS), np.float32)
        for channel, band in enumerate(VISIBLE):
            image[..., channel] = planes[band] if band in planes else sum(visible) / len(visible)
        if "nir" in planes and "red" in planes:
            nir, red = np.maximum(bands["nir"], 0), np.maximum(bands["red"], 0)
            image[..., 3] = planes["nir"]
            image[..., 4] = _NDVI_GAIN * (nir - red) / (nir + red + np.float32(1e-6))
            image[..., 5] = 1
        image[~valid] = 0
        return image

    def _standard(self, band: str, values: np.ndarray) -> np.ndarray:
        low, high = np.array(self.levels[band], np.float32)
        return np.clip(((values - low) / (high - low) - _GREY) / _SPREAD, -_LIMIT, _LIMIT)
