"""Clusters each layer's points around the peaks of the canopy."""

from __future__ import annotations

import numpy as np

from ...filters.maxima import find_maxima
from ...filters.smoothing import closing, smooth
from ...runtime.jit import kernel
from .slices import CELL_M, Slices

_SMOOTHING_M = 0.3
# In k-means a point can pass only between peaks this close, which bounds both the work and the margin.
_NEIGHBOUR_M = 6.0


def canopy_surface(highest: np.ndarray) -> np.ndarray:
    """The cells' highest points, closed over pits and cells that no pulse hit, and smoothed."""
    return smooth(closing(highest, 1), np.ones(highest.shape, bool), _SMOOTHING_M / CELL_M)


def cluster_layers(
    slices: Slices, surface: np.ndarray, window: float, max_radius: float, refinements: int
) -> np.ndarray:
    """The canopy peak of each point's cluster, or -1: the nearest, until k-means moves them in each layer."""
    from scipy.spatial import cKDTree

    rows, cols = find_maxima(surface, surface > 0, np.full(slices.shape, window / 2 / CELL_M, np.float32))
    seeds = _nearest_peak(rows, cols, max_radius / CELL_M, *slices.shape).ravel()[slices.cells]
    if not refinements or not len(rows):
        return seeds
    places = np.column_stack([rows, cols])
    lists = cKDTree(places).query_ball_point(places, _NEIGHBOUR_M / CELL_M + 1e-6, return_sorted=True)
    neighbours, starts = np.concatenate(lists).astype(np.int64), np.cumsum([0, *map(len, lists)])
    for _ in range(refinements):
        sums = np.zeros((slices.layer.max() + 1, len(places), 3), np.int64)
        _lloyd_step(slices.east, slices.south, slices.layer, seeds, neighbours, starts, sums)
    return seeds


@kernel
def _nearest_peak(rows: np.ndarray, cols: np.ndarray, radius: float, height: int, width: int) -> np.ndarray:
    nearest, reach = np.full((height, width), -1, np.int64), int(radius)
    min_square = np.full((height, width), int(radius * radius) + 1, np.int32)
    for peak in range(len(rows)):
        for row in range(max(rows[peak] - reach, 0), min(rows[peak] + reach + 1, height)):
            for col in range(max(cols[peak] - reach, 0), min(cols[peak] + reach + 1, width)):
                square = (row - rows[peak]) ** 2 + (col - cols[peak]) ** 2
                if square < min_square[row, col]:
                    min_square[row, col], nearest[row, col] = square, peak
    return nearest


@kernel
def _lloyd_step(
    east: np.ndarray,
    south: np.ndarray,
    layer: np.ndarray,
    seeds: np.ndarray,
    neighbours: np.ndarray,
    starts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """One round of Lloyd's algorithm in every layer. `sums` must be zeros."""
    for i in range(len(seeds)):
        if seeds[i] >= 0:
            sums[layer[i], seeds[i], 0] += east[i]
            sums[layer[i], seeds[i], 1] += south[i]
            sums[layer[i], seeds[i], 2] += 1
    for level in range(sums.shape[0]):
        for seed in range(sums.shape[1]):
            for axis in range(2):
                sums[level, seed, axis] //= max(sums[level, seed, 2], 1)
    for i in range(len(seeds)):
        own, min_square, middles = seeds[i], 1 << 62, sums[layer[i]]
        if own < 0:
            continue
        for place in range(starts[own], starts[own + 1]):
            seed = neighbours[place]
            square = (east[i] - middles[seed, 0]) ** 2 + (south[i] - middles[seed, 1]) ** 2
            if middles[seed, 2] and square < min_square:
                min_square, seeds[i] = square, seed
