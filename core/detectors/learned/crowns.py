"""Crowns grown from their centres, within the learned size and along the edges that the input shows."""

from __future__ import annotations

import numpy as np

from ...crowns.watershed import grow_crowns
from ...data.scene import Scene
from ...filters.smoothing import smooth
from ...runtime.jit import kernel
from ..heatmaps import HeatmapPeaks

# A crown may outgrow its learned size by this factor, where the photo has just the colour of its centre.
OVERREACH = 1.25
# How much a difference in colour, in standard deviations squared, holds a crown back.
_PENALTY_WITH_SIZE, _PENALTY_WITHOUT_SIZE = 0.15, 0.6
# In cells: the blur of the colours, and the reach of the square that gives a centre its colour.
_BLUR, _CORE = 1.0, 2
_CANOPY_BLUR_M, _CROWN_BASE = 0.3, 0.5


def draw_crowns(
    scene: Scene, image: np.ndarray, centres: HeatmapPeaks, radius: float | None, min_height: float
) -> np.ndarray:
    """Crown labels. With no learned sizes, give the `radius` of every crown in cells."""
    if scene.bands:
        return _in_photo(scene, image, centres, radius)
    tops = centres.rows, centres.cols
    surface = smooth(scene.canopy, scene.valid, _CANOPY_BLUR_M / scene.cell)
    eligible = scene.allowed & (surface >= min_height)
    eligible[tops] = True
    sides = (centres.boxes[:, 2:] - centres.boxes[:, :2]).mean(axis=1)
    radii = OVERREACH * sides / 2 if radius is None else np.full(len(sides), radius)
    return grow_crowns(surface, eligible, *tops, radii, _CROWN_BASE * surface[tops])


def _in_photo(scene: Scene, image: np.ndarray, centres: HeatmapPeaks, radius: float | None) -> np.ndarray:
    """Labels of the cells that lie near a centre and are like it in colour."""
    middles = (centres.boxes[:, :2] + centres.boxes[:, 2:]) / 2
    if radius is None:
        halves, penalty = OVERREACH * (centres.boxes[:, 2:] - middles), _PENALTY_WITH_SIZE
    else:
        halves, penalty = np.full(middles.shape, radius), _PENALTY_WITHOUT_SIZE
    colours = np.stack([smooth(image[..., i], scene.valid, _BLUR) for i in range(image.shape[2])], axis=-1)
    membership = _membership(colours, scene.valid, centres.rows, centres.cols, middles, halves, penalty)
    membership[centres.rows, centres.cols] = 1
    reach = halves.max(axis=1, initial=0) + 1
    return grow_crowns(membership, scene.allowed & (membership > 0), centres.rows, centres.cols, reach)


@kernel
def _membership(
    colours: np.ndarray,
    valid: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    middles: np.ndarray,
    halves: np.ndarray,
    penalty: float,
) -> np.ndarray:
    """For each cell, its highest membership of any crown: 1 at a centre, and 0 or less beyond a crown."""
    height, width, channels = colours.shape
    membership, core = np.zeros((height, width), np.float32), np.zeros(channels)
    for tree in range(len(rows)):
        cells = 0
        for channel in range(channels):
            core[channel] = 0
        for row in range(max(rows[tree] - _CORE, 0), min(rows[tree] + _CORE + 1, height)):
            for col in range(max(cols[tree] - _CORE, 0), min(cols[tree] + _CORE + 1, width)):
                cells += valid[row, col]
                for channel in range(channels):
                    core[channel] += colours[row, col, channel]
        y, x, tall, wide = middles[tree, 0], middles[tree, 1], halves[tree, 0], halves[tree, 1]
        for row in range(max(int(y - tall), 0), min(int(y + tall) + 1, height)):
            for col in range(max(int(x - wide), 0), min(int(x + wide) + 1, width)):
                difference = 0.0
                for channel in range(channels):
                    difference += (colours[row, col, channel] - core[channel] / cells) ** 2
                distance = np.sqrt(((row + 0.5 - y) / tall) ** 2 + ((col + 0.5 - x) / wide) ** 2)
                own = 1 - distance - penalty * difference / channels
                membership[row, col] = max(membership[row, col], own)
    return membership
