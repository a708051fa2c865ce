"""Iterative closest point with scale: point to plane, and robust to what only one cloud holds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .similarity import Similarity
from .surfaces import Surface

_NEIGHBOURS = 8
_FARTHEST_M = 5.0
# The number of points that each stage uses, and its most steps.
_STAGES = ((3000, 40), (20_000, 12))
_SETTLED_M = 0.005
# Even a smooth patch is this uncertain, which bounds its weight.
_NOISE_M = 0.1
_FIRM_WEIGHT = 4.0
_DAMPING = 1e-4
_LEAST_CONTACTS = 100


class Contacts(NamedTuple):
    """Points with the plane of the surface nearest to each. `gaps` are signed distances from it."""

    points: np.ndarray
    normals: np.ndarray
    gaps: np.ndarray
    roughness: np.ndarray
    firm: np.ndarray


class Target:
    """The surface that points are fitted to."""

    def __init__(self, surface: Surface) -> None:
        from scipy.spatial import cKDTree

        self._surface = surface
        self._index = cKDTree(surface.points, balanced_tree=False, compact_nodes=False)

    def contacts(self, points: np.ndarray) -> Contacts:
        distances, nearest = self._index.query(points, _NEIGHBOURS, distance_upper_bound=_FARTHEST_M)
        near = np.isfinite(distances[:, -1])
        points, nearest = points[near], nearest[near]
        patches = self._surface.points[nearest]
        middles = patches.mean(axis=1)
        patches -= middles[:, None]
        variances, axes = np.linalg.eigh(patches.transpose(0, 2, 1) @ patches / _NEIGHBOURS)
        normals = axes[:, :, 0]
        gaps = np.einsum("ij,ij->i", points - middles, normals)
        firm = self._surface.firm[nearest].all(axis=1)
        return Contacts(points, normals, gaps, np.sqrt(np.maximum(variances[:, 0], 0)), firm)

    def fit(self, points: np.ndarray, start: Similarity) -> Similarity | None:
        """The similarity that lays points on the surface, or None if too few come near it."""
        fitted = start
        for count, steps in _STAGES:
            sample = spread_sample(points, count)
            for _ in range(steps):
                contacts = self.contacts(fitted(sample))
                if len(contacts.gaps) < _LEAST_CONTACTS:
                    return None
                fitted, moved = _step(fitted, contacts)
                if moved < _SETTLED_M:
                    break
        return fitted


def spread_sample(points: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` rows. Steps of the golden ratio fall into no pattern with the rows of a grid."""
    if len(points) <= count:
        return points
    return points[np.sort((np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 * len(points)).astype(int))]


def _step(fitted: Similarity, contacts: Contacts) -> tuple[Similarity, float]:
    """One reweighted Gauss–Newton step, and about how far it moves the points."""
    arms = contacts.points - (fitted.centre + fitted.shift)
    radius = np.sqrt(np.mean(np.sum(arms**2, axis=1)))
    arms, normals = arms / radius, contacts.normals
    design = np.column_stack([normals, np.cross(arms, normals), np.einsum("ij,ij->i", arms, normals)])

    noise = np.hypot(contacts.roughness, _NOISE_M)
    errors = contacts.gaps / noise
    # Cauchy's weights: felled trees, and the gaps that image matching bridges, count for little.
    outlying = 1 + (errors / max(2 * np.median(abs(errors)), 1e-3)) ** 2
    weights = np.where(contacts.firm, _FIRM_WEIGHT, 1) / (noise**2 * outlying)
    weighted = design.T * (weights / weights.sum())
    # Damping holds still whatever the surface leaves free, as flat ground does a sideways shift.
    change = np.linalg.solve(weighted @ design + _DAMPING * np.eye(7), -weighted @ contacts.gaps)
    return fitted.then(change[:3], change[3:6] / radius, change[6] / radius), float(np.linalg.norm(change))
