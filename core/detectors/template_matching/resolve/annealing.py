"""Simulated annealing over the candidates of one region.

Overlap is summed over pairs of crowns, so evaluating a move takes constant time. That is exact until three
chosen crowns meet in one cell, and then errs on the side of parting them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....runtime.jit import kernel

_MOVES_PER_CANDIDATE = 10
_COOLING = 0.9
_MAX_ROUNDS, _QUENCHED_ROUNDS, _FROZEN_ROUNDS = 60, 3, 5


class SelectionObjective(NamedTuple):
    """What is maximised.

    The published objective weighs freedom from `overlap`, mean `probability` and `cover`. The `additive`
    one sums the best probability over the covered cells, less `overlap` for each cell covered twice.
    """

    additive: bool
    overlap: float
    probability: float = 0.0
    cover: float = 0.0


def anneal(
    probability: np.ndarray,
    area: np.ndarray,
    pairs: np.ndarray,
    covered: int,
    objective: SelectionObjective,
    seed: int,
) -> np.ndarray:
    """Which candidates to keep. `pairs` has rows of two candidates, their common cells, and 1 for one apex."""
    return _anneal(probability, area, pairs, _coefficients(probability, covered, objective), seed)


def _coefficients(probability: np.ndarray, covered: int, objective: SelectionObjective) -> tuple[float, ...]:
    """Both objectives as one sum: the factors of score, area, overlap and mean probability, and that mean's zero."""
    overlap, cover = objective.overlap, objective.cover
    if objective.additive:
        return 1.0, 0.0, float(overlap), 0.0, 0.0
    lowest, highest = float(probability.min()), float(probability.max())
    lowest = lowest if lowest < highest else highest - 1
    return (
        0.0,
        cover / covered,
        (overlap + cover) / covered,
        objective.probability / (highest - lowest),
        lowest,
    )


@kernel
def _anneal(
    probability: np.ndarray, area: np.ndarray, pairs: np.ndarray, coefficients: tuple[float, ...], seed: int
) -> np.ndarray:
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
    starts = np.zeros(len(probability) + 2, np.int64)
    for pair in range(len(pairs)):
        starts[pairs[pair, 0] + 2] += 1
        starts[pairs[pair, 1] + 2] += 1
    for i in range(1, len(starts)):
        starts[i] += starts[i - 1]
    owners, others = np.zeros(2 * len(pairs), np.int64), np.zeros(2 * len(pairs), np.int64)
    costs, same_apex = np.zeros(len(others)), np.zeros(len(others), np.bool_)
    for pair in range(len(pairs)):
        for side in range(2):
            own, other = pairs[pair, side], pairs[pair, 1 - side]
            link = starts[own + 1]
            starts[own + 1] += 1
            owners[link], others[link], same_apex[link] = own, other, pairs[pair, 3]
            costs[link] = pairs[pair, 2] * (by_score * min(probability[own], probability[other]) + by_overlap)
    return starts, owners, others, costs, same_apex
