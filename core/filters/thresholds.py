"""Finds the value of a vegetation index that sets trees apart."""

from __future__ import annotations

import numpy as np

_BINS = 256
# A valley of the histogram counts when it is this much lower than the peak beyond, which holds this share.
_VALLEY_DEPTH, _MIN_SHARE = 0.85, 0.005
# Otsu's rule splits even bare ground in two, so no threshold may fall below what a plant would show.
_MIN_PLANT_INDEX = {
    "ndvi": 0.05,
    "nir_minus_red": 0.02,
    "green_minus_red": 0.0,
    "excess_green": 0.02,
    "green_red_ratio": 1.0,
    "ngrdi": 0.0,
}


def index_threshold(index: str, values: np.ndarray, green_ground: bool = False) -> float:
    """The cut between plants and the rest or, on `green_ground`, between the greenest plants and the rest."""
    minimum = _MIN_PLANT_INDEX.get(index, -np.inf)
    low, high = np.percentile(values, [0.05, 99.95]).tolist() if values.size else (0.0, 0.0)
    if high - low < 1e-6:
        return max(high, minimum)
    counts, edges = np.histogram(values, _BINS, (low, high))
    cut = otsu_cut(counts)
    if green_ground:
        cut = _last_valley(counts, cut) or otsu_cut(counts, 3)
    return max(float(edges[cut]), minimum)


def otsu_cut(counts: np.ndarray, classes: int = 2) -> int:
    """The first bin of the last of two or three classes, cut to leave least variance within (Otsu 1979)."""
    size = np.append(0, np.cumsum(counts, dtype=float))
    total = np.append(0, np.cumsum(counts * np.arange(len(counts)), dtype=float))
    # What a class from one edge (row) to another (column) adds to the variance between classes.
    members = size - size[:, None]
    gain = np.where(members >= 0, (total - total[:, None]) ** 2 / np.maximum(members, 1), -np.inf)
    below = gain[0] if classes == 2 else (gain[0][:, None] + gain).max(axis=0)
    explained = below + gain[:, -1]
    # Across an empty stretch every cut is as good, and the middle is the safest.
    return int(np.median(np.flatnonzero(explained >= explained.max() * (1 - 1e-12))))


def _last_valley(counts: np.ndarray, first: int) -> int | None:
    """The bin, from `first` on, that parts the histogram's last hump from the rest."""
    # Blurred, since ratios of 8-bit numbers make a comb.
    blurred = np.convolve(counts, np.exp(-0.5 * (np.arange(-12, 13) / 4) ** 2), "same")
    peak_beyond, beyond = np.maximum.accumulate(blurred[::-1])[::-1], np.cumsum(counts[::-1])[::-1]
    dips = (blurred <= np.roll(blurred, 1)) & (blurred < np.roll(blurred, -1))
    is_deep = blurred < _VALLEY_DEPTH * peak_beyond
    valleys = np.flatnonzero(dips & is_deep & (beyond > _MIN_SHARE * beyond[0]))
    return int(valleys[-1]) if len(valleys) and valleys[-1] >= first else None
