"""Births and deaths of trees, each of which changes two crowns at most.

`owner` gives the selected candidate whose crown holds each basin, or -1. Its last entry, which stands for
the cells of no basin, is always -1. A candidate is selected when it owns its own basin.
"""

from __future__ import annotations

import numpy as np

from ...runtime.jit import kernel
from .candidates import FIRST_LINK, Basins

# Columns of a trail: a basin, the one it was reached from, and the rank of the lowest pass on the way.
_BASIN, _FROM, _LOWEST = range(3)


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
