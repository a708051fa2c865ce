"""Shifts, turns and scales in three dimensions, and a smooth blend of many of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_BLENDED = 4


@dataclass(frozen=True)
class Similarity:
    """Turns and scales about `centre` by `matrix`, then moves by `shift`. Points are rows of x, y and z."""

    centre: np.ndarray
    matrix: np.ndarray
    shift: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) @ self.matrix.T + (self.centre + self.shift)

    @property
    def scale(self) -> float:
        return float(np.cbrt(np.linalg.det(self.matrix)))

    @property
    def turn(self) -> float:
        """Degrees anticlockwise, seen from above."""
        return float(np.degrees(np.arctan2(self.matrix[1, 0], self.matrix[0, 0])))

    @property
    def tilt(self) -> float:
        """Degrees by which the vertical leans."""
        return float(np.degrees(np.arctan2(np.hypot(*self.matrix[:2, 2]), self.matrix[2, 2])))

    def then(self, shift: np.ndarray, rotation: np.ndarray, growth: float) -> Similarity:
        """This, followed by a rotation vector and a growth about the moved centre, and a shift."""
        from scipy.spatial.transform import Rotation

        matrix = np.exp(growth) * Rotation.from_rotvec(rotation).as_matrix() @ self.matrix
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
    moves = np.zeros_like(points)
    for number in np.flatnonzero(np.bincount(nearest[:, :-1].ravel())[: len(parts)]):
        rows, ranks = np.nonzero(nearest[:, :-1] == number)
        moves[rows] += weights[rows, ranks, None] * (parts[number](points[rows]) - points[rows])
    return points + moves
