"""Extrudes the trees' footprints and cores through their layers, to label points and the view from above."""

from __future__ import annotations

import numpy as np

from ...filters.grouped import counting_sort
from ...runtime.jit import kernel
from .centres import Centres
from .footprints import Footprints
from .slices import CELL_MM, Slices


def extrude(
    slices: Slices, footprints: Footprints, trees: np.ndarray, centres: Centres, core_radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tree of each point and, for each cell, the tree that is highest over it (or -1) and how high.

    What several trees claim goes to the nearest centre.
    """
    layers = slices.layer.max(initial=0) + 1
    order, point_starts = counting_sort(slices.layer, layers)
    footprint_starts = np.searchsorted(footprints.layer, np.arange(layers + 1))
    owners, plan, levels = np.full((3, slices.shape[0] * slices.shape[1]), -1, np.int64)
    highest = np.full(len(centres.east), -1)
    # Layers rise, so each tree's last footprint is its highest.
    highest[trees[trees >= 0]] = footprints.layer[trees >= 0]
    core_cells, core_trees = _core_cells(centres, core_radius, slices.shape)

    labels, cells, lengths = np.empty(len(slices), np.int64), slices.cells, np.diff(footprints.starts)
    for layer in range(layers):
        first, last = footprint_starts[layer : layer + 2]
        reaching = highest[core_trees] >= layer
        claimed = np.append(
            footprints.cells[footprints.starts[first] : footprints.starts[last]], core_cells[reaching]
        )
        claimants = np.append(np.repeat(trees[first:last], lengths[first:last]), core_trees[reaching])
        _claim(claimed, claimants, centres.east, centres.south, CELL_MM, slices.shape[1], owners, plan)
        points = order[point_starts[layer] : point_starts[layer + 1]]
        labels[points] = owners[cells[points]]
        owners[claimed], levels[claimed[claimants >= 0]] = -1, layer + 1
    return labels, plan.reshape(slices.shape), levels.reshape(slices.shape)


def _core_cells(centres: Centres, radius: float, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The cells whose middles lie in a core, and whose core that is."""
    reach = int(1000 * radius / CELL_MM) + 1
    down, across = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    east, south = centres.east[:, None], centres.south[:, None]
    rows, cols = south // CELL_MM + down, east // CELL_MM + across
    squares = (rows * CELL_MM + CELL_MM // 2 - south) ** 2 + (cols * CELL_MM + CELL_MM // 2 - east) ** 2
    inside = (
        (squares <= (1000 * radius) ** 2) & (rows >= 0) & (rows < shape[0]) & (cols >= 0) & (cols < shape[1])
    )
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
    plan: np.ndarray,
) -> None:
    for i in range(len(cells)):
        cell, tree, rival = cells[i], trees[i], owners[cells[i]]
        if tree < 0:
            continue
        if rival >= 0:
            x, y = cell % width * size + size // 2, cell // width * size + size // 2
            lead = (
                (x - east[rival]) ** 2
                + (y - south[rival]) ** 2
                - (x - east[tree]) ** 2
                - (y - south[tree]) ** 2
            )
            if lead < 0 or (lead == 0 and rival < tree):
                continue
        owners[cell] = plan[cell] = tree
