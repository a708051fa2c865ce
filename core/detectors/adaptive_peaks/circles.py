"""The radial search that gives each candidate a circle, and the elimination among the circles."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...runtime.jit import kernel

# Cells are searched in chunks that stay in the processor's cache.
_CHUNK = 4096


class FlatOffsets(NamedTuple):
    """Flat offsets from a centre, and where those of each radius end among them."""

    cells: np.ndarray
    ends: np.ndarray


@functools.lru_cache(maxsize=256)
def rings(max_radius: int, width: int) -> FlatOffsets:
    """Two samples in each row of a ring, so that its top and bottom cells count twice, as published."""
    parts = []
    for radius in range(1, max_radius + 1):
        down = np.arange(-radius, radius + 1)
        across = np.rint(np.sqrt(radius**2 - down**2)).astype(np.int64)
        parts.append(np.column_stack([down * width - across, down * width + across]).ravel())
    return FlatOffsets(np.concatenate(parts), np.cumsum([0, *map(len, parts)], dtype=np.int64))


@functools.lru_cache(maxsize=256)
def discs(max_radius: int, width: int, rounded: bool) -> FlatOffsets:
    """The cells around a centre, nearest first and led by the one above. `rounded` adds half a cell."""
    down, across = np.mgrid[-max_radius : max_radius + 1, -max_radius : max_radius + 1].reshape(2, -1)
    distance = np.hypot(down, across)
    order = np.argsort(distance, kind="stable")[1:]
    ends = np.searchsorted(distance[order], np.arange(max_radius + 1) + (0.5 if rounded else 1e-9))
    return FlatOffsets((down * width + across)[order].astype(np.int64), ends.astype(np.int64))


@kernel
def search_circles(
    is_candidate: np.ndarray,
    valley: np.ndarray,
    barrier: np.ndarray,
    limits: np.ndarray,
    ring_cells: np.ndarray,
    ring_ends: np.ndarray,
    min_radius: int,
    bonus: float,
    floor: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's best radius and its boundary strength; 0 for other cells.

    A ring on which `barrier` falls below the cell's limit ends the search after one more ring.
    Whole chunks of cells are searched at once, which vectorises and is several times faster than one by one.
    """
    radii, strengths = np.zeros(len(valley), np.int32), np.zeros(len(valley), np.float32)
    total, lowest = np.empty(_CHUNK, np.float32), np.empty(_CHUNK, np.float32)
    last = np.empty(_CHUNK, np.int32)
    max_radius, start, end = len(ring_ends) - 1, 0, len(valley)
    samples = np.empty(len(ring_cells), np.int64)
    while end > 0 and not is_candidate[end - 1]:
        end -= 1
    while start < end:
        if not is_candidate[start]:
            start += 1
            continue
        stop = min(start + _CHUNK, end)
        best, sums, lows = strengths[start:stop], total[: stop - start], lowest[: stop - start]
        _begin(best, last, is_candidate[start:stop], np.int32(max_radius))
        for radius in range(min_radius, max_radius + 1):
            ring = samples[: ring_ends[radius] - ring_ends[radius - 1]]
            for k in range(len(ring)):
                ring[k] = start + ring_cells[ring_ends[radius - 1] + k]
            _sum_ring(sums, valley, ring)
            _keep_best(
                best, radii[start:stop], sums, last, radius, np.float32(bonus * radius), np.float32(floor)
            )
            # A stop on the last two rings would change nothing.
            if radius + 1 < max_radius:
                _lowest_on_ring(lows, barrier, ring)
                if _apply_stop(last, lows, limits[start:stop], np.int32(radius + 1)) <= radius:
                    break
        start = stop
    return radii, strengths


@kernel
def _sum_ring(sums: np.ndarray, values: np.ndarray, ring: np.ndarray) -> None:
    left, right = values[ring[0] :], values[ring[1] :]
    for i in range(len(sums)):
        sums[i] = left[i] + right[i]
    for k in range(2, len(ring), 4):
        _add(sums, values[ring[k] :], values[ring[k + 1] :], values[ring[k + 2] :], values[ring[k + 3] :])


@kernel
def _lowest_on_ring(lows: np.ndarray, values: np.ndarray, ring: np.ndarray) -> None:
    left, right = values[ring[0] :], values[ring[1] :]
    for i in range(len(lows)):
        lows[i] = min(left[i], right[i])
    for k in range(2, len(ring), 4):
        _lower(lows, values[ring[k] :], values[ring[k + 1] :], values[ring[k + 2] :], values[ring[k + 3] :])


# The loops below have functions of their own, and few arrays each, since only then are they vectorised.
@kernel
def _begin(best: np.ndarray, last: np.ndarray, is_candidate: np.ndarray, max_radius: int) -> None:
    for i in range(len(best)):
        best[i] = np.float32(-np.inf) if is_candidate[i] else np.float32(0)
        last[i] = max_radius if is_candidate[i] else np.int32(0)


@kernel
def _add(sums: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> None:
    for i in range(len(sums)):
        sums[i] += (a[i] + b[i]) + (c[i] + d[i])


@kernel
def _lower(lows: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> None:
    for i in range(len(lows)):
        lows[i] = min(lows[i], min(min(a[i], b[i]), min(c[i], d[i])))


@kernel
def _keep_best(
    best: np.ndarray,
    best_radius: np.ndarray,
    sums: np.ndarray,
    last: np.ndarray,
    radius: int,
    bonus: float,
    floor: float,
) -> None:
    ring, divisor, zero = np.int32(radius), np.float32(4 * radius), np.float32(0)
    for i in range(len(best)):
        score, strength, previous = sums[i] / divisor + bonus, best[i], best_radius[i]
        higher = (score > strength) & (ring <= last[i])
        strength = score if higher else strength
        best_radius[i] = ring if higher else previous
        best[i] = zero if strength < floor else strength


@kernel
def _apply_stop(last: np.ndarray, lows: np.ndarray, limits: np.ndarray, following: np.int32) -> np.int32:
    """Lowers each cell's `last` radius where the ring triggers the stop, and returns the largest left."""
    furthest = np.int32(0)
    for i in range(len(lows)):
        final = last[i]
        final = min(final, following) if lows[i] < limits[i] else final
        last[i], furthest = final, max(furthest, final)
    return furthest


@kernel
def weighted_score(
    strengths: np.ndarray, peak: np.ndarray, index: np.ndarray, alpha: float, beta: float, gamma: float
) -> np.ndarray:
    """Every cell's score. Nodata has an index of -inf, which a `gamma` of zero must not undo."""
    scores = np.empty(len(index), np.float32)
    a, b, c = np.float32(alpha), np.float32(beta), np.float32(max(gamma, 1e-30))
    for i in range(len(index)):
        scores[i] = a * strengths[i] + b * peak[i] + c * index[i]
    return scores


@kernel
def eliminate(
    radii: np.ndarray, scores: np.ndarray, disc_cells: np.ndarray, disc_ends: np.ndarray
) -> np.ndarray:
    """The cells that are trees, among the candidates: those with a radius. Of two equals, the earlier wins."""
    # Every disc holds the four neighbours, and most candidates fail already against those.
    width, is_summit = -disc_cells[0], np.zeros(len(radii), np.bool_)
    neighbours = scores, scores[width - 1 :], scores[width + 1 :], scores[2 * width :]
    _mark_summits(is_summit[width:], radii[width:], scores[width:], *neighbours)
    trees, covered = np.flatnonzero(is_summit), np.zeros(len(radii), np.bool_)
    survivors = 0
    for centre in trees:
        disc, beaten = disc_cells[: disc_ends[radii[centre]]], False
        for offset in disc:
            other = scores[centre + offset]
            if other > scores[centre] or (other == scores[centre] and offset < 0 and radii[centre + offset]):
                beaten = True
                break
        if not beaten:
            trees[survivors] = centre
            survivors += 1
            # Nothing in a survivor's disc outranks it, so any other survivor there is removed.
            for offset in disc:
                covered[centre + offset] = True
    count = 0
    for centre in trees[:survivors]:
        trees[count] = centre
        count += not covered[centre]
    return trees[:count]


@kernel
def _mark_summits(
    marks: np.ndarray,
    radii: np.ndarray,
    own: np.ndarray,
    above: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    below: np.ndarray,
) -> None:
    for i in range(len(below)):
        marks[i] = (radii[i] > 0) & (own[i] >= max(max(above[i], below[i]), max(before[i], after[i])))


@kernel
def highest_in_discs(
    centres: np.ndarray, radii: np.ndarray, heights: np.ndarray, disc_cells: np.ndarray, disc_ends: np.ndarray
) -> np.ndarray:
    highest = np.empty(len(centres))
    for i in range(len(centres)):
        highest[i] = heights[centres[i]]
        for sample in range(disc_ends[radii[centres[i]]]):
            highest[i] = max(highest[i], heights[centres[i] + disc_cells[sample]])
    return highest
