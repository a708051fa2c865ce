"""Delaunay triangulation of points with whole-number coordinates.

Its tests are exact and its ties are broken by position. A triangle therefore depends only on the
points inside and on its circumcircle, never on their order or on where a tile ends.
SciPy's triangulation promises neither, and is many times slower.
"""

from __future__ import annotations

import math

import numpy as np

from ..runtime.jit import kernel

# The first three vertices enclose all others, and lie this far from the centre.
_ENCLOSURE = 2**25
_OUTER = 3
MAX_SPAN = _ENCLOSURE // 2
_HINTS_ACROSS = 512


class Triangulation:
    """A surface of triangles that can take more points. All must lie within `MAX_SPAN` / 2 of `centre`.

    Triangle `t` has the half-edges 3t, 3t + 1 and 3t + 2, anticlockwise. Half-edge `e` starts at the
    vertex `corners[e]`, and `twins[e]` runs the other way in the next triangle.
    """

    def __init__(self, centre: tuple[int, int]) -> None:
        self._centre = centre
        self.x: np.ndarray = np.array([-_ENCLOSURE, _ENCLOSURE, 0], np.int64)
        self.y: np.ndarray = np.array([-_ENCLOSURE, -_ENCLOSURE, _ENCLOSURE], np.int64)
        self.z: np.ndarray = np.full(_OUTER, np.nan)
        self._corners: np.ndarray = np.arange(3, dtype=np.uint32)
        self._twins: np.ndarray = np.full(3, -1, np.int32)

    def add(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Triangulation:
        """Adds points. Of those that share a place, the lowest stands."""
        if not len(x):
            return self
        x, y = self._local(x, y)
        order = _insertion_order(x, y)
        first, edges = len(self.x), len(self._corners)
        self.x, self.y, self.z = (np.append(a, b[order]) for a, b in zip((self.x, self.y, self.z), (x, y, z)))
        corners, twins = (np.pad(old, (0, 6 * len(x))) for old in (self._corners, self._twins))
        edges = _insert(self.x, self.y, self.z, first, corners, twins, edges, np.empty_like(twins))
        self._corners, self._twins = corners[:edges], twins[:edges]
        return self

    def interpolate(self, x: np.ndarray, y: np.ndarray, max_radius: float = math.inf) -> np.ndarray:
        """The surface at points: NaN outside the hull, and where the circumradius exceeds `max_radius`."""
        return self.locate(x, y, max_radius)[1]

    def locate(self, x: np.ndarray, y: np.ndarray, max_radius: float) -> tuple[np.ndarray, np.ndarray]:
        """The number of the triangle that holds each point, and the surface there."""
        x, y = self._local(x, y)
        triangles, values = np.empty(len(x), np.int32), np.empty(len(x))
        if len(x):
            across = min(math.isqrt(len(x)), _HINTS_ACROSS)
            shift = (int(max(np.ptp(x), np.ptp(y))) // across).bit_length()
            hints = np.full((_HINTS_ACROSS, _HINTS_ACROSS), -1, np.int32)
            _locate(self.x, self.y, self._corners, self._twins, x, y, shift, hints, triangles)
            _blend(self.x, self.y, self.z, self._corners, triangles, x, y, float(max_radius), values)
        return triangles, values

    def nearest_corner(self, triangles: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The distance from each point to the nearest corner of its triangle."""
        (x, y), corners = self._local(x, y), self._corners.reshape(-1, 3)[triangles].T
        return np.sqrt(((self.x[corners] - x) ** 2 + (self.y[corners] - y) ** 2).min(axis=0))

    def _local(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        east, north = self._centre
        return np.subtract(x, east, dtype=np.int64), np.subtract(y, north, dtype=np.int64)


def _insertion_order(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Ever denser samples, each in a winding path, so that both walks and repairs stay short."""
    number = np.arange(len(x))
    x, y = x - x.min(), y - y.min()
    density = np.add(number % 8 > 0, number % 64 > 0, dtype=np.int64)
    spacing = math.sqrt((x.max() + 1.0) * (y.max() + 1.0) / len(x))
    strip = (y / (2 * spacing * np.array([8, 3, 1]))[density]).astype(np.int64).clip(max=2**24)
    return np.argsort(density << 60 | strip << 30 | np.where(strip % 2, x.max() - x, x))


@kernel
def _side(ax: int, ay: int, bx: int, by: int) -> int:
    """Positive if the origin is left of the line from a to b. One that is on it is nudged east, then north."""
    return (ax * by - ay * bx) or (ay - by) or (bx - ax)


@kernel
def _walk(
    x: np.ndarray, y: np.ndarray, corners: np.ndarray, twins: np.ndarray, t: int, px: int, py: int
) -> int:
    """The triangle that holds a point, found from triangle `t`."""
    while True:
        e = np.uint64(3 * t)
        a, b, c = corners[e], corners[e + np.uint64(1)], corners[e + np.uint64(2)]
        ax, ay, bx, by, cx, cy = x[a] - px, y[a] - py, x[b] - px, y[b] - py, x[c] - px, y[c] - py
        ab, bc, ca = _side(ax, ay, bx, by), _side(bx, by, cx, cy), _side(cx, cy, ax, ay)
        if min(ab, bc, ca) >= 0:
            return t
        twin = twins[3 * t + (ab >= 0) + ((ab >= 0) & (bc >= 0))]
        if twin < 0:
            return t
        t = twin // 3


@kernel
def _in_circle(ax: int, ay: int, bx: int, by: int, cx: int, cy: int) -> bool:
    """Whether the origin is inside the circle through a, b and c, so that the edge b–c must give way."""
    a2, b2, c2 = ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy
    bc, ca, ab = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
    rough = float(a2) * bc + float(b2) * ca + float(c2) * ab
    if abs(rough) > 2.0**61:
        return rough > 0
    # The true sum fits 64 bits here, so it survives any overflow of its terms.
    exact = np.int64(
        np.uint64(a2) * np.uint64(bc) + np.uint64(b2) * np.uint64(ca) + np.uint64(c2) * np.uint64(ab)
    )
    if exact != 0:
        return bool(exact > 0)
    # Four points on one circle: the diagonal goes to the westernmost.
    return min(0, (ax << 28) + ay) < min((bx << 28) + by, (cx << 28) + cy)


@kernel
def _insert(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, first: int,
    corners: np.ndarray, twins: np.ndarray, edges: int, suspects: np.ndarray,
) -> int:  # fmt: skip
    """Inserts the vertices from `first` on, by Lawson's flips. Returns the new number of half-edges."""
    t = edges // 3 - 1
    for p in range(first, len(x)):
        t = _walk(x, y, corners, twins, t, x[p], y[p])
        repeated = False
        for e in range(3 * t, 3 * t + 3):
            if x[corners[e]] == x[p] and y[corners[e]] == y[p]:
                z[corners[e]], repeated = min(z[corners[e]], z[p]), True
        if repeated:
            continue

        # Split in three. Every triangle at `p` has its far edge first and `p` last.
        fan = (3 * t, edges, edges + 3)
        rim = (corners[3 * t], corners[3 * t + 1], corners[3 * t + 2])
        beyond = (twins[3 * t], twins[3 * t + 1], twins[3 * t + 2])
        for i in range(3):
            e = fan[i]
            corners[e], corners[e + 1], corners[e + 2] = rim[i], rim[(i + 1) % 3], p
            twins[e], twins[e + 1], twins[e + 2] = beyond[i], fan[(i + 1) % 3] + 2, fan[(i + 2) % 3] + 1
            if beyond[i] >= 0:
                twins[beyond[i]] = e
            suspects[i] = e
        edges, waiting = edges + 6, 3

        while waiting:
            waiting -= 1
            e = suspects[waiting]
            twin = twins[e]
            if twin < 0:
                continue
            f = twin - twin % 3
            a, b, q = corners[e], corners[e + 1], corners[f + (twin + 2) % 3]
            qx, qy = x[q], y[q]
            if _in_circle(x[p] - qx, y[p] - qy, x[a] - qx, y[a] - qy, x[b] - qx, y[b] - qy):
                # (a, b, p) and (b, a, q) become (a, q, p) and (q, b, p).
                aq, qb, bp = twins[f + (twin + 1) % 3], twins[f + (twin + 2) % 3], twins[e + 1]
                corners[e + 1], corners[f], corners[f + 1], corners[f + 2] = q, q, b, p
                twins[e], twins[e + 1], twins[f], twins[f + 1], twins[f + 2] = aq, f + 2, qb, bp, e + 1
                twins[bp] = f + 1
                if aq >= 0:
                    twins[aq] = e
                if qb >= 0:
                    twins[qb] = f
                suspects[waiting + 1] = f
                waiting += 2
    return edges


@kernel
def _locate(
    x: np.ndarray, y: np.ndarray, corners: np.ndarray, twins: np.ndarray,
    px: np.ndarray, py: np.ndarray, shift: int, hints: np.ndarray, triangles: np.ndarray,
) -> None:  # fmt: skip
    """Each walk starts where the last one nearby ended, so the points may come in any order."""
    t = len(corners) // 3 - 1
    for i in range(len(px)):
        row, col = (py[i] >> shift) % _HINTS_ACROSS, (px[i] >> shift) % _HINTS_ACROSS
        if hints[row, col] >= 0:
            t = hints[row, col]
        t = _walk(x, y, corners, twins, t, px[i], py[i])
        triangles[i] = hints[row, col] = t


@kernel
def _blend(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, corners: np.ndarray, triangles: np.ndarray,
    px: np.ndarray, py: np.ndarray, max_radius: float, values: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(px)):
        e = 3 * triangles[i]
        a, b, c = corners[e], corners[e + 1], corners[e + 2]
        bx, by, cx, cy = float(x[b] - x[a]), float(y[b] - y[a]), float(x[c] - x[a]), float(y[c] - y[a])
        area = bx * cy - by * cx
        sides = (bx * bx + by * by) * (cx * cx + cy * cy) * ((cx - bx) ** 2 + (cy - by) ** 2)
        dx, dy = px[i] - x[a], py[i] - y[a]
        rise = ((dx * cy - dy * cx) * (z[b] - z[a]) + (bx * dy - by * dx) * (z[c] - z[a])) / area
        values[i] = z[a] + rise if sides <= (2 * area * max_radius) ** 2 else np.nan
