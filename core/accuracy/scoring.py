"""Judges the detections in a plot, and turns hits, misses and false trees into scores."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.trees import Trees
from ..geometry.shapes import Shapes
from ..ml.metrics import ConfusionCounts
from .matching import match
from .rules import Rule

# Trees this far beyond a plot's bounds can still be paired with its own.
NEARBY_M = 8.0
_TOP_TREES_PER_M2 = 100 / 10_000


class MatchResult(NamedTuple):
    """`found` and `reference` index all pairs, also those whose reference tree is too low to be scored.

    `inside` and `false` are masks of the found trees, `hit` and `missed` of the reference trees.
    """

    detected: np.ndarray
    reference: np.ndarray
    inside: np.ndarray
    false_positive: np.ndarray
    true_positive: np.ndarray
    false_negative: np.ndarray

    @property
    def counts(self) -> ConfusionCounts:
        return ConfusionCounts(
            *(
                int(np.count_nonzero(mask))
                for mask in (self.true_positive, self.false_negative, self.false_positive)
            )
        )


@dataclass(frozen=True)
class ReferencePlot:
    """One `outline`, all the `trees` in it, and the settled rule by which detections pair with them."""

    outline: Shapes
    trees: Trees
    rule: Rule

    @functools.cached_property
    def min_height(self) -> float:
        """The least height that is scored: a share of the mean of the 100 tallest trees per hectare."""
        heights = np.sort(self.trees.height[~np.isnan(self.trees.height)])
        tallest = heights[-max(1, round(self.outline.areas()[0] * _TOP_TREES_PER_M2)) :]
        return self.rule.canopy * float(tallest.mean()) if len(tallest) else -math.inf

    @functools.cached_property
    def scored(self) -> np.ndarray:
        """Which reference trees a detector is expected to find."""
        return ~(self.trees.height < self.min_height)

    def match(self, found: Trees, inside: np.ndarray | None = None) -> MatchResult:
        """A paired detection is right wherever it stands; an unpaired one is false if its top is `inside`."""
        inside = self.outline.contains(0, found.x, found.y) if inside is None else inside
        paired, partners = match(found, self.trees, self.rule)
        false = inside & ~(found.height < self.min_height)
        false[paired] = False
        missed = self.scored.copy()
        missed[partners] = False
        return MatchResult(paired, partners, inside, false, self.scored & ~missed, missed)


def near(outline: Shapes, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which points are close enough to a plot to take part in its pairing."""
    west, south, east, north = outline.bounds()[0] + NEARBY_M * np.array([-1, -1, 1, 1])
    return (x > west) & (x < east) & (y > south) & (y < north)
