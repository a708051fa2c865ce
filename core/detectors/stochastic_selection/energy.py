"""The shapes of crowns, and the energy that prefers them round, centred and apart."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...runtime.jit import kernel
from .candidates import AREA, COL, FIRST_NEIGHBOUR, ROW, Basins
from .declaration import Sigmoid, Sigmoids

# Stands in for the infinite energy of a radius out of bounds, so that differences stay defined.
OUT_OF_BOUNDS = 10.0

_DOWN, _ACROSS = np.array([0, 1, 1, 1, 0, -1, -1, -1]), np.array([1, 1, 0, -1, -1, -1, 0, 1])


class Energy(NamedTuple):
    """Every number is a float, so that kernels compile once. Radii are in cells."""

    sigmoids: Sigmoids
    data_weight: float
    symmetry_weight: float
    min_radius: float
    max_radius: float


class Discs(NamedTuple):
    """For each candidate; all 0 for one that is not selected."""

    radius: np.ndarray
    asymmetry: np.ndarray
    area_ratio: np.ndarray


def measure_discs(basins: Basins, owner: np.ndarray) -> Discs:
    # An owner of -1 is counted first, and dropped.
    areas = np.bincount(owner + 1, basins.tops[:, AREA], len(owner))[1:].astype(np.int64)
    return Discs(*_measure_all(basins.basin_of_cell, basins.tops, owner, areas))


def overlapping_pairs(basins: Basins, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair of discs that intersect, once, with its overlap."""
    one = np.repeat(np.arange(basins.size), np.diff(basins.tops[:, FIRST_NEIGHBOUR]))
    other = basins.neighbours
    distance = np.hypot(basins.rows[one] - basins.rows[other], basins.cols[one] - basins.cols[other])
    meet = (one < other) & (radius[one] > 0) & (radius[other] > 0) & (distance < radius[one] + radius[other])
    one, other = one[meet], other[meet]
    return one, other, _overlap_all(distance[meet], radius[one], radius[other])


@kernel
def _measure_all(
    basin_of_cell: np.ndarray, tops: np.ndarray, owner: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    discs = np.zeros((3, len(tops) - 1))
    for tree in range(len(tops) - 1):
        if owner[tree] == tree:
            disc = disc_of(basin_of_cell, tops, owner, tree, areas[tree])
            discs[0, tree], discs[1, tree], discs[2, tree] = disc
    return discs


@kernel
def _overlap_all(distance: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    overlaps = np.zeros(len(distance))
    for i in range(len(distance)):
        overlaps[i] = overlap(distance[i], first[i], second[i])
    return overlaps


@kernel
def disc_of(
    basin_of_cell: np.ndarray, tops: np.ndarray, owner: np.ndarray, tree: int, area: int
) -> tuple[float, float, float]:
    """The mean of eight rays from the top, their relative spread, and the share of the crown in that disc."""
    rows, cols = basin_of_cell.shape
    row, col = tops[tree, ROW], tops[tree, COL]
    total = squares = 0.0
    for ray in range(8):
        r, c, steps = row + _DOWN[ray], col + _ACROSS[ray], 0.5
        while 0 <= r < rows and 0 <= c < cols and owner[basin_of_cell[r, c]] == tree:
            r, c, steps = r + _DOWN[ray], c + _ACROSS[ray], steps + 1
        length = steps * math.sqrt(1 + ray % 2)
        total, squares = total + length, squares + length * length
    radius, inside = total / 8, 0
    for r in range(max(row - int(radius), 0), min(row + int(radius) + 1, rows)):
        half = int(math.sqrt(radius * radius - (r - row) ** 2))
        for c in range(max(col - half, 0), min(col + half + 1, cols)):
            inside += owner[basin_of_cell[r, c]] == tree
    return radius, math.sqrt(max(squares / 8 - radius * radius, 0.0)) / radius, inside / area


@kernel
def overlap(distance: float, first: float, second: float) -> float:
    """The share of the smaller of two intersecting discs that lies in the other."""
    small, large = min(first, second), max(first, second)
    if distance <= large - small:
        return 1.0
    to_chord = (distance * distance + small * small - large * large) / (2 * distance)
    lens = (
        small * small * math.acos(max(min(to_chord / small, 1.0), -1.0))
        + large * large * math.acos(min((distance - to_chord) / large, 1.0))
        - distance * math.sqrt(max(small * small - to_chord * to_chord, 0.0))
    )
    return lens / (math.pi * small * small)


@kernel
def false_probability(value: float, curve: Sigmoid) -> float:
    """Kernels cannot call `ml.logistic.sigmoid`, which is for arrays."""
    return 1 / (1 + math.exp((curve.midpoint - value) / curve.width))


@kernel
def tree_energy(energy: Energy, radius: float, asymmetry: float, area_ratio: float) -> float:
    if not energy.min_radius <= radius <= energy.max_radius:
        return OUT_OF_BOUNDS
    lopsided = false_probability(asymmetry, energy.sigmoids.asymmetry)
    lobed = false_probability(area_ratio, energy.sigmoids.area_ratio)
    return energy.data_weight * (energy.symmetry_weight * lopsided + (1 - energy.symmetry_weight) * lobed - 1)


@kernel
def pair_energy(
    energy: Energy, tops: np.ndarray, neighbours: np.ndarray, radius: np.ndarray, tree: int, skipped: int
) -> float:
    """What a tree's overlaps cost, except that with the tree `skipped`. No radius may exceed the largest."""
    total = 0.0
    for i in range(tops[tree, FIRST_NEIGHBOUR], tops[tree + 1, FIRST_NEIGHBOUR]):
        other = neighbours[i]
        squared = (tops[tree, ROW] - tops[other, ROW]) ** 2 + (tops[tree, COL] - tops[other, COL]) ** 2
        if radius[tree] == 0 or squared >= (radius[tree] + energy.max_radius) ** 2:
            break
        if squared < (radius[tree] + radius[other]) ** 2 and radius[other] > 0 and other != skipped:
            shared = overlap(math.sqrt(squared), radius[tree], radius[other])
            total += false_probability(shared, energy.sigmoids.overlap)
    return (1 - energy.data_weight) * total
