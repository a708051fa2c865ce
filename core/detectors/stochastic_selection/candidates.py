"""Too many treetops, on purpose: selection can drop a false one, but never adds one that was missed.

Each has a watershed basin, and the basins are linked so that the crowns of any subset are unions of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import cKDTree

from ...crowns.treetops import GrowingWindow
from ...crowns.watershed import grow_crowns
from ...data.scene import Scene
from ...filters.smoothing import smooth
from .declaration import StochasticSelectionSettings

# Columns of `Basins.tops`.
ROW, COL, AREA, FIRST_LINK, FIRST_NEIGHBOUR = range(5)


class Basins(NamedTuple):
    """Lengths are in cells. The arrays are few, since kernels pay for each one that they pass on."""

    # The candidate whose basin holds each cell; the number of candidates where there is none.
    basin_of_cell: np.ndarray
    # A row for each candidate, and a last one that closes the ranges in `links` and `neighbours`.
    tops: np.ndarray
    # The maximum spanning forest of the passes: rows of the basin beyond, and the rank (0 is highest).
    links: np.ndarray
    # The candidates whose discs could overlap each one's, nearest first.
    neighbours: np.ndarray

    @property
    def size(self) -> int:
        return len(self.tops) - 1

    @property
    def rows(self) -> np.ndarray:
        return self.tops[:-1, ROW]

    @property
    def cols(self) -> np.ndarray:
        return self.tops[:-1, COL]


class CandidateTops(NamedTuple):
    """`surface` is the smoothed canopy."""

    scene: Scene
    surface: np.ndarray
    basins: Basins


def find_candidates(scene: Scene, settings: StochasticSelectionSettings) -> CandidateTops:
    surface = smooth(scene.canopy, scene.valid, settings.smoothing / scene.cell)
    canopy = scene.allowed & (surface >= min(settings.canopy_floor, settings.min_height)) & (surface > 0)
    tall = canopy & (surface >= settings.min_height)
    rows, cols, _ = GrowingWindow(0, settings.window_share).find_tops(scene.canopy, surface, tall, scene.cell)
    basins = _flood_basins(surface, canopy, rows, cols, settings.max_radius / scene.cell)
    return CandidateTops(scene, surface, basins)


def _flood_basins(
    surface: np.ndarray, canopy: np.ndarray, rows: np.ndarray, cols: np.ndarray, max_radius: float
) -> Basins:
    """Floods `canopy` once, from all the candidates. `max_radius` is that of a tree's disc, in cells."""
    count = len(rows)
    labels = grow_crowns(surface, canopy, rows, cols, 2 * max_radius)
    basin_of_cell = np.where(labels > 0, labels - 1, count).astype(np.int32)

    one, other, rank = _spanning_links(basin_of_cell, surface, count)
    link_order, first_link = _adjacency_order(one, other, rank, count)
    links = np.column_stack([np.append(other, one), np.tile(rank, 2)])[link_order]

    one, other = cKDTree(np.column_stack([rows, cols])).query_pairs(2 * max_radius, output_type="ndarray").T
    distance = np.hypot(rows[one] - rows[other], cols[one] - cols[other])
    neighbour_order, first_neighbour = _adjacency_order(one, other, distance, count)
    neighbours = np.append(other, one)[neighbour_order]

    areas = np.bincount(basin_of_cell.ravel(), minlength=count + 1)
    tops = np.column_stack([np.append(rows, 0), np.append(cols, 0), areas, first_link, first_neighbour])
    return Basins(
        basin_of_cell, *(np.ascontiguousarray(array, np.int64) for array in (tops, links, neighbours))
    )


def _spanning_links(basin_of_cell: np.ndarray, surface: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The two basins and the rank of each pass that no chain of higher passes bypasses."""
    sides = []
    for a, b in ((np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1], np.s_[1:])):
        meet = (
            (basin_of_cell[a] != basin_of_cell[b]) & (basin_of_cell[a] < count) & (basin_of_cell[b] < count)
        )
        sides.append([array[side][meet] for array in (basin_of_cell, surface) for side in (a, b)])
    one, other, z_one, z_other = map(np.concatenate, zip(*sides))
    if not len(one):
        return one, other, one
    pair = np.minimum(one, other).astype(np.int64) * count + np.maximum(one, other)
    highest_first = np.lexsort((pair, -np.maximum(z_one, z_other), -np.minimum(z_one, z_other)))
    pairs, rank = np.unique(pair[highest_first], return_index=True)
    ends = tuple(end.astype(np.int32) for end in divmod(pairs, count))
    forest = minimum_spanning_tree(coo_matrix((rank + 1.0, ends), (count, count))).tocoo()
    return forest.row, forest.col, forest.data.astype(np.int64) - 1


def _adjacency_order(
    one: np.ndarray, other: np.ndarray, key: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For pairs listed both ways round: their order by first member and `key`, and where each one's start."""
    owner = np.append(one, other)
    order = np.lexsort((np.append(other, one), np.tile(key, 2), owner))
    return order, np.searchsorted(owner[order], np.arange(count + 1))
