"""How a crown's points are spread from bottom to top, and from the middle outwards."""

from __future__ import annotations

import numpy as np

from ...filters.grouped import GroupedArray
from ...runtime.arithmetic import ratio
from .hulls import greatest_widths

RINGS = 10
_MIN_RING_SHARE = 0.05


def vertical_profiles(
    crowns: GroupedArray, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> dict[str, np.ndarray]:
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


def radial_profile(crowns: GroupedArray, x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    """Statistics of the counts in rings of equal area about each crown's middle, and the corrected width."""
    square = (x - crowns.spread(crowns.mean(x))) ** 2 + (y - crowns.spread(crowns.mean(y))) ** 2
    farthest = crowns.max(square)
    ring = np.minimum(RINGS * square / crowns.spread(np.maximum(farthest, 1e-12)), RINGS - 1).astype(int)
    counts = np.bincount(crowns.owner * RINGS + ring, minlength=crowns.groups * RINGS).astype(float)
    profiles = GroupedArray.from_lengths(np.full(crowns.groups, RINGS))
    return {
        **_shape_statistics("rad", profiles, np.tile(np.arange(RINGS, dtype=float), crowns.groups), counts),
        "corr_w_m": corrected_width(counts.reshape(-1, RINGS), np.sqrt(farthest)),
    }


def corrected_width(counts: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The outer diameter of the ring beyond which the count falls most, which trims bits of neighbours."""
    beyond = np.pad(counts[:, 1:], ((0, 0), (0, 1)))
    eligible = (counts > 0) & (counts >= _MIN_RING_SHARE * counts.sum(axis=1, keepdims=True))
    fall = np.where(eligible, ratio(counts - beyond, counts), -np.inf)
    outermost = RINGS - fall[:, ::-1].argmax(axis=1)
    return 2 * radius * np.sqrt(outermost / RINGS)


def _shape_statistics(
    name: str, bins: GroupedArray, positions: np.ndarray, profile: np.ndarray
) -> dict[str, np.ndarray]:
    middle, _, skewness, kurtosis = bins.moments(positions, profile)
    continued = np.diff(bins.owner) == 0
    steps = GroupedArray(bins.owner[1:][continued], bins.groups).mean(np.diff(profile)[continued])
    return {
        f"{name}_skew": skewness,
        f"{name}_kurt": kurtosis,
        f"{name}_step": np.where(np.isnan(middle), np.nan, steps),
    }
