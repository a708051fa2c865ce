"""Draws the trees of each scenario: where they stand, and their size and form."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..ml.logistic import sigmoid
from ..runtime.errors import CrownwiseError, listing
from ..runtime.jit import kernel
from ..runtime.job import DEFAULT_SEED
from .scenarios import MIN_SIZE, SCENARIOS
from .stand import BEECH, BIRCH, FIR, NORTH, SPECIES, SPRUCE, WEST, Branches, Stand, patches, random_stream

# Zhang (2015): the minimum distance between stems in metres, and stems per hectare.
_HARD_CORES = {"separate": (6.5, 186), "touching": (5.25, 234), "overlapping": (4.0, 261)}
_BREAST_HEIGHT = 1.3

_SHIFTS_PER_TREE = 1000


class _Stems(NamedTuple):
    """`xy` is metres east and south of the stand's corner."""

    xy: np.ndarray
    height: np.ndarray
    diameter: np.ndarray
    kind: np.ndarray

    def take(self, which: np.ndarray) -> _Stems:
        return _Stems(*(column[which] for column in self))


def simulate_stand(scenario: str = "mixed", size: float | None = None, seed: int = DEFAULT_SEED) -> Stand:
    """The trees of a square stand of one of `SCENARIOS`. The same arguments give the same stand."""
    if scenario not in SCENARIOS:
        raise CrownwiseError(f"There is no scenario {scenario}. Choose one of: {listing(SCENARIOS)}.")
    size, max_size = float(SCENARIOS[scenario].size if size is None else size), SCENARIOS[scenario].max_size
    if not MIN_SIZE <= size <= max_size:
        raise CrownwiseError(f"SIZE must be from {MIN_SIZE:g} to {max_size:g} m for {scenario}.")
    rng = random_stream(seed, scenario)
    if scenario in _HARD_CORES:
        stems = _even_conifers(*_HARD_CORES[scenario], size, rng)
        form, branches = np.tile([0.45, 1.3, 0.0, 0.0], (len(stems.xy), 1)), _spikes(stems, rng)
    else:
        stems = (_mixed if scenario == "mixed" else _seedlings)(size, seed, rng)
        form, branches = _natural_form(stems, rng), _boughs(stems, rng)
    x, y = WEST + stems.xy[:, 0], NORTH - stems.xy[:, 1]
    dbh = _stem_diameter(stems, rng)
    return Stand(scenario, size, seed, x, y, stems.height, stems.diameter, dbh, stems.kind, form, branches)


def _even_conifers(distance: float, per_hectare: int, size: float, rng: np.random.Generator) -> _Stems:
    xy = _hard_core(round(per_hectare * size**2 / 1e4), size, distance, rng)
    diameter = rng.normal(5.25, 1.25, len(xy)).clip(2, 12)
    return _Stems(xy, (diameter / 0.26).clip(10, 28), diameter, np.full(len(xy), SPRUCE))


def _mixed(size: float, seed: int, rng: np.random.Generator) -> _Stems:
    def field(purpose: str, metres: float, xy: np.ndarray) -> np.ndarray:
        return patches(seed, purpose, metres, WEST + xy[:, 0], NORTH - xy[:, 1])

    def draw(xy: np.ndarray, relative_height: np.ndarray) -> _Stems:
        height = (23 + 8 * np.tanh(0.8 * field("stature", 70, xy))) * relative_height
        broadleaf = rng.logistic(size=len(xy)) < 1.8 * field("mixture", 55, xy) - 0.4
        common = rng.random(len(xy)) < 0.7
        kind = np.where(broadleaf, np.where(common, BEECH, BIRCH), np.where(common, SPRUCE, FIR))
        diameter = (0.8 + 0.88 * SPECIES.spread[kind] * height) * rng.lognormal(0, 0.12, len(xy))
        return _Stems(xy, height, diameter, kind)

    xy = _scatter(3000, size, rng)
    xy = xy[field("glades", 28, xy) > -1.45]
    canopy = draw(xy, rng.normal(1, 0.1, len(xy)).clip(0.7, 1.25))
    openness = 0.7 + 0.13 * np.tanh(field("openness", 45, xy))
    canopy = canopy.take(_thin_in_order(xy, openness * canopy.diameter / 2, size))

    xy = _scatter(480, size, rng)
    thriving = rng.random(len(xy)) < 0.55 + 0.2 * field("stature", 70, xy) + 0.15 * field("layers", 40, xy)
    xy = xy[thriving & (field("glades", 28, xy) > -1.45)]
    both = _Stems(*map(np.concatenate, zip(canopy, draw(xy, rng.uniform(0.3, 0.62, len(xy))))))
    return both.take(_thin_in_order(both.xy, np.full(len(both.xy), 0.7), size))


def _seedlings(size: float, seed: int, rng: np.random.Generator) -> _Stems:
    """About 3,000 a hectare: planted in loose rows, with some self-sown between them."""
    planted = np.stack(np.meshgrid(np.arange(1, size, 1.8), np.arange(1, size, 2.1)), axis=-1).reshape(-1, 2)
    planted = (planted + rng.normal(0, 0.3, planted.shape))[rng.random(len(planted)) < 0.85]
    xy = np.concatenate([planted, _scatter(1000, size, rng)])
    xy = xy[((xy > 0) & (xy < size)).all(axis=1)]
    vigour = 0.5 * patches(seed, "vigour", 15, WEST + xy[:, 0], NORTH - xy[:, 1])
    diameter = 0.2 + sigmoid(vigour + rng.normal(-0.5, 1, len(xy)))
    height = (1.34 * diameter + 0.28) * rng.lognormal(0, 0.15, len(xy))
    stems = _Stems(xy, height, diameter, np.where(rng.random(len(xy)) < 0.8, SPRUCE, FIR))
    return stems.take(_thin_in_order(xy, 0.3 * diameter, size))


def _scatter(per_hectare: float, size: float, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(0, size, (rng.poisson(per_hectare * size**2 / 1e4), 2))


def _stem_diameter(stems: _Stems, rng: np.random.Generator) -> np.ndarray:
    """Jucker's global equation, with a bias for each species and scatter for each tree."""
    typical = 0.557 * (stems.height * stems.diameter) ** 0.809 * SPECIES.stoutness[stems.kind]
    return np.where(stems.height > _BREAST_HEIGHT, typical * rng.lognormal(0, 0.12, len(typical)), np.nan)


def _natural_form(stems: _Stems, rng: np.random.Generator) -> np.ndarray:
    count = len(stems.xy)
    depth = SPECIES.depth[stems.kind] * rng.lognormal(0, 0.1, count)
    taper = SPECIES.taper[stems.kind] * rng.lognormal(0, 0.1, count)
    return np.column_stack([depth, taper, rng.uniform(0.04, 0.12, count), rng.uniform(0, 2 * np.pi, count)])


def _spikes(stems: _Stems, rng: np.random.Generator) -> Branches:
    """One tall, narrow branch a tree on average: the false tops that stochastic selection is to prune."""
    counts = rng.poisson(1, len(stems.xy))
    return _branches(counts, 0.75 * np.repeat(stems.diameter, counts) / 2, 5.0, 0.4, rng)


def _boughs(stems: _Stems, rng: np.random.Generator) -> Branches:
    """Lobes that make crowns lumpy, broadleaves most, and stay below the top."""
    counts = rng.poisson(np.where(SPECIES.group[stems.kind] == "broadleaf", 7, 5))
    radius, height = np.repeat(stems.diameter / 2, counts), np.repeat(stems.height, counts)
    out = rng.uniform(0.5, 0.9, len(radius))
    return _branches(counts, out * radius, 0.055 * height * out, 0.17 * radius, rng)


def _branches(
    counts: np.ndarray,
    reach: np.ndarray,
    height: np.ndarray | float,
    width: np.ndarray | float,
    rng: np.random.Generator,
) -> Branches:
    angle = rng.uniform(0, 2 * np.pi, len(reach))
    bumps = np.broadcast_arrays(reach * np.cos(angle), reach * np.sin(angle), height, width)
    return Branches(np.concatenate([[0], np.cumsum(counts)]), np.column_stack(bumps))


def _hard_core(count: int, size: float, distance: float, rng: np.random.Generator) -> np.ndarray:
    """Rows of x and y, no two closer than `distance`: a thinned hexagonal lattice, shaken at random.

    Throwing points at random jams well short of the densities that the scenarios need.
    """
    step = 1.1 * distance
    x, y = np.meshgrid(np.arange(0.01, size, step), np.arange(0.01, size, step * math.sqrt(3) / 2))
    x[1::2] += step / 2
    xy = rng.permutation(np.column_stack([x[x < size], y[x < size]]))[:count]
    # Cells this small hold one stem at most.
    cell = distance / 1.5
    occupant = np.full((int(size / cell) + 5,) * 2, -1)
    occupant[tuple((xy / cell).astype(int).T + 2)] = np.arange(len(xy))
    for _ in range(_SHIFTS_PER_TREE):
        _shift(xy, rng.uniform(-distance / 2, distance / 2, xy.shape), occupant, cell, size, distance)
    return xy


@kernel
def _shift(
    xy: np.ndarray, shifts: np.ndarray, occupant: np.ndarray, cell: float, size: float, distance: float
) -> None:
    for tree in range(len(xy)):
        x, y = xy[tree, 0] + shifts[tree, 0], xy[tree, 1] + shifts[tree, 1]
        if not (0 < x < size and 0 < y < size):
            continue
        i, j, free = int(x / cell) + 2, int(y / cell) + 2, True
        for near in range(25):
            other = occupant[i + near // 5 - 2, j + near % 5 - 2]
            if other >= 0 and other != tree and math.hypot(xy[other, 0] - x, xy[other, 1] - y) < distance:
                free = False
                break
        if free:
            occupant[int(xy[tree, 0] / cell) + 2, int(xy[tree, 1] / cell) + 2] = -1
            xy[tree, 0], xy[tree, 1], occupant[i, j] = x, y, tree


def _thin_in_order(xy: np.ndarray, room: np.ndarray, size: float) -> np.ndarray:
    """Which stems find a place, in turn, when no two may stand closer than the sum of their `room`."""
    cell = 2 * room.max(initial=0.5)
    newest = np.full((int(size / cell) + 3,) * 2, -1)
    kept = np.zeros(len(xy), bool)
    _thin(xy, room, cell, newest, np.empty(len(xy), np.int64), kept)
    return kept


@kernel
def _thin(
    xy: np.ndarray, room: np.ndarray, cell: float, newest: np.ndarray, older: np.ndarray, kept: np.ndarray
) -> None:
    for tree in range(len(xy)):
        x, y = xy[tree, 0], xy[tree, 1]
        i, j, free = int(x / cell) + 1, int(y / cell) + 1, True
        for near in range(9):
            other = newest[i + near // 3 - 1, j + near % 3 - 1]
            while free and other >= 0:
                free = math.hypot(xy[other, 0] - x, xy[other, 1] - y) >= room[tree] + room[other]
                other = older[other]
        if free:
            kept[tree], older[tree], newest[i, j] = True, newest[i, j], tree
