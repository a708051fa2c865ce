"""The radial search that gives each candidate a circle, and the elimination among the circles."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...jit import kernel


class Offsets(NamedTuple):
    """Flat offsets from a centre, and where those of each radius end among them."""

    cells: np.ndarray
    ends: np.ndarray


@functools.lru_cache(maxsize=256)
def rings(largest: int, width: int) -> Offsets:
    """Two samples in each row of a ring, so that its top and bottom cells count twice, as published."""
    parts = []
    for radius in range(1, largest + 1):
        down = np.arange(-radius, radius + 1)
        across = np.rint(np.sqrt(radius**2 - down**2)).astype(np.int64)
        parts.append(np.column_stack([down * width - across, down * width + across]).ravel())
    return Offsets(np.concatenate(parts), np.cumsum([0, *map(len, parts)], dtype=np.int64))


@functools.lru_cache(maxsize=256)
def discs(largest: int, width: int, rounded: bool) -> Offsets:
    """The cells around a centre, nearest first. `rounded` distances make each disc half a cell wider."""
    down, across = np.mgrid[-largest : largest + 1, -largest : largest + 1].reshape(2, -1)
    distance = np.hypot(down, across)
    order = np.argsort(distance, kind="stable")[1:]
    ends = np.searchsorted(distance[order], np.arange(largest + 1) + (0.5 if rounded else 1e-9))
    return Offsets((down * width + across)[order].astype(np.int64), ends.astype(np.int64))


@kernel
def search_circles(
    candidates: np.ndarray,
    valley: np.ndarray,
    barrier: np.ndarray,
    limits: np.ndarray,
    ring_cells: np.ndarray,
    ring_ends: np.ndarray,
    smallest: int,
    bonus: float,
    floor: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's best radius and its boundary strength.

    A ring on which `barrier` falls below the candidate's limit ends the search after one more ring.
    """
    radii, strengths = np.empty(len(candidates), np.int64), np.empty(len(candidates), np.float32)
    for i in range(len(candidates)):
        centre, best, last, radius = candidates[i], -np.inf, len(ring_ends) - 1, smallest
        while radius <= last:
            total, lowest = np.float32(0), np.float32(np.inf)
            for sample in range(ring_ends[radius - 1], ring_ends[radius]):
                # Unsigned indices spare the test for negative ones.
                cell = np.uint64(centre + ring_cells[np.uint64(sample)])
                total, lowest = total + valley[cell], min(lowest, barrier[cell])
            score = total / (4 * radius) + bonus * radius
            if score > best:
                best, radii[i] = score, radius
            if best < floor:
                best = 0.0
            if lowest < limits[i]:
                last = min(last, radius + 1)
            radius += 1
        strengths[i] = best
    return radii, strengths


@kernel
def eliminate(
    candidates: np.ndarray,
    radii: np.ndarray,
    quality: np.ndarray,
    disc_cells: np.ndarray,
    disc_ends: np.ndarray,
) -> np.ndarray:
    """The indices of the candidates that are trees. Of two equal candidates, the earlier wins."""
    is_candidate, covered = np.zeros(len(quality), np.bool_), np.zeros(len(quality), np.bool_)
    for centre in candidates:
        is_candidate[centre] = True
    trees, survivors = np.empty(len(candidates), np.int64), 0
    for i in range(len(candidates)):
        centre, own, size, beaten = candidates[i], quality[candidates[i]], disc_ends[radii[i]], False
        for sample in range(size):
            cell = centre + disc_cells[sample]
            if quality[cell] > own or (quality[cell] == own and cell < centre and is_candidate[cell]):
                beaten = True
                break
        if not beaten:
            trees[survivors] = i
            survivors += 1
            # Nothing in a survivor's disc outranks it, so any other survivor there is removed.
            for sample in range(size):
                covered[centre + disc_cells[sample]] = True
    count = 0
    for survivor in range(survivors):
        if not covered[candidates[trees[survivor]]]:
            trees[count] = trees[survivor]
            count += 1
    return trees[:count]


@kernel
def highest_in_discs(
    centres: np.ndarray, radii: np.ndarray, heights: np.ndarray, disc_cells: np.ndarray, disc_ends: np.ndarray
) -> np.ndarray:
    highest = np.empty(len(centres))
    for i in range(len(centres)):
        highest[i] = heights[centres[i]]
        for sample in range(disc_ends[radii[i]]):
            highest[i] = max(highest[i], heights[centres[i] + disc_cells[sample]])
    return highest
