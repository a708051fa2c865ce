"""Gives each centre the footprints that touch its core and pass three filters, and extrudes them to label points."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...filters.grouped import GroupedArray, counting_sort
from ...geometry.grid import Window
from ...runtime.jit import kernel
from .footprints import Footprints, StemCentres
from .slices import CELL_MM, Slices

_SAMPLES_PER_SIDE = 5
_MAX_DEVIATIONS = 2.0
_MIN_CORE_SHARE, _SUMMIT_CORE_SHARE = 0.1, 0.5
_MIN_RADIUS_M, _RADIUS_PER_HEIGHT = 1.5, 0.15


def core_shares(centres: StemCentres, radius: float, shape: tuple[int, int]) -> Any:
    """A sparse matrix of the share of each core (column) that lies in each cell (row)."""
    reach = int(1000 * radius / CELL_MM) + 1
    samples = (2 * np.arange(_SAMPLES_PER_SIDE) + 1) * CELL_MM // (2 * _SAMPLES_PER_SIDE)
    # Each has the axes (core, cell), and its squares (core, cell, sample).
    rows, cols = (
        along[:, None] // CELL_MM + np.arange(-reach, reach + 1) for along in (centres.south, centres.east)
    )
    down, across = (
        (cells[..., None] * CELL_MM + samples - along[:, None, None]) ** 2
        for cells, along in ((rows, centres.south), (cols, centres.east))
    )
    hits = (down[:, :, None, :, None] <= (1000 * radius) ** 2 - across[:, None, :, None, :]).sum(axis=(3, 4))
    core, i, j = np.nonzero(hits)
    row, col, share = rows[core, i], cols[core, j], hits[core, i, j] / hits.sum(axis=(1, 2))[core]
    on = Window(0, 0, *shape).holds(row, col)
    places = (row * shape[1] + col)[on], core[on]
    return sparse.csr_matrix((share[on], places), (shape[0] * shape[1], len(hits)))


def core_contacts(footprints: Footprints, cores: Any) -> Any:
    """A sparse matrix of the share of each core (column) that each footprint (row) covers."""
    cover = (np.ones(len(footprints.cells)), footprints.cells, footprints.starts)
    return sparse.csr_matrix(cover, (len(footprints), cores.shape[0])) @ cores


def distinct_centres(contacts: Any, strength: np.ndarray) -> np.ndarray:
    """Of centres under the same highest footprint, the strongest.

    They are one broad crown, which would otherwise lose every layer for touching two cores.
    """
    pairs, highest = contacts.tocoo(), np.full(len(strength), -1)
    np.maximum.at(highest, pairs.col, pairs.row)
    descending = np.argsort(-strength, kind="stable")
    return np.sort(descending[np.unique(highest[descending], return_index=True)[1]])


def assign_footprints(footprints: Footprints, contacts: Any, keep_summits: bool = False) -> np.ndarray:
    """The tree of each footprint, or -1 where it touches no core or several, or is too large for its tree.

    `keep_summits` spares a tree's highest footprint, which on a flat crown is also its largest.
    """
    single = np.flatnonzero(np.diff(contacts.indptr) == 1)
    single = single[np.argsort(contacts.indices[contacts.indptr[single]], kind="stable")]
    tree, share = contacts.indices[contacts.indptr[single]], contacts.data[contacts.indptr[single]]

    trees, areas = GroupedArray(tree.astype(np.int64), contacts.shape[1]), footprints.areas[single]
    heights = trees.spread(trees.max(footprints.layer[single] + 1))
    kept = ~oversized(trees, areas) & ~grazing(share, areas, heights)
    if keep_summits:
        kept |= (footprints.layer[single] + 1 == heights) & (share >= _SUMMIT_CORE_SHARE)
    result = np.full(len(footprints), -1)
    result[single[kept]] = tree[kept]
    return result


def oversized(trees: GroupedArray, areas: np.ndarray) -> np.ndarray:
    """Which areas are far above the median of their tree's. None is where most are equal."""
    excess = areas - trees.spread(trees.median(areas))
    deviation = trees.spread(trees.median(abs(excess)))
    return (deviation > 0) & (excess > _MAX_DEVIATIONS * deviation)


def grazing(core_share: np.ndarray, areas: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Which footprints barely touch the core, and are too large for a tree of that height."""
    largest = np.pi * np.maximum(_MIN_RADIUS_M, _RADIUS_PER_HEIGHT * heights) ** 2
    return (core_share < _MIN_CORE_SHARE - 1e-9) & (areas > largest)


def extrude(
    slices: Slices, footprints: Footprints, trees: np.ndarray, centres: StemCentres, core_radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tree of each point and, for each cell, the tree that is highest over it (or -1) and how high.

    What several trees claim goes to the nearest centre.
    """
    layers, width = slices.layer.max(initial=0) + 1, slices.shape[1]
    order, point_starts = counting_sort(slices.layer, layers)
    footprint_starts = np.searchsorted(footprints.layer, np.arange(layers + 1))
    owners, crown_labels, levels = np.full((3, slices.shape[0] * width), -1, np.int64)
    highest = np.full(len(centres.east), -1)
    # Layers rise, so each tree's last footprint is its highest.
    highest[trees[trees >= 0]] = footprints.layer[trees >= 0]
    core_cells, core_trees = _core_cells(centres, core_radius, slices.shape)

    labels, cells, lengths = np.empty(len(slices), np.int64), slices.cells, np.diff(footprints.starts)
    for layer in range(layers):
        first, last = footprint_starts[layer : layer + 2]
        reaching = highest[core_trees] >= layer
        covered = footprints.cells[footprints.starts[first] : footprints.starts[last]]
        claimed = np.append(covered, core_cells[reaching])
        claimants = np.append(np.repeat(trees[first:last], lengths[first:last]), core_trees[reaching])
        _claim(claimed, claimants, centres.east, centres.south, CELL_MM, width, owners, crown_labels)
        points = order[point_starts[layer] : point_starts[layer + 1]]
        labels[points] = owners[cells[points]]
        owners[claimed], levels[claimed[claimants >= 0]] = -1, layer + 1
    return labels, crown_labels.reshape(slices.shape), levels.reshape(slices.shape)


def _core_cells(centres: StemCentres, radius: float, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The cells whose middles lie in a core, and whose core that is."""
    reach = int(1000 * radius / CELL_MM) + 1
    down, across = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    east, south = centres.east[:, None], centres.south[:, None]
    rows, cols = south // CELL_MM + down, east // CELL_MM + across
    squares = (rows * CELL_MM + CELL_MM // 2 - south) ** 2 + (cols * CELL_MM + CELL_MM // 2 - east) ** 2
    inside = (squares <= (1000 * radius) ** 2) & Window(0, 0, *shape).holds(rows, cols)
    return (rows * shape[1] + cols)[inside], np.nonzero(inside)[0]


@kernel
def _claim(
    cells: np.ndarray,
    trees: np.ndarray,
    east: np.ndarray,
    south: np.ndarray,
    size: int,
    width: int,
    owners: np.ndarray,
    crown_labels: np.ndarray,
) -> None:
    for i in range(len(cells)):
        cell, tree, rival = cells[i], trees[i], owners[cells[i]]
        if tree < 0:
            continue
        if rival >= 0:
            x, y = cell % width * size + size // 2, cell // width * size + size // 2
            to_rival = (x - east[rival]) ** 2 + (y - south[rival]) ** 2
            to_tree = (x - east[tree]) ** 2 + (y - south[tree]) ** 2
            if to_rival < to_tree or (to_rival == to_tree and rival < tree):
                continue
        owners[cell] = crown_labels[cell] = tree
