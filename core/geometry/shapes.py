"""Points and polygons as flat arrays, with the measurements that the rest of the core needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .planar import measure_shapes, points_inside

Mapper = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Shapes:
    """Shape i owns rings `shape_starts[i]:shape_starts[i + 1]`, and ring j likewise owns rows of `xy`.

    Rings are closed. Outer rings run anticlockwise and holes clockwise, each hole after its outer ring.
    A point is a ring of one vertex, and a missing geometry has no ring.
    """

    xy: np.ndarray
    ring_starts: np.ndarray
    shape_starts: np.ndarray

    @classmethod
    def from_rings(cls, rings: np.ndarray) -> Shapes:
        """One polygon for each open, anticlockwise ring of an array (shape, vertex, 2)."""
        count, corners, _ = rings.shape
        closed = np.concatenate([rings, rings[:, :1]], axis=1).reshape(-1, 2).astype(float)
        return cls(closed, np.arange(count + 1) * (corners + 1), np.arange(count + 1))

    @classmethod
    def points(cls, x: np.ndarray, y: np.ndarray) -> Shapes:
        return cls(np.column_stack([x, y]).astype(float), np.arange(len(x) + 1), np.arange(len(x) + 1))

    @classmethod
    def boxes(cls, bounds: np.ndarray) -> Shapes:
        """Rectangles from rows of west, south, east and north."""
        return cls.from_rings(np.asarray(bounds, float).reshape(-1, 4)[:, [[0, 1], [2, 1], [2, 3], [0, 3]]])

    @classmethod
    def circles(cls, x: np.ndarray, y: np.ndarray, radius: np.ndarray | float, corners: int = 64) -> Shapes:
        """Regular polygons with exactly the circles' areas."""
        step = 2 * np.pi / corners
        reach = np.broadcast_to(radius, np.shape(x))[:, None] * np.sqrt(step / np.sin(step))
        angles = step * np.arange(corners)
        east, north = x[:, None] + reach * np.cos(angles), y[:, None] + reach * np.sin(angles)
        return cls.from_rings(np.stack([east, north], axis=-1))

    @classmethod
    def join(cls, parts: Sequence[Shapes]) -> Shapes:
        def chained(starts: list[np.ndarray]) -> np.ndarray:
            return _starts(np.concatenate([np.empty(0, np.int64), *map(np.diff, starts)]))

        xy = np.concatenate([np.empty((0, 2)), *(part.xy for part in parts)])
        return cls(xy, chained([p.ring_starts for p in parts]), chained([p.shape_starts for p in parts]))

    def __len__(self) -> int:
        return len(self.shape_starts) - 1

    def take(self, which: np.ndarray | Sequence[int]) -> Shapes:
        """The shapes at these indices, or where this mask is true."""
        chosen = np.arange(len(self))[np.asarray(which)] if len(which) else np.empty(0, int)
        rings, shape_starts = _gather(self.shape_starts, chosen)
        vertices, ring_starts = _gather(self.ring_starts, rings)
        return Shapes(self.xy.take(vertices, axis=0), ring_starts, shape_starts)

    def rings(self, index: int) -> list[np.ndarray]:
        rings = range(self.shape_starts[index], self.shape_starts[index + 1])
        return [self.xy[self.ring_starts[ring] : self.ring_starts[ring + 1]] for ring in rings]

    def mapped(self, mapper: Mapper) -> Shapes:
        """The shapes with every vertex moved, for instance by `MetricCRS.to_metres`."""
        return replace(self, xy=np.column_stack(mapper(self.xy[:, 0], self.xy[:, 1])))

    def areas(self) -> np.ndarray:
        return self._measures()[:, 0]

    def centroids(self) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of each centre of area, or of the mean vertex where there is no area."""
        measures = self._measures()
        return measures[:, 1], measures[:, 2]

    def bounds(self) -> np.ndarray:
        """A row of west, south, east and north for each shape; NaN for a missing one."""
        return self._measures()[:, 3:]

    def contains(self, index: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Which points lie in one shape. A point on an edge belongs to just one of two neighbours."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        rings = self.ring_starts[self.shape_starts[index] : self.shape_starts[index + 1] + 1]
        return points_inside(self.xy, rings, x.flatten(), y.flatten()).reshape(x.shape)

    def _measures(self) -> np.ndarray:
        return measure_shapes(self.xy, self.ring_starts, self.shape_starts)


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(lengths, dtype=np.int64)])


def _gather(starts: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members of the chosen groups, and where each group starts among them."""
    lengths = np.diff(starts)[which]
    new_starts = _starts(lengths)
    return np.arange(new_starts[-1]) + np.repeat(starts[:-1][which] - new_starts[:-1], lengths), new_starts
