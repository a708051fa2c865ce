"""A four-band orthophoto of a stand under sun and sky, with cast shadows, blur and noise."""

from __future__ import annotations

import math

import numpy as np

from ..filters.smoothing import smooth
from ..geometry.grid import Grid, Window
from ..io.bands import COLOURS
from ..runtime import limits
from ..runtime.errors import CrownwiseError
from .canopy import cell_centres, crown_layers
from .scenarios import MIN_SUN_ELEVATION, Sun
from .stand import SPECIES, Stand, patches, random_stream

# Red, green, blue and near-infrared.
_SOIL = np.array([0.52, 0.46, 0.36, 0.48], np.float32)
_HERBS = np.array([0.39, 0.50, 0.28, 0.64], np.float32)
# The share of the light that reaches shade: the sky is blue, and leaves scatter the near-infrared.
_SKYLIGHT = np.array([0.36, 0.40, 0.48, 0.44], np.float32)
_BLUR_CELLS, _BLUR_REACH = 0.7, 4
_SENSOR_NOISE = 0.012


def photo_block(stand: Stand, grid: Grid, sun: Sun, window: Window) -> np.ndarray:
    """Bytes as (band, row, column)."""
    if not MIN_SUN_ELEVATION <= sun.elevation <= 90:
        raise CrownwiseError(f"The sun must stand from {MIN_SUN_ELEVATION:g}° to 90° above the horizon.")
    padded = window.grown(_BLUR_REACH)
    scene = _with_shadow_casters(stand, grid, sun, padded)
    x, y = cell_centres(grid.cropped(scene))
    layers, cut = crown_layers(stand, grid.cropped(scene), x, y), padded.within(scene)
    shaded_by = _depth_in_shadow(layers.height[0], scene, grid.cell, sun)[cut]
    x, y, height, tree = x[cut], y[cut], layers.height[0][cut], layers.tree[0][cut]

    # Light filters a little way into a shadow, and less of the sky is open low on a crown.
    top = np.append(stand.height_m, 1.0)[tree]
    direct = np.exp(-shaded_by / (0.08 * top)) * np.where(tree < 0, 0.9, _facing(height, grid.cell, sun))
    openness = np.where(tree < 0, 1 - 0.35 * np.tanh(shaded_by / 8), (height / top) ** 0.9)
    light = openness * (_SKYLIGHT[:, None, None] + (1 - _SKYLIGHT[:, None, None]) * direct)

    everywhere, core = np.ones(padded.shape, bool), window.within(padded)
    sharp = _colours(stand, grid.cell, x, y, tree) * light
    picture = np.array([smooth(band, everywhere, _BLUR_CELLS)[core] for band in sharp])
    rng = random_stream(stand.seed, "sensor", window.row, window.col)
    picture += rng.normal(0, _SENSOR_NOISE, picture.shape)
    return np.round(255 * picture).clip(1, 255).astype(np.uint8)


def _with_shadow_casters(stand: Stand, grid: Grid, sun: Sun, window: Window) -> Window:
    """The window, stretched towards the sun as far as a shadow can reach."""
    reach = 1.2 * stand.height_m.max(initial=0) / math.tan(math.radians(sun.elevation)) / grid.cell
    if reach > limits.MAX_MARGIN_CELLS:
        raise CrownwiseError(
            f"Shadows would be {reach:,.0f} cells long, over the limit of {limits.MAX_MARGIN_CELLS:,}. "
            "Raise SUN_ELEVATION or PHOTO_CELL."
        )
    azimuth = math.radians(sun.azimuth)
    down, across = round(-reach * math.cos(azimuth)), round(reach * math.sin(azimuth))
    return window | (window._replace(row=window.row + down, col=window.col + across) & grid.extent.grown(64))


def _depth_in_shadow(height: np.ndarray, window: Window, cell: float, sun: Sun) -> np.ndarray:
    """How far each cell lies below the edge of the shadow, found in one sweep away from the sun."""
    azimuth = math.radians(sun.azimuth)
    edge = height.copy()
    lines, first, along, aside = edge, window.row, math.cos(azimuth), -math.sin(azimuth)
    if abs(aside) > abs(along):
        lines, first, along, aside = edge.T, window.col, aside, along
    fall = cell / abs(along) * math.tan(math.radians(sun.elevation))
    # Rays are tied to the whole grid, so that shadows run on from block to block.
    offsets = np.round((first + np.arange(len(lines))) * aside / along).astype(int)
    if along < 0:
        lines, offsets = lines[::-1], offsets[::-1]
    for before, line, shift in zip(lines, lines[1:], np.diff(offsets)):
        source, target = (slice(max(s, 0), len(line) + min(s, 0)) for s in (-shift, shift))
        np.maximum(line[target], before[source] - fall, out=line[target])
    return edge - height


def _facing(height: np.ndarray, cell: float, sun: Sun) -> np.ndarray:
    """How squarely foliage faces the sun. Leaves point every way, so it counts as flatter than its crown."""
    south, east = (0.4 * slope.clip(-4, 4) for slope in np.gradient(height, cell))
    azimuth, elevation = map(math.radians, sun)
    towards = math.cos(elevation) * (south * math.cos(azimuth) - east * math.sin(azimuth))
    return (0.25 + 0.85 * (towards + math.sin(elevation)) / np.sqrt(1 + south**2 + east**2)).clip(0)


def _colours(stand: Stand, cell: float, x: np.ndarray, y: np.ndarray, tree: np.ndarray) -> np.ndarray:
    rng, grain = random_stream(stand.seed, "foliage"), stand.survey.photo_cell
    tints = rng.lognormal(0, 0.07, (len(stand), 1)) * rng.lognormal(0, 0.03, (len(stand), len(COLOURS)))
    foliage = np.vstack([SPECIES.colour[stand.kind] * tints, _SOIL]).astype(np.float32)
    tufts = patches(stand.seed, "tufts", 7 * grain, x, y)
    herbs = patches(stand.seed, "herbs", 40 * grain, x, y) + 0.5 * tufts
    ground = _SOIL + (_HERBS - _SOIL) * (1.35 * np.tanh(herbs - 0.25)).clip(0)[..., None]
    texture = 1 + 0.07 * patches(stand.seed, "texture", max(2 * grain, cell), x, y)
    return np.moveaxis(np.where(tree[..., None] < 0, ground, foliage[tree]), -1, 0) * texture
