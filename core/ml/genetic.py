"""Bortolot's steady-state genetic algorithm, whose operators compete for use."""

from __future__ import annotations

import numpy as np

from .simplex import Proposals

POPULATION = 100

_CROSSOVER, _AVERAGE, _MUTATION = _OPERATORS = range(3)
_MIN_SHARE = 0.1
_MUTATION_SD = 0.3


def parent_probabilities(losses: np.ndarray) -> np.ndarray:
    fitness = 1 / np.sqrt(np.minimum(losses, 1e100) + 1)
    return fitness / fitness.sum()


def operator_probabilities(made_by: np.ndarray) -> np.ndarray:
    """Each operator's share of the population, raised to a floor."""
    shares = np.maximum(np.bincount(made_by, minlength=len(_OPERATORS)) / len(made_by), _MIN_SHARE)
    return shares / shares.sum()


def evolve(
    start: np.ndarray, low: np.ndarray, widths: np.ndarray, rng: np.random.Generator, size: int = POPULATION
) -> Proposals:
    """Breeds for as long as it is asked. The population is `start` and uniform draws from the ranges."""
    members = np.vstack([start, low + widths * rng.random((size - 1, len(low)))])
    made_by, losses = rng.integers(len(_OPERATORS), size=size), np.empty(size)
    for i, member in enumerate(members):
        losses[i] = yield member
    while True:
        parents = members[rng.choice(size, 2, replace=False, p=parent_probabilities(losses))]
        operator = int(rng.choice(len(_OPERATORS), p=operator_probabilities(made_by)))
        child, operator = _breed(parents, operator, widths, rng)
        loss = yield child
        if loss < losses[worst := losses.argmax()]:
            members[worst], losses[worst], made_by[worst] = child, loss, operator


def _breed(
    parents: np.ndarray, operator: int, widths: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """A child and the operator that made it. One that would copy a parent is mutated instead."""
    if operator != _MUTATION:
        crossed = np.where(rng.random(len(widths)) < 0.5, parents[0], parents[1])
        child = crossed if operator == _CROSSOVER else parents.mean(axis=0)
        if not any(np.array_equal(child, parent) for parent in parents):
            return child, operator
    child, gene = parents[rng.integers(2)].copy(), rng.integers(len(widths))
    child[gene] += rng.normal(0, _MUTATION_SD * widths[gene])
    return child, _MUTATION
