"""Iterative closest point (ICP) with scale: point to plane, and robust to what only one cloud holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .surfaces import Surface

_BLENDED = 4

_NEIGHBOURS = 8
_MAX_DISTANCE_M = 5.0
# The number of points that each stage uses, and its maximum of steps.
_STAGES = ((3000, 40), (20_000, 12))
_TOLERANCE_M = 0.005
# Even a smooth patch is this uncertain, which bounds its weight.
_NOISE_M = 0.1
_FIRM_WEIGHT = 4.0
_DAMPING = 1e-4
_MIN_CORRESPONDENCES = 100


@dataclass(frozen=True)
class Similarity:
    """Rotates and scales about `centre` by `matrix`, then moves by `shift`. Points are rows of x, y and z."""

    centre: np.ndarray
    matrix: np.ndarray
    shift: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) @ self.matrix.T + (self.centre + self.shift)

    @property
    def scale(self) -> float:
        return float(np.cbrt(np.linalg.det(self.matrix)))

    @property
    def rotation(self) -> float:
        """Degrees anticlockwise, seen from above."""
        return float(np.degrees(np.arctan2(self.matrix[1, 0], self.matrix[0, 0])))

    @property
    def tilt(self) -> float:
        """Degrees by which the vertical leans."""
        return float(np.degrees(np.arctan2(np.hypot(*self.matrix[:2, 2]), self.matrix[2, 2])))

    def then(self, shift: np.ndarray, rotation: np.ndarray, log_scale: float) -> Similarity:
        """This, followed by a rotation vector and a scaling about the moved centre, and a shift."""
        from scipy.spatial.transform import Rotation

        matrix = np.exp(log_scale) * Rotation.from_rotvec(rotation).as_matrix() @ self.matrix
        return Similarity(self.centre, matrix, self.shift + shift)


def blend(parts: Sequence[Similarity], points: np.ndarray) -> np.ndarray:
    """Moves points by the nearest parts, with Franke and Little's weights, so that blocks leave no seam."""
    from scipy.spatial import cKDTree

    if len(parts) == 1:
        return parts[0](points)
    index = cKDTree([part.centre[:2] for part in parts])
    distances, nearest = index.query(points[:, :2], _BLENDED + 1)
    # A part's weight falls to 0 just as it stops being one of the nearest.
    closeness = 1 / (distances + 1e-3)
    weights = (closeness[:, :-1] - closeness[:, -1:]) ** 2 + 1e-30
    weights /= weights.sum(axis=1, keepdims=True)
    shifts = np.zeros_like(points)
    for number in np.flatnonzero(np.bincount(nearest[:, :-1].ravel())[: len(parts)]):
        rows, ranks = np.nonzero(nearest[:, :-1] == number)
        shifts[rows] += weights[rows, ranks, None] * (parts[number](points[rows]) - points[rows])
    return points + shifts


class Correspondences(NamedTuple):
    """Points with the plane of the surface nearest to each. `distances` are signed distances from it."""

    points: np.ndarray
    normals: np.ndarray
    distances: np.ndarray
    roughness: np.ndarray
    firm: np.ndarray


class ReferenceSurface:
    """The surface that points are fitted to."""

    def __init__(self, surface: Surface) -> None:
        from scipy.spatial import cKDTree

        self._surface = surface
        self._index = cKDTree(surface.points, balanced_tree=False, compact_nodes=False)

    def correspondences(self, points: np.ndarray) -> Correspondences:
        reach, nearest = self._index.query(points, _NEIGHBOURS, distance_upper_bound=_MAX_DISTANCE_M)
        near = np.isfinite(reach[:, -1])
        points, nearest = points[near], nearest[near]
        patches = self._surface.points[nearest]
        middles = patches.mean(axis=1)
        patches -= middles[:, None]
        variances, axes = np.linalg.eigh(patches.transpose(0, 2, 1) @ patches / _NEIGHBOURS)
        normals = axes[:, :, 0]
        distances = np.einsum("ij,ij->i", points - middles, normals)
        firm = self._surface.firm[nearest].all(axis=1)
        return Correspondences(points, normals, distances, np.sqrt(np.maximum(variances[:, 0], 0)), firm)

    def fit(self, points: np.ndarray, start: Similarity) -> Similarity | None:
        """The similarity that lays points on the surface, or None if too few come near it."""
        fitted = start
        for count, steps in _STAGES:
            sample = spread_sample(points, count)
            for _ in range(steps):
                correspondences = self.correspondences(fitted(sample))
                if len(correspondences.distances) < _MIN_CORRESPONDENCES:
                    return None
                fitted, moved = _step(fitted, correspondences)
                if moved < _TOLERANCE_M:
                    break
        return fitted


def spread_sample(points: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` rows. Steps of the golden ratio fall into no pattern with the rows of a grid."""
    if len(points) <= count:
        return points
    return points[np.sort((np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 * len(points)).astype(int))]


def _step(fitted: Similarity, correspondences: Correspondences) -> tuple[Similarity, float]:
    """One reweighted Gauss–Newton step, and about how far it moves the points."""
    arms = correspondences.points - (fitted.centre + fitted.shift)
    radius = np.sqrt(np.mean(np.sum(arms**2, axis=1)))
    arms, normals = arms / radius, correspondences.normals
    design = np.column_stack([normals, np.cross(arms, normals), np.einsum("ij,ij->i", arms, normals)])

    noise = np.hypot(correspondences.roughness, _NOISE_M)
    errors = correspondences.distances / noise
    # Cauchy's weights: felled trees, and the gaps that image matching bridges, count for little.
    outlying = 1 + (errors / max(2 * np.median(abs(errors)), 1e-3)) ** 2
    weights = np.where(correspondences.firm, _FIRM_WEIGHT, 1) / (noise**2 * outlying)
    weighted = design.T * (weights / weights.sum())
    # Damping holds still whatever the surface leaves free, as flat ground does a sideways shift.
    change = np.linalg.solve(weighted @ design + _DAMPING * np.eye(7), -weighted @ correspondences.distances)
    return fitted.then(change[:3], change[3:6] / radius, change[6] / radius), float(np.linalg.norm(change))
