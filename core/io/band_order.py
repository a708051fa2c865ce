"""Tells the order of a photo's bands from its pixels, where the file does not say.

Everything is judged on logarithms of ratios between bands, so exposure and bit depth do not matter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

RGB, BGR = ("red", "green", "blue"), ("blue", "green", "red")
INFRARED_FIRST = ("nir", *RGB)

_MIN_PIXELS = 100
# As a share of the mean level. It keeps the noise of black shadow out of the ratios.
_FLOOR = 0.05
# How far, as a logarithm, a band must exceed the others to dominate a pixel.
_DOMINANT = 0.2


class BandOrder(NamedTuple):
    """The colours of the first bands. It is `sure` if the pixels leave no doubt of it."""

    colours: tuple[str, ...]
    sure: bool


def infer_order(pixels: np.ndarray, tagged_rgb: bool) -> BandOrder:
    """`pixels` is (band, pixel), of three bands or more in the file's order.

    `tagged_rgb` says that the first three are marked red, green and blue. GDAL marks any three bands of bytes
    so, which makes it weak evidence.
    """
    count = len(pixels)
    usual = (*RGB, "nir")[:count]
    if pixels.shape[1] < _MIN_PIXELS or not pixels.mean() > 0 or not np.ptp(pixels[:3], axis=0).any():
        return BandOrder(usual, count <= 4)
    logs = np.log(np.maximum(pixels, 0) + _FLOOR * pixels.mean(dtype=float))
    first = _infrared_evidence(*logs[:3])
    if first and (count == 3 or (count == 4 and _rise(logs[0], logs[1:]) > _rise(logs[3], logs[:3]))):
        return BandOrder(INFRARED_FIRST[:count], first > 1)
    if count <= 4 and not tagged_rgb and _infrared_evidence(*logs[2::-1]) > 1:
        return BandOrder(("green", "red", "nir") if count == 3 else ("green", "red", "rededge", "nir"), False)

    warmth = _red_first_evidence(logs[:3])
    # Cameras of five bands store them by wavelength, as a rule.
    is_reversed = warmth <= (-2 if tagged_rgb else -1 if count <= 4 else 0)
    visible = BGR if is_reversed else RGB
    if count <= 4:
        sure = warmth < -1 and not tagged_rgb if is_reversed else tagged_rgb or count == 3 or warmth > 0
        return BandOrder((*visible, "nir")[:count], sure)
    # Leaves are brighter in the near-infrared than at the red edge.
    fourth, fifth = (_rise(band, logs[:3]) for band in logs[3:5])
    if min(fourth, fifth) < _DOMINANT:
        return BandOrder((*visible, "nir"), False)
    beyond = ("rededge", "nir") if fifth > fourth else ("nir", "rededge")
    return BandOrder((*visible, *beyond), count == 5 and abs(warmth) > 1)


def _rise(band: np.ndarray, others: np.ndarray) -> float:
    """How far a band exceeds all the others where it does so most."""
    return float(np.percentile(band - others.max(axis=0), 95))


def _infrared_evidence(nir: np.ndarray, red: np.ndarray, green: np.ndarray) -> int:
    """Whether three bands are these, and not red, green and blue: 0 for no, 1 for likely and 2 for sure.

    Leaves are far brightest in the near-infrared and darkest in the red, so they show as magenta. Soil, tiles
    and autumn leaves are orange instead. Besides, two visible bands follow each other much more closely than
    either follows the near-infrared.
    """
    light = nir + red + green
    lit = light >= np.percentile(light, 20)
    magenta = np.mean(((nir - green > _DOMINANT) & (green - red > 0.02))[lit])
    # What would be leaves in a photo of true colours.
    leafy = np.mean((red - np.maximum(nir, green) > _DOMINANT)[lit])
    apart = (np.std(nir - red) + 1e-3) / (np.std(red - green) + 1e-3)
    plantlike = 2 * nir - red - green
    hue = np.median((green - red)[lit & (plantlike >= np.percentile(plantlike[lit], 97))])
    if magenta <= leafy or hue < 0.02:
        # Dry leaves are as bright in the red as in the green. Unlike red roofs, they fill the photo.
        dominant = np.mean((nir - np.maximum(red, green) > 2 * _DOMINANT)[lit])
        return int(hue > -0.1 and apart > 2.2 and dominant > 0.4 + 5 * leafy)
    if (magenta > 0.03 and apart > 2.2) or (magenta > 0.15 and apart > 1.2 and magenta > 5 * leafy):
        return 2
    return int((magenta > 0.005 and apart > 2.2) or (magenta > 0.05 and apart > 1.2) or magenta > 0.25)


def _red_first_evidence(visible: np.ndarray) -> int:
    """From 2 for surely red, green, blue to −2 for surely the reverse.

    Sunlit ground and leaves are redder than they are blue, and shade, which the sky lights, is bluer than
    they are. A tint can turn the first sign over, and equalised colours the second, so it takes both.
    """
    light, redness = visible.sum(axis=0), visible[0] - visible[2]
    dark, middle = np.percentile(light, [15, 50])
    sunlit = redness[light >= middle].mean()
    sign = 1 if sunlit > 0 else -1
    sunlit, over_shade = sign * sunlit, sign * (sunlit - redness[light <= dark].mean())
    if sunlit > 0.04 and over_shade > 0.15:
        return 2 * sign
    return sign * int((sunlit > 0.01 and over_shade > 0.05) or (sunlit > 0.15 and over_shade > -0.02))
