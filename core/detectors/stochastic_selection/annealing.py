"""Searches for the subset of candidates with the least energy, by births and deaths under cooling."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...runtime.jit import kernel
from .candidates import AREA, Basins, flip, new_trail, reassign
from .declaration import Schedule
from .energy import OUT_OF_BOUNDS, Energy, disc_of, pair_energy, tree_energy

# Descent stops as soon as a sweep changes nothing, which takes a handful.
_MAX_DESCENTS = 100
# Smaller gains are rounding noise, which could flip a candidate for ever.
_MIN_GAIN = 1e-9


class AnnealedState(NamedTuple):
    """`owner` is as in `candidates`. The other arrays are 0 for candidates that are not selected."""

    owner: np.ndarray
    radius: np.ndarray
    tree_energy: np.ndarray

    @property
    def trees(self) -> np.ndarray:
        """The selected candidates whose radius is within bounds."""
        return np.flatnonzero((self.radius > 0) & (self.tree_energy < OUT_OF_BOUNDS))


def temperatures(schedule: Schedule) -> np.ndarray:
    """One for each sweep: the cooling, and then a descent at zero."""
    return np.append(np.geomspace(*schedule), np.zeros(_MAX_DESCENTS))


def candidate_keys(rows: np.ndarray, cols: np.ndarray, seed: int) -> np.ndarray:
    """A random stream for each candidate, from its cell in the whole raster.

    Tiles that share a candidate then draw the same numbers for it, and so agree along their seam.
    """
    cell = (rows.astype(np.int64) << 32) + cols
    return cell.astype(np.uint64) * np.uint64(0xD1342543DE82EF95) + np.uint64(seed << 32)


def anneal(
    basins: Basins, energy: Energy, cooling: np.ndarray, keys: np.ndarray, expected: float = 0.0
) -> AnnealedState:
    """Starts from all the candidates. A number of `expected` trees turns on the prior-guided variant."""
    owner = np.append(np.arange(basins.size), -1)
    # As in `owner`, a last entry stands for no tree.
    radius, energies, areas = np.zeros(len(owner)), np.zeros(len(owner)), basins.tops[:, AREA].copy()
    _anneal(basins, energy, cooling, keys, float(expected), owner, areas, radius, energies, new_trail(basins))
    return AnnealedState(owner, radius[:-1], energies[:-1])


@kernel
def _anneal(
    basins: Basins,
    energy: Energy,
    cooling: np.ndarray,
    keys: np.ndarray,
    expected: float,
    owner: np.ndarray,
    areas: np.ndarray,
    radius: np.ndarray,
    energies: np.ndarray,
    trail: np.ndarray,
) -> None:
    basin_of_cell, tops, links, neighbours = basins

    def measure(tree: int, area: int) -> None:
        radius[tree] = energies[tree] = 0.0
        if tree >= 0 and owner[tree] == tree:
            mean, asymmetry, area_ratio = disc_of(basin_of_cell, tops, owner, tree, area)
            radius[tree] = min(mean, energy.max_radius)
            energies[tree] = tree_energy(energy, mean, asymmetry, area_ratio)

    def overlaps(tree: int, skipped: int) -> float:
        return pair_energy(energy, tops, neighbours, radius, tree, skipped) if radius[tree] > 0 else 0.0

    count = selected = len(keys)
    for tree in range(count):
        measure(tree, areas[tree])

    for sweep in range(len(cooling)):
        changed = False
        for tree in range(count):
            former, draw = owner[tree], _uniform(keys[tree], sweep)
            step = -1 if former == tree else 1
            if expected > 0 and cooling[sweep] > 0:
                draw = _guided(draw, step, selected, count, expected)
                if draw < 0:
                    continue
            max_change = -cooling[sweep] * math.log(draw) - _MIN_GAIN

            moved, other = flip(tops, links, owner, tree, trail)
            gained = 0
            for i in range(moved):
                gained += step * tops[trail[i, 0], AREA]
            before = energies[tree] + energies[other] + overlaps(tree, tree) + overlaps(other, tree)
            saved = radius[tree], energies[tree], radius[other], energies[other]
            measure(tree, areas[tree] + gained)
            measure(other, areas[other] - gained)
            change = energies[tree] + energies[other] - before
            # Overlaps only add to the energy, so a flip that fails without them needs no more work.
            if change < max_change:
                change += overlaps(tree, tree) + overlaps(other, tree)
            if change < max_change:
                areas[tree], areas[other] = areas[tree] + gained, areas[other] - gained
                selected, changed = selected + step, True
            else:
                reassign(owner, trail, moved, former)
                radius[tree], energies[tree], radius[other], energies[other] = saved
        if cooling[sweep] == 0 and not changed:
            break


@kernel
def _guided(draw: float, step: int, selected: int, count: int, expected: float) -> float:
    """A flip's random number, tilted towards the expected number of trees; -1 where it is not to be tried.

    Births and deaths are tried equally often, however few candidates are open to one of them.
    """
    eligible = count - selected if step > 0 else selected
    tried = min(max(count - eligible, 1) / eligible, 1.0)
    if draw > tried:
        return -1.0
    return draw / tried * ((selected + 1) / expected if step > 0 else expected / selected)


@kernel
def _uniform(key: int, sweep: int) -> float:
    """The number in (0, 1) at one place of a stream, by the SplitMix64 generator."""
    bits = key + np.uint64(sweep + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52
