"""Height models of a forest, as other flights and other programs would have made them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...core.canopy.height_model import ChmMethod
from ...core.canopy.options import PitRule
from ...core.canopy.pits import fill_pits
from ...core.canopy.rasterizing import Returns, fill_gaps, triangulated
from ...core.detectors.height_network.inputs import CELL
from ...core.filters.smoothing import closing, smooth
from ...core.geometry.grid import Window
from .forest import DRAWN_CELL, Forest

# A plot is mirrored this many cells beyond its border, so that the network cannot tell its site by its size.
_MIRRORED = 18


class Survey(NamedTuple):
    """In the network's cells: heights, NaN at nodata; the layers of `Forest`; and its trees."""

    heights: np.ndarray
    built: np.ndarray
    labelled: np.ndarray
    trees: np.ndarray
    size_weight: float


def survey(forest: Forest, rng: np.random.Generator, is_plot: bool) -> Survey:
    """A real plot is used many times over, so it is turned and stretched too."""
    returns, trees, pulses = forest.returns, forest.trees, forest.pulses
    if is_plot:
        angle, zoom = rng.uniform(0, math.pi / 2) * (rng.random() < 0.5), rng.lognormal(0, 0.13)
        turn = zoom * np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        taller = zoom ** rng.uniform(0.3, 1) * rng.lognormal(0, 0.12)
        returns, pulses = np.column_stack([returns[:, :2] @ turn, returns[:, 2] * taller]), pulses / zoom**2
        trees = np.hstack([trees[:, :2] @ turn, np.sqrt(trees[:, 2:] ** 2 @ turn**2)])
    corner = (
        np.zeros(2) if math.isinf(pulses) else returns[:, :2].min(axis=0) - rng.uniform(0, 1, 2) * is_plot
    )
    places, trees = returns[:, :2] - corner, (trees - (*corner, 0, 0)) / CELL
    side, cells = 2 * int(places.max() / (2 * CELL) + 1), tuple((places / CELL).astype(int).T)

    def most(flags: np.ndarray) -> np.ndarray:
        """Whether most returns around each cell have the flag."""
        counts = np.zeros((2, side, side), np.float32)
        np.add.at(counts, (flags.astype(int), *cells), 1)
        counts = ndimage.gaussian_filter(counts, (0, 0.5, 0.5), truncate=4)
        return counts[1] > counts[0]

    if math.isinf(pulses):
        heights = _sampled(returns[:, 2], side, rng)
    else:
        wanted = min(math.exp(rng.uniform(math.log(0.8), math.log(50))), pulses)
        kept = rng.random(len(places)) < wanted / pulses
        heights = _gridded(places[kept], returns[kept, 2], wanted, side, rng)
    if rng.random() < 0.04:
        heights = np.round(heights)
    if not is_plot and rng.random() < 0.2:
        heights, trees = _clipped(heights, trees, rng)
    built = np.zeros(heights.shape, bool)
    if forest.built.any():
        built = ndimage.binary_dilation(most(forest.built))
        built[tuple(axis[forest.built] for axis in cells)] = True
    labelled = np.ones(heights.shape, bool) if forest.labelled.all() else most(forest.labelled)
    labelled &= ~np.isnan(heights)
    if is_plot and rng.random() < 0.5:
        heights = _mirrored(np.pad(heights, _MIRRORED, constant_values=np.nan))
        built, labelled = (np.pad(layer, _MIRRORED) for layer in (built, labelled))
        trees = trees + _MIRRORED * np.array([1, 1, 0, 0])
    return Survey(heights.astype(np.float32), built, labelled, trees, forest.size_weight)


def _gridded(
    places: np.ndarray, z: np.ndarray, pulses: float, side: int, rng: np.random.Generator
) -> np.ndarray:
    factor = rng.choice([0.5, 1, 2], p=[0.15, 0.65, 0.2] if pulses > 3 else [0, 0.7, 0.3])
    cell = factor * CELL
    returns = Returns(*(places.T / cell), z.astype(np.float32), Window(0, 0, *[round(side / factor)] * 2))
    highest = returns.highest()
    surveyed = closing(np.pad(~np.isnan(highest), 12), 6)[12:-12, 12:-12]
    how = rng.choice(["ours", "highest", "triangulated"], p=[0.68, 0.22, 0.1])
    if how == "ours":
        method = ChmMethod("auto", cell, pulses**-0.5, PitRule())
        surface = fill_pits(method.without_holes(returns, highest), PitRule(passes=int(rng.integers(1, 3))))
    elif how == "highest":
        surface = fill_pits(fill_gaps(highest, surveyed, 4), PitRule(passes=int(rng.integers(2))))
    else:
        surface = np.where(np.isnan(between := triangulated(returns, 12)), highest, between)
    surface = np.where(surveyed, np.fmax(surface, 0), np.nan)
    if rng.random() < 0.12:
        # As photogrammetry gives it, or a program that smooths.
        blurred = smooth(closing(np.nan_to_num(surface), 1), surveyed, rng.uniform(0.2, 0.6) / cell)
        surface = np.where(surveyed, blurred, np.nan)
    return _resampled(surface, side)


def _sampled(z: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    """From a square of exact heights, with cells of any size."""
    exact = z.reshape(round(len(z) ** 0.5), -1)
    if rng.random() < 0.4:
        exact = ndimage.uniform_filter(exact, 2)
    factor = rng.choice([1, 2], p=[0.82, 0.18])
    at = (np.indices((side // factor,) * 2) + 0.5) * factor * CELL / DRAWN_CELL - 0.5
    return _resampled(ndimage.map_coordinates(exact, at, order=1, mode="nearest"), side)


def _resampled(surface: np.ndarray, side: int) -> np.ndarray:
    """As a raster is read: finer cells are averaged, and coarser ones interpolated."""
    known = ~np.isnan(surface)
    if len(surface) > side:
        total, share = (
            each.reshape(side, 2, side, 2).mean(axis=(1, 3)) for each in (np.nan_to_num(surface), known)
        )
    elif len(surface) < side:
        total, share = (
            ndimage.zoom(each, 2, order=1, mode="nearest", grid_mode=True)
            for each in (np.nan_to_num(surface), known.astype(float))
        )
    else:
        return surface
    return np.where(share >= 0.5, total / np.maximum(share, 0.5), np.nan)


def _clipped(
    heights: np.ndarray, trees: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Cut to a round plot, or along the curved border of a survey. A tree goes with its middle."""
    radius = len(heights) * rng.choice([rng.uniform(0.3, 0.5), rng.uniform(0.5, 3)])
    angle = rng.uniform(0, 7)
    middle = len(heights) / 2 + max(radius - 0.35 * len(heights), 0) * np.array(
        [math.cos(angle), math.sin(angle)]
    )
    inside = np.hypot(*(np.indices(heights.shape).T + 0.5 - middle).T) < radius
    return np.where(inside, heights, np.nan), trees[np.hypot(*(trees[:, :2] - middle).T) < radius]


def _mirrored(heights: np.ndarray) -> np.ndarray:
    """Each empty cell takes the height that lies as far within the border as it lies beyond."""
    distance, nearest = ndimage.distance_transform_edt(np.isnan(heights), return_indices=True)
    across = (2 * nearest - np.indices(heights.shape)).clip(0, len(heights) - 1)
    return np.where(distance <= _MIRRORED, heights[tuple(nearest[:, across[0], across[1]])], np.nan)
