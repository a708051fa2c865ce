"""Chooses among overlapping candidates by simulated annealing, region by region, on a lattice that no tiling moves.

Overlap is summed over pairs of crowns, so evaluating a move takes constant time. That is exact until three
chosen crowns meet in one cell, and then errs on the side of parting them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...filters.grouped import counting_sort
from ...runtime.jit import kernel
from .correlate.candidates import CandidateCrowns
from .declaration import TemplateMatchingSettings
from .render.library import TemplateFamily

# The published window of 51 cells and margin of 20, over the reach of the largest published crown.
_WINDOW_REACHES, _MARGIN_REACHES = 3.0, 1.17
_MOVES_PER_CANDIDATE = 10
_COOLING = 0.9
_MAX_ROUNDS, _QUENCHED_ROUNDS, _FROZEN_ROUNDS = 60, 3, 5


class Regions(NamedTuple):
    """Square windows of `size` cells, each decided together with a `margin` around it."""

    size: int
    margin: int

    @classmethod
    def for_reach(cls, reach: int) -> Regions:
        return cls(math.ceil(_WINDOW_REACHES * reach), math.ceil(_MARGIN_REACHES * reach))


def resolve_conflicts(
    candidates: CandidateCrowns,
    probability: np.ndarray,
    settings: TemplateMatchingSettings,
    regions: Regions,
    origin: tuple[int, int] = (0, 0),
) -> np.ndarray:
    """The indices of the chosen candidates. `origin` is the scene's first cell on the whole grid."""
    if not len(candidates):
        return np.empty(0, np.int64)
    rows, cols = candidates.rows.astype(np.int64) + origin[0], candidates.cols.astype(np.int64) + origin[1]
    family, runs = candidates.family.astype(np.int64), _run_lengths(candidates.families)
    area = np.array([len(each.offsets) for each in candidates.families], float)[family]
    probability = probability.astype(float)
    order = np.lexsort((family, cols, rows))
    size, margin = regions
    chosen = []
    for down in np.unique(rows // size).tolist():
        first, last = np.searchsorted(rows[order], [down * size - margin, (down + 1) * size + margin])
        strip = order[first:last]
        strip = strip[np.argsort(cols[strip], kind="stable")]
        strip_cols = cols[strip]
        for across in np.unique(strip_cols[rows[strip] // size == down] // size).tolist():
            first, last = np.searchsorted(strip_cols, [across * size - margin, (across + 1) * size + margin])
            members = strip[first:last]
            crowns = rows[members], cols[members], family[members], runs
            own_seed = (settings.seed * 1_000_003 + down * 10_007 + across) % 2**31
            objective = _coefficients(settings, probability[members], _covered_cells(*crowns))
            pairs = _overlaps(*crowns)
            kept = members[anneal(probability[members], area[members], pairs, objective, own_seed)]
            chosen.append(kept[(rows[kept] // size == down) & (cols[kept] // size == across)])
    return _without_nested(candidates, probability, np.concatenate(chosen))


def _without_nested(candidates: CandidateCrowns, probability: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Drops each crown whose centroid lies in a more probable one, which mends the seams between regions."""
    keys = candidates.cols, candidates.rows, candidates.correlation, probability
    chosen = chosen[np.lexsort([key[chosen] for key in keys])]
    reach = max(family.reach for family in candidates.families)
    height, width = (int(axis.max()) + 2 * reach + 1 for axis in (candidates.rows, candidates.cols))
    apexes = (candidates.rows[chosen].astype(np.int64) + reach) * width + candidates.cols[chosen] + reach
    masks = [family.offsets @ [width, 1] for family in candidates.families]
    best = np.zeros(height * width, np.int32)
    for rank, (apex, family) in enumerate(zip(apexes, candidates.family[chosen])):
        best[apex + masks[family]] = rank
    centroids = np.array([family.centroid @ [width, 1] for family in candidates.families])
    return np.sort(chosen[best[apexes + centroids[candidates.family[chosen]]] <= np.arange(len(chosen))])


def _run_lengths(families: Sequence[TemplateFamily]) -> np.ndarray:
    """Masks are convex, so each row of one is a run: (family, row, its first column and the one past its last)."""
    reach = max(family.reach for family in families)
    runs = np.zeros((len(families), 2 * reach + 1, 2), np.int64)
    for own, family in zip(runs, families):
        rows, firsts, counts = np.unique(family.offsets[:, 0], return_index=True, return_counts=True)
        own[rows + reach] = family.offsets[firsts, 1, None] + np.outer(counts, [0, 1])
    return runs


@kernel
def _overlaps(rows: np.ndarray, cols: np.ndarray, family: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """A row for each overlapping pair: both crowns, their common cells, and whether they share an apex.

    The crowns must come in the order of their columns.
    """
    span = runs.shape[1]
    pairs: np.ndarray = np.empty((16 * len(rows), 4), np.int64)
    count = 0
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            down, across, common = rows[j] - rows[i], cols[j] - cols[i], 0
            if across >= span:
                break
            for row in range(max(down, 0), min(span + down, span)):
                start = max(runs[family[i], row, 0], runs[family[j], row - down, 0] + across)
                end = min(runs[family[i], row, 1], runs[family[j], row - down, 1] + across)
                common += max(end - start, 0)
            same_apex = down == 0 and across == 0
            if common or same_apex:
                if count == len(pairs):
                    pairs = np.concatenate((pairs, pairs))
                pairs[count, 0], pairs[count, 1], pairs[count, 2], pairs[count, 3] = i, j, common, same_apex
                count += 1
    return pairs[:count]


@kernel
def _covered_cells(rows: np.ndarray, cols: np.ndarray, family: np.ndarray, runs: np.ndarray) -> int:
    """The number of cells in at least one of the crowns, which come in the order of their columns."""
    span, top, bottom = runs.shape[1], rows[0], rows[0]
    for row in rows:
        top, bottom = min(top, row), max(bottom, row)
    covered, count = np.zeros((bottom - top + span, cols[-1] - cols[0] + span), np.bool_), 0
    for i in range(len(rows)):
        left = cols[i] - cols[0] + span // 2
        for row in range(span):
            for col in range(left + runs[family[i], row, 0], left + runs[family[i], row, 1]):
                count += not covered[rows[i] - top + row, col]
                covered[rows[i] - top + row, col] = True
    return count


def _coefficients(
    settings: TemplateMatchingSettings, probability: np.ndarray, covered: int
) -> tuple[float, ...]:
    """Both objectives as one sum: the factors of score, area, overlap and mean probability, and that mean's zero.

    The additive one sums the best probability over the covered cells, less a penalty for each that is covered
    twice. The published one weighs freedom from overlap, mean probability and the share of the `covered` cells.
    """
    s = settings
    if s.objective == "additive":
        return 1.0, 0.0, s.overlap_penalty, 0.0, 0.0
    lowest, highest = float(probability.min()), float(probability.max())
    lowest = lowest if lowest < highest else highest - 1
    by_area, by_overlap = s.cover_weight / covered, (s.overlap_weight + s.cover_weight) / covered
    return 0.0, by_area, by_overlap, s.probability_weight / (highest - lowest), lowest


@kernel
def anneal(
    probability: np.ndarray, area: np.ndarray, pairs: np.ndarray, coefficients: tuple[float, ...], seed: int
) -> np.ndarray:
    """Which candidates to keep. `pairs` has rows of two candidates, their common cells, and 1 for one apex."""
    by_score, by_area, by_overlap, by_mean, lowest = coefficients
    count = len(probability)
    starts, owners, others, costs, same_apex = _neighbours(probability, pairs, by_score, by_overlap)
    # What choosing each candidate adds, given the others that are chosen; and the link from any that holds its apex.
    gain, occupant = np.zeros(count), np.zeros(count, np.int64)
    temperature = 0.0
    for i in range(count):
        gain[i], occupant[i] = area[i] * (by_score * probability[i] + by_area), -1
        temperature += (gain[i] + by_mean * (probability[i] - lowest) / count) / count
    chosen, best = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    members, total, mean, value, best_value, frozen, state = 0, 0.0, 0.0, 0.0, 0.0, 0, seed
    for iteration in range(_MAX_ROUNDS):
        frozen += 1
        for _ in range(_MOVES_PER_CANDIDATE * count):
            # A linear congruential generator, so that each region has its own stream of random numbers.
            state = state * 6364136223846793005 + 1442695040888963407
            pick = (((state >> 40) & 0xFFFFFF) * count) >> 24
            state = state * 6364136223846793005 + 1442695040888963407
            draw, uniform = (state >> 44) & 0xFFFFF, (((state >> 24) & 0xFFFFF) + 0.5) / 0x100000
            # A move adds a candidate, drops one, or trades one for a neighbour through a `link`.
            leaving, entering, link = -1, pick, -1
            if chosen[pick]:
                leaving, entering, degree = pick, -1, starts[pick + 1] - starts[pick]
                if degree and draw & 3:
                    link = starts[pick] + (draw >> 2) % degree
                    entering = others[link]
                    if chosen[entering] or (occupant[entering] >= 0 and not same_apex[link]):
                        continue
            elif occupant[pick] >= 0:
                link = occupant[pick]
                leaving = owners[link]
            change, new_members, new_total = costs[link] if link >= 0 else 0.0, members, total
            if leaving >= 0:
                change, new_members = change - gain[leaving], members - 1
                new_total -= probability[leaving]
            if entering >= 0:
                change, new_members = change + gain[entering], new_members + 1
                new_total += probability[entering]
            new_mean = by_mean * (new_total / new_members - lowest) if new_members else 0.0
            change += new_mean - mean
            if change < -12 * temperature or (change < 0 and uniform > math.exp(change / temperature)):
                continue
            for crown, sign in ((leaving, 1.0), (entering, -1.0)):
                if crown >= 0:
                    chosen[crown] = sign < 0
                    for link in range(starts[crown], starts[crown + 1]):
                        gain[others[link]] += sign * costs[link]
                        if same_apex[link]:
                            occupant[others[link]] = link if sign < 0 else -1
            members, total, mean, value = new_members, new_total, new_mean, value + change
            frozen = 0 if abs(change) > 1e-9 else frozen
        if value > best_value:
            best_value = value
            for i in range(count):
                best[i] = chosen[i]
        if frozen >= _FROZEN_ROUNDS:
            break
        temperature *= _COOLING if iteration + 1 < _MAX_ROUNDS - _QUENCHED_ROUNDS else 0.0
    return best


@kernel
def _neighbours(
    probability: np.ndarray, pairs: np.ndarray, by_score: float, by_overlap: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each candidate's run of links. A link has two ends, the cost of choosing both, and whether they share an apex."""
    order, starts = counting_sort(pairs[:, :2].copy().ravel(), len(probability))
    owners, others = np.zeros(len(order), np.int64), np.zeros(len(order), np.int64)
    costs, same_apex = np.zeros(len(order)), np.zeros(len(order), np.bool_)
    for link in range(len(order)):
        pair, side = order[link] // 2, order[link] % 2
        own, other = pairs[pair, side], pairs[pair, 1 - side]
        owners[link], others[link], same_apex[link] = own, other, pairs[pair, 3]
        costs[link] = pairs[pair, 2] * (by_score * min(probability[own], probability[other]) + by_overlap)
    return starts, owners, others, costs, same_apex
