"""Gives each centre a core, and the footprints that touch it and pass three filters."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...filters.grouped import GroupedArray
from .centres import Centres
from .footprints import Footprints
from .slices import CELL_MM

_SAMPLES_PER_SIDE = 5
_MOST_DEVIATIONS = 2.0
_LEAST_CORE_SHARE, _SUMMIT_CORE_SHARE = 0.1, 0.5
_LEAST_RADIUS_M, _RADIUS_PER_HEIGHT = 1.5, 0.15


def core_shares(centres: Centres, radius: float, shape: tuple[int, int]) -> Any:
    """A sparse matrix of the share of each core (column) that lies in each cell (row)."""
    from scipy import sparse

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
    on = (row >= 0) & (row < shape[0]) & (col >= 0) & (col < shape[1])
    places = (row * shape[1] + col)[on], core[on]
    return sparse.csr_matrix((share[on], places), (shape[0] * shape[1], len(hits)))


def core_contacts(footprints: Footprints, cores: Any) -> Any:
    """A sparse matrix of the share of each core (column) that each footprint (row) covers."""
    from scipy import sparse

    cover = (np.ones(len(footprints.cells)), footprints.cells, footprints.starts)
    return sparse.csr_matrix(cover, (len(footprints), cores.shape[0])) @ cores


def distinct_centres(touching: Any, strength: np.ndarray) -> np.ndarray:
    """Of centres under the same highest footprint, the strongest.

    They are one broad crown, which would otherwise lose every layer for touching two cores.
    """
    contacts, highest = touching.tocoo(), np.full(len(strength), -1)
    np.maximum.at(highest, contacts.col, contacts.row)
    falling = np.argsort(-strength, kind="stable")
    return np.sort(falling[np.unique(highest[falling], return_index=True)[1]])


def assign_footprints(footprints: Footprints, touching: Any, keep_summits: bool = False) -> np.ndarray:
    """The tree of each footprint, or -1 where it touches no core or several, or is too large for its tree.

    `keep_summits` spares a tree's highest footprint, which on a flat crown is also its largest.
    """
    single = np.flatnonzero(np.diff(touching.indptr) == 1)
    single = single[np.argsort(touching.indices[touching.indptr[single]], kind="stable")]
    tree, share = touching.indices[touching.indptr[single]], touching.data[touching.indptr[single]]

    trees, areas = GroupedArray(tree.astype(np.int64), touching.shape[1]), footprints.areas[single]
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
    return (deviation > 0) & (excess > _MOST_DEVIATIONS * deviation)


def grazing(core_share: np.ndarray, areas: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Which footprints barely touch the core, and are too large for a tree of that height."""
    largest = np.pi * np.maximum(_LEAST_RADIUS_M, _RADIUS_PER_HEIGHT * heights) ** 2
    return (core_share < _LEAST_CORE_SHARE - 1e-9) & (areas > largest)
