"""Candidate crowns: the peaks of each family's correlation, with their features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....geometry.grid import Grid, Window
from ....geometry.shapes import Shapes
from ..render.library import TemplateFamily
from ..render.views import Direction
from .correlation import Correlator, find_peaks, match_at
from .features import PaddedImage, match_features

# A crown of which less is on the photo cannot be classified.
_MIN_VALID_SHARE = 0.55


@dataclass(frozen=True)
class CandidateCrowns:
    """Apexes as cells of a scene. `family` indexes `families`, and `features` has a float32 column for each name."""

    families: Sequence[TemplateFamily]
    rows: np.ndarray
    cols: np.ndarray
    family: np.ndarray
    correlation: np.ndarray
    features: Mapping[str, np.ndarray]

    @classmethod
    def at(
        cls, image: PaddedImage, family: TemplateFamily, sun: Direction, rows: np.ndarray, cols: np.ndarray
    ) -> CandidateCrowns:
        """The family's best match on each of these cells."""
        correlation, features = match_features(image, family, sun, rows, cols)
        rows, cols = rows.astype(np.int32), cols.astype(np.int32)
        return cls([family], rows, cols, np.zeros_like(rows), correlation.astype(np.float32), features)

    @classmethod
    def join(cls, parts: Sequence[CandidateCrowns]) -> CandidateCrowns:
        firsts = np.cumsum([0, *(len(part.families) for part in parts)]).tolist()
        arrays = zip(*((p.rows, p.cols, p.family + first, p.correlation) for p, first in zip(parts, firsts)))
        rows, cols, family, correlation = map(np.concatenate, arrays)
        features = {name: np.concatenate([p.features[name] for p in parts]) for name in parts[0].features}
        return cls([f for part in parts for f in part.families], rows, cols, family, correlation, features)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: np.ndarray) -> CandidateCrowns:
        return replace(
            self,
            rows=self.rows[which],
            cols=self.cols[which],
            family=self.family[which],
            correlation=self.correlation[which],
            features={name: values[which] for name, values in self.features.items()},
        )

    def table(self, names: Sequence[str]) -> np.ndarray:
        """The named features, with a row for each candidate."""
        return np.column_stack([self.features[name] for name in names])

    @property
    def radius(self) -> np.ndarray:
        return np.array([family.radius for family in self.families])[self.family]

    def lower_bound(self, standard_errors: float) -> np.ndarray:
        """The correlations less so many standard errors, by Fisher's transform."""
        cells = np.array([max(len(family.offsets) - 3, 1) for family in self.families])[self.family]
        shift = np.tanh(standard_errors / np.sqrt(cells))
        return (self.correlation - shift) / (1 - shift * self.correlation)

    def outlines(self, grid: Grid, scale: np.ndarray | float = 1.0) -> Shapes:
        """The templates' outlines on the scene's grid, each enlarged by `scale` about its apex."""
        rings = np.array([family.outline for family in self.families])[self.family]
        apexes = np.column_stack(grid.centre(self.rows, self.cols))
        return Shapes.from_rings(rings * np.reshape(scale, (-1, 1, 1)) + apexes[:, None])

    def boxes(self, grid: Grid) -> np.ndarray:
        """The west, south, east and north of each outline."""
        rings = np.array([family.outline for family in self.families])
        own = np.hstack([rings.min(axis=1), rings.max(axis=1)])
        return own[self.family] + np.tile(np.column_stack(grid.centre(self.rows, self.cols)), 2)


def find_candidates(
    image: PaddedImage,
    library: Sequence[TemplateFamily],
    sun: Direction,
    valid: np.ndarray,
    zone: np.ndarray,
    min_correlation: float,
) -> CandidateCrowns:
    """The peaks above `min_correlation` whose apexes lie in the `zone` that the library is for."""
    rows, cols = np.flatnonzero(zone.any(axis=1)), np.flatnonzero(zone.any(axis=0))
    scene, padding = Window(0, 0, *zone.shape), image.padding
    # Peaks from beyond the zone count too.
    searched = Window.between(int(rows[0]), int(cols[0]), int(rows[-1]) + 1, int(cols[-1]) + 1)
    searched = searched.grown(padding) & scene
    correlator = Correlator(image.matched[searched.grown(padding).within(scene.grown(padding))], padding)
    parts = []
    for family in library:
        correlation = correlator.max_correlation(family)
        down, across = find_peaks(correlation, valid[searched.within(scene)], family, min_correlation)
        down, across = down + searched.row, across + searched.col
        own = zone[down, across]
        candidates = CandidateCrowns.at(image, family, sun, down[own], across[own])
        parts.append(candidates.take(candidates.features["seen"] >= _MIN_VALID_SHARE))
    return CandidateCrowns.join(parts)


def refined_radii(
    image: PaddedImage, library: Sequence[TemplateFamily], trees: CandidateCrowns
) -> np.ndarray:
    """Radii in metres between the library's: the top of a parabola through the best matches at neighbouring ones."""
    radii, refined = np.unique([family.radius for family in library]), trees.radius
    steps = np.searchsorted(radii, refined)
    for step in range(1, len(radii) - 1):
        which = np.flatnonzero(steps == step)
        cells = trees.rows[which] + image.padding, trees.cols[which] + image.padding
        below, above = (
            np.max([match_at(image.matched, f, *cells)[0] for f in library if f.radius == radius], axis=0)
            for radius in radii[[step - 1, step + 1]]
        )
        own = trees.correlation[which]
        # A small mask nearly always fits better, so a slope with no top says nothing of the size.
        has_top = own >= np.maximum(below, above)
        shift = np.where(has_top, (above - below) / (4 * own - 2 * (below + above) + 1e-6), 0)
        refined[which] = np.interp(step + shift, np.arange(len(radii)), radii)
    return refined
