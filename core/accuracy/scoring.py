"""Judges the detections in a plot, and turns hits, misses and false trees into scores."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.shapes import Shapes
from .matching import match
from .rules import Rule
from .tree_sets import TreeSet

# Trees this far beyond a plot's bounds can still be paired with its own.
NEARBY_M = 8.0
_TOP_TREES_PER_M2 = 100 / 10_000


class Tally(NamedTuple):
    """A score that has nothing to divide by is NaN."""

    hits: int = 0
    misses: int = 0
    false: int = 0

    @classmethod
    def total(cls, tallies: Iterable[Tally]) -> Tally:
        return cls(*map(sum, zip(*tallies)))

    @property
    def references(self) -> int:
        return self.hits + self.misses

    @property
    def precision(self) -> float:
        return _share(self.hits, self.hits + self.false)

    @property
    def recall(self) -> float:
        return _share(self.hits, self.references)

    @property
    def f1(self) -> float:
        return _share(2 * self.hits, 2 * self.hits + self.misses + self.false)

    @property
    def omission(self) -> float:
        return 1 - self.recall

    @property
    def commission(self) -> float:
        """The share of the detections that is false."""
        return 1 - self.precision

    @property
    def quality(self) -> float:
        return _share(self.hits, self.references + self.false)

    @property
    def accuracy_index(self) -> float:
        """Pouliot's index, in percent. It can be negative."""
        return 100 * _share(self.hits - self.false, self.references)


class Verdict(NamedTuple):
    """`found` and `reference` index all pairs, also those whose reference tree is too low to be scored.

    `inside` and `false` are masks of the found trees, `hit` and `missed` of the reference trees.
    """

    found: np.ndarray
    reference: np.ndarray
    inside: np.ndarray
    false: np.ndarray
    hit: np.ndarray
    missed: np.ndarray

    @property
    def tally(self) -> Tally:
        return Tally(*(int(np.count_nonzero(mask)) for mask in (self.hit, self.missed, self.false)))


@dataclass(frozen=True)
class ReferencePlot:
    """One `outline`, all the `trees` in it, and the settled rule by which detections pair with them."""

    outline: Shapes
    trees: TreeSet
    rule: Rule

    @functools.cached_property
    def floor(self) -> float:
        """The least height that is scored: a share of the mean of the 100 tallest trees per hectare."""
        heights = np.sort(self.trees.height[~np.isnan(self.trees.height)])
        tallest = heights[-max(1, round(self.outline.areas()[0] * _TOP_TREES_PER_M2)) :]
        return self.rule.canopy * float(tallest.mean()) if len(tallest) else -math.inf

    @functools.cached_property
    def scored(self) -> np.ndarray:
        """Which reference trees a detector is expected to find."""
        return ~(self.trees.height < self.floor)

    def judge(self, found: TreeSet, inside: np.ndarray | None = None) -> Verdict:
        """A paired detection is right wherever it stands; an unpaired one is false if its top is `inside`."""
        inside = self.outline.contains(0, found.x, found.y) if inside is None else inside
        paired, partners = match(found, self.trees, self.rule)
        false = inside & ~(found.height < self.floor)
        false[paired] = False
        missed = self.scored.copy()
        missed[partners] = False
        return Verdict(paired, partners, inside, false, self.scored & ~missed, missed)


def near(outline: Shapes, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which points are close enough to a plot to take part in its pairing."""
    west, south, east, north = outline.bounds()[0] + NEARBY_M * np.array([-1, -1, 1, 1])
    return (x > west) & (x < east) & (y > south) & (y < north)


def _share(part: float, whole: float) -> float:
    return part / whole if whole else math.nan
