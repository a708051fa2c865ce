"""The template library: many random crowns for each radius, reduced to a few that stand for them all."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .crown_model import Envelope, Foliage, forms_at
from .light import Direction, Light
from .rendering import Crown

# Radii closer than this, in cells, give masks that hardly differ.
RADIUS_STEP_CELLS = 1.5
_LEAST_RENDERINGS = 12


class Recipe(NamedTuple):
    """All that a library depends on. `radii` ends with the first radius beyond the largest."""

    cell: float
    light: Light
    view: Direction
    radii: tuple[float, ...]
    forest: str = "mixed"
    renderer: str = "permeable"
    samples: int = 60
    similarity: float = 0.95
    seed: int = 1

    def reach(self, zenith: float) -> int:
        """The most cells that a mask can reach from its apex in a view of up to `zenith` degrees."""
        tallest = (
            Envelope(radius, radius * form.slenderness[1], 1.0)
            for radius in self.radii[:-1]
            for form in forms_at(radius, self.forest)
        )
        return max(Crown.reach_of(envelope, self.cell, Direction(zenith)) for envelope in tallest)


@dataclass(frozen=True)
class Family:
    """Templates that share a mask, whose pixels lie `offsets` (row, column) from the apex.

    `values` and `lit` have a row for each template. Each row of `values` has mean 0 and norm 1.
    """

    radius: float
    offsets: np.ndarray
    values: np.ndarray
    lit: np.ndarray
    # Metres east and north of the apex.
    outline: np.ndarray

    @property
    def reach(self) -> int:
        return int(np.abs(self.offsets).max())

    @property
    def centroid(self) -> np.ndarray:
        return np.rint(self.offsets.mean(axis=0)).astype(np.int64)

    def spread(self, values: np.ndarray | float, outside: float = 0.0) -> np.ndarray:
        """Values of the mask's pixels as a square picture with the apex in the middle."""
        picture = np.full((2 * self.reach + 1,) * 2, outside)
        picture[tuple((self.offsets + self.reach).T)] = values
        return picture


def radius_series(smallest: float, largest: float, precision: float, cell: float) -> tuple[float, ...]:
    """Radii at most about `precision` apart, ending with the first beyond `largest`."""
    overlap = min(round(max(1 - precision / largest, 0.5) ** 2, 2), 0.99)
    radii = [smallest]
    while radii[-1] <= largest:
        radii.append(max(radii[-1] / math.sqrt(overlap), radii[-1] + RADIUS_STEP_CELLS * cell))
    return tuple(radii)


def greedy_cover(covers: np.ndarray) -> list[int]:
    """Few rows of a square boolean table that between them cover every column."""
    kept, uncovered = [], np.ones(len(covers), bool)
    while uncovered.any():
        kept.append(int((covers & uncovered).sum(axis=1).argmax()))
        uncovered &= ~covers[kept[-1]]
    return kept


def build_library(recipe: Recipe) -> list[Family]:
    """The families of all radii, from small to large."""
    rng = np.random.default_rng(recipe.seed)
    pairs = zip(recipe.radii, recipe.radii[1:])
    return [family for radius, above in pairs for family in _families(recipe, radius, radius / above, rng)]


def _families(recipe: Recipe, radius: float, alike: float, rng: np.random.Generator) -> list[Family]:
    envelopes = [Envelope.drawn(radius, recipe.forest, rng) for _ in range(recipe.samples)]
    reach = max(Crown.reach_of(envelope, recipe.cell, recipe.view) for envelope in envelopes)
    crowns = [Crown(envelope, recipe.cell, recipe.view, reach) for envelope in envelopes]
    masks = np.array([crown.mask.ravel() for crown in crowns], float)
    common = masks @ masks.T
    overlap = common / (common.diagonal() + common.diagonal()[:, None] - common)
    kept = greedy_cover(overlap >= alike)
    nearest = overlap[kept].argmax(axis=0)
    families = []
    for number, leader in enumerate(kept):
        members = [crowns[i] for i in np.flatnonzero(nearest == number)]
        renderings = max(len(members), min(_LEAST_RENDERINGS, recipe.samples))
        subjects = [(members[i % len(members)], Foliage.drawn(radius, rng)) for i in range(renderings)]
        families.append(render_family(recipe, crowns[leader], subjects))
    return families


def render_family(recipe: Recipe, leader: Crown, subjects: list[tuple[Crown, Foliage]]) -> Family:
    """Renders crowns within the leader's mask, and keeps those that stand for the rest."""
    render = Crown.opaque if recipe.renderer == "opaque" else Crown.permeable
    pictures = [render(crown, foliage, recipe.light) for crown, foliage in subjects]
    values = np.array([picture.values[leader.mask] for picture in pictures])
    values -= values.mean(axis=1, keepdims=True)
    values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)
    kept = greedy_cover((values @ values.T >= recipe.similarity) | np.eye(len(values), dtype=bool))
    lit = np.array([pictures[i].lit[leader.mask] for i in kept])
    offsets = np.argwhere(leader.mask) - leader.reach
    return Family(leader.envelope.radius, offsets, values[kept], lit, leader.envelope.outline(recipe.view))
