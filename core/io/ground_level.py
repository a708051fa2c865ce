"""Checks that the ground in a canopy height model lies at 0, and finds where it lies if it does not."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..filters.smoothing import closing
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT

_SUSPICIOUS_HEIGHT = 60.0
# In metres. Bare ground is what a square of this width, pushed up from below, comes within the next of.
_BARE_WIDTH, _BARE_ROUGHNESS = 20.0, 0.3
_MIN_BARE_SHARE = 0.2
# Ground further from 0 is misplaced, and over a wider range of levels it is a terrain.
_LEVEL_TOLERANCE, _MIN_RELIEF = 1.0, 2.0
# Ground that shows as one level lies in a layer this thick, and holds this share of the cells.
_LAYER, _MIN_LAYER_SHARE = 0.5, 0.04
_CURE = "Run normalizesurface on it first."


def check_range(metres: np.ndarray, name: str, unit_is_chosen: bool, job: Job) -> None:
    """Refuses values that cannot be heights above ground, and warns of those that hardly can."""
    if not metres.size:
        return
    low, tenth, middle, high = np.percentile(metres, [1, 10, 50, 99])
    # One value far below 0 is rather a code, as for water.
    is_sunken = middle < -5 or low + 0.1 < tenth < -2
    if high > MAX_TREE_HEIGHT or low > 45 or is_sunken:
        other_unit = " If it holds heights in another unit, set Z_UNIT." if abs(low) < 0.1 * high else ""
        raise CrownwiseError(
            f"{name} holds values from {low:.0f} to {high:.0f} m, so it looks like an elevation model rather "
            f"than heights above ground. {_CURE}{other_unit}"
        )
    if high > _SUSPICIOUS_HEIGHT and not unit_is_chosen:
        job.warn(f"{name} has trees of {high:.0f} m. If its heights are in feet, set Z_UNIT.")
    if metres.min() > 3:
        job.warn(
            f"No sampled cell of {name} is lower than {metres.min():.0f} m. If it holds elevations rather than "
            "heights above ground, every tree will be too tall: run normalizesurface on it first."
        )


def check_for_index(metres: np.ndarray, name: str, job: Job) -> None:
    if metres.size and 0 < metres.max() <= 1:
        job.warn(f"No sampled cell of {name} is over 1 m. If it holds an index, set INPUT_KIND to photo.")


def check_bare_ground(sample: Sequence[np.ndarray], cell: float, name: str, job: Job) -> None:
    """Refuses a surface whose bare ground rises and falls, as that of a drone does around its take-off.

    The blocks of `sample` have cells of `cell` metres, and NaN in the empty ones.
    """
    radius = max(round(_BARE_WIDTH / 2 / cell), 2)
    levels = np.concatenate([_bare_levels(heights, radius) for heights in sample])
    known = sum(np.count_nonzero(~np.isnan(heights)) for heights in sample)
    if len(levels) <= max(_MIN_BARE_SHARE * known, radius**2):
        return
    low, middle, high = np.percentile(levels, [5, 50, 95])
    misplaced = np.mean(abs(levels) > _LEVEL_TOLERANCE)
    # Roofs are as smooth, but stand apart from a ground at 0.
    if misplaced < 0.4 or np.mean(abs(levels) < 0.1) > 0.2:
        return
    if high - low <= _MIN_RELIEF:
        job.warn(
            f"What looks like bare ground in {name} lies at {middle:.1f} m rather than 0. If it is ground, "
            f"every tree's height is off by as much. {_CURE}"
        )
        return
    raise CrownwiseError(
        f"The bare ground in {name} runs from {low:.0f} to {high:.0f} m, so it looks like a surface model "
        f"rather than heights above ground. {_CURE}"
    )


def ground_level(heights: np.ndarray) -> float | None:
    """The level of a thin layer that holds many of some heights, with plants above and next to nothing below."""
    if heights.size < 1 / _MIN_LAYER_SHARE**2:
        return None
    heights = np.sort(heights)
    floors = heights[: len(heights) // 10]
    counts = np.searchsorted(heights, floors + _LAYER) - np.arange(len(floors))
    first, count = int(counts.argmax()), int(counts.max())
    level = float(heights[first + count // 2])
    below, above = np.searchsorted(heights, [level - 1.5 * _LAYER, level + 2])
    is_floor = count >= _MIN_LAYER_SHARE * len(heights) and below <= 0.05 * count
    return level if is_floor and above < 0.98 * len(heights) else None


def _bare_levels(heights: np.ndarray, radius: int) -> np.ndarray:
    """The ground is taken to go on as it ends, beyond the block's edge."""
    padded = np.pad(np.nan_to_num(heights, nan=np.inf), radius, mode="edge")
    floor = -closing(-padded, radius)[radius:-radius, radius:-radius]
    return heights[heights < floor + _BARE_ROUGHNESS]
