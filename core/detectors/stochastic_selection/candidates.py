"""Too many treetops, on purpose: selection can drop a false one, but never adds one that was missed.

Each has a watershed basin, and the basins are linked so that the crowns of any subset are unions of them.
A birth or a death of a tree then changes two crowns at most.

`owner` gives the selected candidate whose crown holds each basin, or -1. Its last entry, which stands for
the cells of no basin, is always -1. A candidate is selected when it owns its own basin.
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
from ...runtime.jit import kernel
from .declaration import StochasticSelectionSettings

# Columns of `Basins.tops`.
ROW, COL, AREA, FIRST_LINK, FIRST_NEIGHBOUR = range(5)
# Columns of a trail: a basin, the one it was reached from, and the rank of the lowest pass on the way.
_BASIN, _FROM, _LOWEST = range(3)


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
    tops, links, neighbours = (np.ascontiguousarray(array, np.int64) for array in (tops, links, neighbours))
    return Basins(basin_of_cell, tops, links, neighbours)


def _spanning_links(basin_of_cell: np.ndarray, surface: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The two basins and the rank of each pass that no chain of higher passes bypasses."""
    sides = []
    for a, b in ((np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1], np.s_[1:])):
        here, beyond = basin_of_cell[a], basin_of_cell[b]
        meet = (here != beyond) & (here < count) & (beyond < count)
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


def owners(basins: Basins, selected: np.ndarray) -> np.ndarray:
    """`owner` for the candidates where the mask is true."""
    owner = np.append(np.arange(basins.size), -1)
    _remove(basins.tops, basins.links, owner, np.flatnonzero(~selected), new_trail(basins))
    return owner


def new_trail(basins: Basins) -> np.ndarray:
    """Working space, in which `flip` lists the basins that change hands."""
    return np.empty((basins.size, 3), np.int64)


@kernel
def _remove(
    tops: np.ndarray, links: np.ndarray, owner: np.ndarray, dead: np.ndarray, trail: np.ndarray
) -> None:
    for candidate in dead:
        flip(tops, links, owner, candidate, trail)


@kernel
def flip(
    tops: np.ndarray, links: np.ndarray, owner: np.ndarray, candidate: int, trail: np.ndarray
) -> tuple[int, int]:
    """Selects or drops a candidate. Returns how many basins moved, and the other tree affected, or -1."""
    former = owner[candidate]
    moved, receiver = _explore(tops, links, owner, candidate, np.int64(-1), trail)
    if former == candidate:
        reassign(owner, trail, moved, receiver)
        return moved, receiver
    for i in range(moved):
        if trail[i, _BASIN] == former:
            moved, _ = _explore(tops, links, owner, candidate, trail[i, _LOWEST], trail)
            break
    reassign(owner, trail, moved, candidate)
    return moved, former


@kernel
def reassign(owner: np.ndarray, trail: np.ndarray, moved: int, tree: int) -> None:
    for i in range(moved):
        owner[trail[i, _BASIN]] = tree


@kernel
def _explore(
    tops: np.ndarray, links: np.ndarray, owner: np.ndarray, start: int, barrier: int, trail: np.ndarray
) -> tuple[int, int]:
    """Lists the basins of a crown on this side of the pass ranked `barrier`.

    Returns their number, and the tree beyond the highest pass out of them, or -1.
    """
    trail[0, _BASIN], trail[0, _FROM], trail[0, _LOWEST] = start, -1, -1
    found, visited, receiver, highest = 1, 0, -1, np.inf
    while visited < found:
        basin = trail[visited, _BASIN]
        for link in range(tops[basin, FIRST_LINK], tops[basin + 1, FIRST_LINK]):
            beyond, rank = links[link, 0], links[link, 1]
            if owner[beyond] != owner[start]:
                if rank < highest:
                    receiver, highest = owner[beyond], rank
            elif beyond != trail[visited, _FROM] and rank != barrier:
                trail[found, _BASIN], trail[found, _FROM] = beyond, basin
                trail[found, _LOWEST] = max(trail[visited, _LOWEST], rank)
                found += 1
        visited += 1
    return found, receiver
