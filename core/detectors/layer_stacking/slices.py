"""Cuts a cloud into layers, clears the undergrowth, and clusters each layer around the peaks of the canopy."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ...filters.maxima import find_maxima
from ...filters.smoothing import closing, smooth
from ...runtime.jit import kernel

CELL_MM = 500
CELL_M = CELL_MM / 1000
# Layer i spans one metre around a height of i + 1.
_MIN_HEIGHT_M = 0.5

_MAX_HEIGHT_M = 150.0
_DBSCAN_EPS_MM, _DBSCAN_MIN_SAMPLES = 500, 5
_SMOOTHING_M = 0.3
# In k-means a point can pass only between peaks this close, which bounds both the work and the margin.
_NEIGHBOUR_M = 6.0


@dataclass(frozen=True)
class Slices:
    """Points in whole millimetres `east` and `south` of the corner of an array of cells of this `shape`.

    Whole numbers keep every sum and comparison the same wherever a tile begins.
    """

    east: np.ndarray
    south: np.ndarray
    z: np.ndarray
    layer: np.ndarray
    # Where each point was among those given.
    source: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def from_points(
        cls, east: np.ndarray, south: np.ndarray, z: np.ndarray, shape: tuple[int, int]
    ) -> Slices:
        on_cells = (east >= 0) & (south >= 0) & (east < shape[1] * CELL_MM) & (south < shape[0] * CELL_MM)
        kept = np.flatnonzero(on_cells & (z >= _MIN_HEIGHT_M) & (z < _MAX_HEIGHT_M))
        layer = (z[kept] - _MIN_HEIGHT_M).astype(np.int64)
        return cls(east[kept], south[kept], z[kept].astype(np.float32), layer, kept, shape)

    def __len__(self) -> int:
        return len(self.z)

    @cached_property
    def cells(self) -> np.ndarray:
        """The flat index of each point's cell."""
        return self.south // CELL_MM * self.shape[1] + self.east // CELL_MM

    def highest(self) -> np.ndarray:
        """The height of each cell's highest point, or 0."""
        return _highest(self.cells, self.z, self.shape[0] * self.shape[1]).reshape(self.shape)

    def take(self, which: np.ndarray) -> Slices:
        east, south = self.east[which], self.south[which]
        return Slices(east, south, self.z[which], self.layer[which], self.source[which], self.shape)


def without_undergrowth(slices: Slices, layers: int) -> Slices:
    """Drops what DBSCAN would cluster in each of the lowest layers. The lone returns left may be stems."""
    low = np.flatnonzero(slices.layer < layers)
    reach = _DBSCAN_EPS_MM + 1e-3
    places = np.column_stack([slices.east[low], slices.south[low], slices.layer[low] * 2 * reach])
    index = cKDTree(places, balanced_tree=False)
    dense = np.isfinite(index.query(places, [_DBSCAN_MIN_SAMPLES], distance_upper_bound=reach)[0][:, 0])
    nearest = cKDTree(places[dense], balanced_tree=False).query(places[~dense], distance_upper_bound=reach)[0]
    keep = np.ones(len(slices), bool)
    keep[low[dense]] = keep[low[~dense][np.isfinite(nearest)]] = False
    return slices.take(keep)


@kernel
def _highest(cells: np.ndarray, z: np.ndarray, count: int) -> np.ndarray:
    highest = np.zeros(count, np.float32)
    for i in range(len(cells)):
        highest[cells[i]] = max(highest[cells[i]], z[i])
    return highest


def canopy_surface(highest: np.ndarray) -> np.ndarray:
    """The cells' highest points, closed over pits and cells that no pulse hit, and smoothed."""
    return smooth(closing(highest, 1), np.ones(highest.shape, bool), _SMOOTHING_M / CELL_M)


def cluster_layers(
    slices: Slices, surface: np.ndarray, window: float, max_radius: float, refinements: int
) -> np.ndarray:
    """The canopy peak of each point's cluster, or -1: the nearest, until k-means moves them in each layer."""
    rows, cols = find_maxima(surface, surface > 0, np.full(slices.shape, window / 2 / CELL_M, np.float32))
    seeds = nearest_peak(rows, cols, max_radius / CELL_M, *slices.shape).ravel()[slices.cells]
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
def nearest_peak(rows: np.ndarray, cols: np.ndarray, radius: float, height: int, width: int) -> np.ndarray:
    """For each cell, the nearest of the peaks within `radius` cells, or -1."""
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
