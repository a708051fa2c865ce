"""The metrics of crowns, from the points inside and around them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...clouds.cloud import Points
from ...filters.grouped import GroupedArray
from ...geometry.shapes import Shapes
from ...runtime.arithmetic import ratio
from .point_geometry import convex_hulls, greatest_widths, points_in_shapes

Metrics = dict[str, np.ndarray]

# Lower returns are ground or herbs.
_MIN_HEIGHT_M = 0.5
_CANOPY_M = 2.0
_GROUND_CLASS = 2
_UPPER_SHARE = 1 / 3
_APEX_RADIUS_M = 2.5
_CAP_DEPTHS_M = (2, 4, 8)
# A neighbourhood is a square of 7 by 7 cells, on a grid that all tiles share.
_CELL_M, _REACH_CELLS = 5.0, 3
REACH_M = _CELL_M * (_REACH_CELLS + 1)
_RINGS = 10
_MIN_RING_SHARE = 0.05


@dataclass(frozen=True)
class _CrownPoints:
    """Each crown's points from the lowest up, with their indices among all points.

    `depth` and `from_top` are metres below the highest point, and beside it.
    """

    grouped: GroupedArray
    members: np.ndarray
    points: Points
    depth: np.ndarray
    from_top: np.ndarray
    upper: np.ndarray

    @classmethod
    def from_shapes(cls, shapes: Shapes, points: Points) -> _CrownPoints:
        plants = np.flatnonzero(points.z >= _MIN_HEIGHT_M)
        grouped, members = points_in_shapes(shapes, points.x[plants], points.y[plants])
        members = plants[members]
        # One key sorts far faster than two, and the bits of positive floats rise as the floats do.
        key = (grouped.owner << 32) + points.z[members].astype(np.float32).view(np.int32)
        members = members[np.argsort(key, kind="stable")]
        inside, tops = points.take(members), grouped.spread(grouped.starts[1:] - 1)
        depth = inside.z[tops] - inside.z
        from_top = np.hypot(inside.x - inside.x[tops], inside.y - inside.y[tops])
        return cls(grouped, members, inside, depth, from_top, depth <= _UPPER_SHARE * inside.z[tops])

    def mean(self, values: np.ndarray, among: np.ndarray) -> np.ndarray:
        return self.grouped.where(among).mean(values[among])


def crown_metrics(shapes: Shapes, points: Points) -> Metrics:
    """All metrics of one flight. `points` must reach `REACH_M` beyond the crowns."""
    crowns = _CrownPoints.from_shapes(shapes, points)
    grouped, x, y, z = crowns.grouped, crowns.points.x, crowns.points.y, crowns.points.z.astype(float)
    top = grouped.max(z)
    return {
        "points": grouped.sizes,
        "top_m": top,
        **{f"h{share}_pct": 100 * grouped.quantile(z, share / 100) / top for share in (25, 50, 90)},
        **_vertical_profiles(grouped, x, y, z),
        **_radial_profile(grouped, x, y),
        **_footprint(crowns, points.take(points.classification == _GROUND_CLASS)),
        **_apex(crowns),
        **_returns(crowns),
        **_intensity(crowns, "int"),
        **_relative_intensity(crowns, points),
        **_context(crowns, points, top),
    }


def leaf_off_metrics(shapes: Shapes, points: Points) -> Metrics:
    return _intensity(_CrownPoints.from_shapes(shapes, points), "off")


def _footprint(crowns: _CrownPoints, ground: Points) -> Metrics:
    hulls, widths = convex_hulls(crowns.grouped, crowns.points.x, crowns.points.y)
    area, filled = hulls.areas(), crowns.grouped.sizes > 0
    return {
        "hull_m2": np.where(filled, area, np.nan),
        "hull_w_m": np.where(filled, widths, np.nan),
        "ground_m2": ratio(points_in_shapes(hulls, ground.x, ground.y)[0].sizes, area.round(6)),
    }


def _apex(crowns: _CrownPoints) -> Metrics:
    """Conifers come to a point and fall away steeply; broadleaves are domed."""
    grouped, depth, from_top = crowns.grouped, crowns.depth, crowns.from_top
    rank = grouped.spread(grouped.starts[1:] - 1) - np.arange(len(depth))
    next_five = (rank >= 1) & (rank <= 5)
    angles = np.degrees(np.arctan2(from_top[next_five], depth[next_five]))

    surface = crowns.upper & crowns.points.first & (from_top <= _APEX_RADIUS_M)
    cone, out, down = grouped.where(surface), from_top[surface], depth[surface]
    out, down = out - cone.spread(cone.mean(out)), down - cone.spread(cone.mean(down))
    slope = np.where(cone.sizes >= 3, ratio(cone.sum(out * down), cone.sum(out * out)), np.nan)
    return {
        "pointiness": grouped.where(next_five).mean(angles),
        "slope_deg": np.degrees(np.arctan(slope)),
        "rough_m": np.sqrt(cone.mean((down - cone.spread(slope) * out) ** 2)),
        **{f"cap{cap}_m": np.sqrt(crowns.mean(from_top**2, depth <= cap)) for cap in _CAP_DEPTHS_M},
    }


def _returns(crowns: _CrownPoints) -> Metrics:
    first, single = crowns.points.first, crowns.points.return_count == 1
    return {
        "single_pct": 100 * crowns.mean(single, first),
        "up_single": 100 * crowns.mean(single, first & crowns.upper),
        "up_first": 100 * crowns.mean(first, crowns.upper),
    }


def _intensity(crowns: _CrownPoints, prefix: str) -> Metrics:
    grouped, intensity = crowns.grouped, crowns.points.intensity
    mean, deviation, skewness, kurtosis = grouped.moments(intensity.astype(float))
    ascending = np.sort((grouped.owner << 16) + intensity) & 0xFFFF
    values = mean, deviation, grouped.quantile(ascending, 0.9), skewness, kurtosis
    # A file without intensity, in a survey of several, holds zeros.
    return {
        f"{prefix}_{name}": np.where(mean > 0, value, np.nan)
        for name, value in zip(("mean", "sd", "p90", "skew", "kurt"), values)
    }


def _relative_intensity(crowns: _CrownPoints, points: Points) -> Metrics:
    """Intensity as a share of the nearby canopy's in the same strip, which cancels range and gain."""
    canopy = points.first & (points.z >= _CANOPY_M)
    around = Surroundings(points.x, points.y, points.strip)
    relative = ratio(crowns.points.intensity, around.mean(points.intensity, canopy, crowns.members))
    first, single = crowns.points.first & np.isfinite(relative), crowns.points.return_count == 1
    mean, deviation, _, _ = crowns.grouped.where(first).moments(relative[first])
    return {
        "rel_first": mean,
        "rel_cv": ratio(deviation, mean),
        "rel_upper": crowns.mean(relative, first & crowns.upper),
        "rel_single": crowns.mean(relative, first & single),
        "rel_split": crowns.mean(relative, first & ~single),
    }


def _context(crowns: _CrownPoints, points: Points, top: np.ndarray) -> Metrics:
    """The stand around each treetop."""
    around, filled = Surroundings(points.x, points.y), crowns.grouped.sizes > 0
    tops = crowns.members[crowns.grouped.starts[1:][filled] - 1]
    first = points.first
    canopy = first & (points.z >= _CANOPY_M)
    height, cover, single = np.full((3, len(top)), np.nan)
    height[filled] = around.mean(np.rint(100 * points.z), canopy, tops) / 100
    cover[filled] = 100 * around.mean(canopy, first, tops)
    single[filled] = 100 * around.mean(points.return_count == 1, canopy, tops)
    return {"near_h_m": height, "near_cover": cover, "near_singl": single, "rel_height": top / height}


class Surroundings:
    """The neighbourhoods of some points. With `strips`, each holds only points of the same flight strip."""

    def __init__(self, x: np.ndarray, y: np.ndarray, strips: np.ndarray | None = None) -> None:
        rows, cols = (np.floor(along / _CELL_M).astype(np.int64) for along in (y, x))
        rows, cols = rows - rows.min(), cols - cols.min()
        # The spare rows and columns keep a neighbourhood from wrapping into the next row or strip.
        height, width = rows.max() + 1 + _REACH_CELLS, cols.max() + 1 + _REACH_CELLS
        keys = rows * width + cols
        if strips is not None:
            keys += strips.astype(np.int64) * (height * width)
        cells, self._cell_of = _unique(keys)
        middles = cells + width * np.arange(-_REACH_CELLS, _REACH_CELLS + 1)[:, None]
        self._first = np.searchsorted(cells, middles - _REACH_CELLS)
        self._last = np.searchsorted(cells, middles + _REACH_CELLS, side="right")

    def mean(self, values: np.ndarray, counted: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Around the points `at`, the mean of the `counted` points' values.

        Give whole numbers, whose sums are exact however the tiles fall.
        """
        cells = self._cell_of[counted]
        return ratio(self._sums(cells, values[counted]), self._sums(cells, None))[self._cell_of[at]]

    def _sums(self, cells: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        running = np.concatenate([[0], np.bincount(cells, values, self._first.shape[1]).cumsum()])
        return (running[self._last] - running[self._first]).sum(axis=0)


def _unique(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but quicker where, as in a scan, neighbours tend to be equal."""
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    distinct, inverse = np.unique(keys[starts], return_inverse=True)
    return distinct, np.repeat(inverse, np.diff(starts, append=len(keys)))


def _vertical_profiles(crowns: GroupedArray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Metrics:
    """Statistics of the width and the count in each metre, for points that rise within each crown.

    A profile runs from the lowest metre that holds a point to the highest.
    """
    metre = np.floor(z).astype(int)
    top = crowns.max(z)
    lowest, highest = -crowns.max(-metre), np.floor(top)
    profiles = GroupedArray.from_lengths(np.nan_to_num(highest - lowest + 1).astype(int))
    offset = profiles.starts[:-1] - np.nan_to_num(lowest).astype(int)
    bins = GroupedArray(metre + crowns.spread(offset), len(profiles.owner))
    middles = np.arange(bins.groups) - profiles.spread(offset) + 0.5

    metrics = {}
    for name, profile in (("wid", greatest_widths(bins, x, y)), ("cnt", bins.sizes.astype(float))):
        metrics.update(_shape_statistics(name, profiles, middles, profile))
        peak = np.append(middles, np.nan)[profiles.argmax(profile)]
        metrics[f"{name}_peak"] = np.minimum(100 * peak / top, 100)
    return metrics


def _radial_profile(crowns: GroupedArray, x: np.ndarray, y: np.ndarray) -> Metrics:
    """Statistics of the counts in rings of equal area about each crown's middle, and the corrected width."""
    square = (x - crowns.spread(crowns.mean(x))) ** 2 + (y - crowns.spread(crowns.mean(y))) ** 2
    farthest = crowns.max(square)
    ring = np.minimum(_RINGS * square / crowns.spread(np.maximum(farthest, 1e-12)), _RINGS - 1).astype(int)
    counts = np.bincount(crowns.owner * _RINGS + ring, minlength=crowns.groups * _RINGS).astype(float)
    profiles = GroupedArray.from_lengths(np.full(crowns.groups, _RINGS))
    return {
        **_shape_statistics("rad", profiles, np.tile(np.arange(_RINGS, dtype=float), crowns.groups), counts),
        "corr_w_m": corrected_width(counts.reshape(-1, _RINGS), np.sqrt(farthest)),
    }


def corrected_width(counts: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The outer diameter of the ring beyond which the count falls most, which trims bits of neighbours."""
    beyond = np.pad(counts[:, 1:], ((0, 0), (0, 1)))
    eligible = (counts > 0) & (counts >= _MIN_RING_SHARE * counts.sum(axis=1, keepdims=True))
    fall = np.where(eligible, ratio(counts - beyond, counts), -np.inf)
    outermost = _RINGS - fall[:, ::-1].argmax(axis=1)
    return 2 * radius * np.sqrt(outermost / _RINGS)


def _shape_statistics(name: str, bins: GroupedArray, positions: np.ndarray, profile: np.ndarray) -> Metrics:
    middle, _, skewness, kurtosis = bins.moments(positions, profile)
    continued = np.diff(bins.owner) == 0
    steps = GroupedArray(bins.owner[1:][continued], bins.groups).mean(np.diff(profile)[continued])
    return {
        f"{name}_skew": skewness,
        f"{name}_kurt": kurtosis,
        f"{name}_step": np.where(np.isnan(middle), np.nan, steps),
    }
