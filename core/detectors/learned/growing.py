"""Crowns grown from their centres, within the learned size and along the edges that the input shows."""

from __future__ import annotations

import numpy as np

from ...crowns.watershed import grow_crowns
from ...data.scene import Scene
from ...filters.smoothing import smooth
from ...runtime.jit import kernel
from .centres import Centres

# A crown may outgrow its learned size by this factor, where the photo looks just as at its centre.
OVERREACH = 1.25
# How much a difference in looks, in standard deviations squared, holds a crown back.
_WITH_SIZE, _WITHOUT_SIZE = 0.15, 0.6
_BLUR, _CORE = 1.0, 2
_CANOPY_BLUR_M, _CROWN_BASE = 0.3, 0.5


def crowns_in_heights(scene: Scene, centres: Centres, radius: np.ndarray, min_height: float) -> np.ndarray:
    """Labels from a watershed of the canopy, within `radius` cells of each top."""
    tops = centres.rows, centres.cols
    surface = smooth(scene.canopy, scene.valid, _CANOPY_BLUR_M / scene.cell)
    eligible = scene.allowed & (surface >= min_height)
    eligible[tops] = True
    return grow_crowns(surface, eligible, *tops, radius, _CROWN_BASE * surface[tops])


def crowns_in_photo(scene: Scene, image: np.ndarray, centres: Centres, radius: float | None) -> np.ndarray:
    """Labels of the cells that lie near a centre and look like it. With no learned sizes, give a `radius`."""
    middles = (centres.boxes[:, :2] + centres.boxes[:, 2:]) / 2
    halves = (
        OVERREACH * (centres.boxes[:, 2:] - middles) if radius is None else np.full(middles.shape, radius)
    )
    looks = np.stack([smooth(image[..., i], scene.valid, _BLUR) for i in range(image.shape[2])], axis=-1)
    doubt = _WITH_SIZE if radius is None else _WITHOUT_SIZE
    belonging = _belonging(looks, scene.valid, centres.rows, centres.cols, middles, halves, doubt)
    belonging[centres.rows, centres.cols] = 1
    reach = halves.max(axis=1, initial=0) + 1
    return grow_crowns(belonging, scene.allowed & (belonging > 0), centres.rows, centres.cols, reach)


@kernel
def _belonging(
    looks: np.ndarray,
    valid: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    middles: np.ndarray,
    halves: np.ndarray,
    doubt: float,
) -> np.ndarray:
    """For each cell, the most that it belongs to any tree: 1 at a centre, and 0 or less beyond a crown."""
    height, width, channels = looks.shape
    belonging, core = np.zeros((height, width), np.float32), np.zeros(channels)
    for tree in range(len(rows)):
        cells = 0
        for channel in range(channels):
            core[channel] = 0
        for row in range(max(rows[tree] - _CORE, 0), min(rows[tree] + _CORE + 1, height)):
            for col in range(max(cols[tree] - _CORE, 0), min(cols[tree] + _CORE + 1, width)):
                cells += valid[row, col]
                for channel in range(channels):
                    core[channel] += looks[row, col, channel]
        y, x, tall, wide = middles[tree, 0], middles[tree, 1], halves[tree, 0], halves[tree, 1]
        for row in range(max(int(y - tall), 0), min(int(y + tall) + 1, height)):
            for col in range(max(int(x - wide), 0), min(int(x + wide) + 1, width)):
                unlike = 0.0
                for channel in range(channels):
                    unlike += (looks[row, col, channel] - core[channel] / cells) ** 2
                distance = np.sqrt(((row + 0.5 - y) / tall) ** 2 + ((col + 0.5 - x) / wide) ** 2)
                belonging[row, col] = max(belonging[row, col], 1 - distance - doubt * unlike / channels)
    return belonging
