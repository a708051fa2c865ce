"""The published settings of the energy and of the cooling."""

from __future__ import annotations

from typing import NamedTuple


class Sigmoid(NamedTuple):
    """The chance that a tree is false, given one feature. A negative `width` makes it fall."""

    midpoint: float
    width: float


class Sigmoids(NamedTuple):
    asymmetry: Sigmoid
    area_ratio: Sigmoid
    overlap: Sigmoid


# Whether a larger value of each feature speaks against a tree (1) or for it (−1).
DIRECTIONS = (1, -1, 1)
# Features run from 0 to about 1, so a midpoint or a width beyond the limit says nothing about them.
NARROWEST, SHAPE_LIMIT = 0.01, 10.0

PRESETS = {
    "extremely_separate": Sigmoids(Sigmoid(0.20, 0.03), Sigmoid(0.90, -0.02), Sigmoid(0.05, 0.01)),
    "separate": Sigmoids(Sigmoid(0.30, 0.05), Sigmoid(0.80, -0.03), Sigmoid(0.10, 0.01)),
    "touching": Sigmoids(Sigmoid(0.40, 0.10), Sigmoid(0.70, -0.07), Sigmoid(0.35, 0.03)),
    "overlapping": Sigmoids(Sigmoid(0.50, 0.15), Sigmoid(0.60, -0.12), Sigmoid(0.60, 0.05)),
    "extremely_overlapping": Sigmoids(Sigmoid(0.60, 0.20), Sigmoid(0.50, -0.15), Sigmoid(0.70, 0.05)),
}


class Schedule(NamedTuple):
    """Geometric cooling from `first` to `last`, in sweeps that each try every candidate once."""

    first: float
    last: float
    sweeps: int


def _published(first: float, cooling: float, iterations: int) -> Schedule:
    """The publication counts single flips, on plots of about 250 candidates."""
    return Schedule(first, first * cooling**iterations, round(iterations / 250))


SCHEDULES = {
    "quick": Schedule(0.3, 0.02, 40),
    "thorough": Schedule(0.5, 0.01, 200),
    "published_1": _published(5, 0.99995, 87_500),
    "published_2": _published(5, 0.9998, 21_500),
    "published_3": _published(0.5, 0.99995, 41_500),
}
