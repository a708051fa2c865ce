"""Decides what the empty cells of a height raster stand for: a missed pulse, open ground, or no survey."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..filters.smoothing import closing, dilation
from ..geometry.grid import Window
from ..runtime.job import Job
from ..tiling.tiles import plan_tiles
from .height_files import OpenGround
from .height_gaps import CANOPY, PIT_DEPTH, bridged, without_gaps
from .raster_files import RasterFile

# The share of cells, or of cells within crowns, that must be blank in a raster with too few returns.
_SPECKLE, _ZERO_SPECKLE = 0.05, 0.1
_PITTED, _MIN_CELLS = 0.025, 50
# Along the rim of a clipped forest the canopy falls as often as it rises. Along that of crowns it falls.
_FALLS, _FALLS_A_LITTLE, _THIN_RIM = 0.3, 0.18, 0.25
# The length of the rim over the root of the area, which is 4 for a square or a disc of cells.
_RAGGED = 4.6
# Open ground between crowns is up to this wide, in metres, and is mapped in cells of at least the next.
WIDEST_OPENING, _GROUND_CELL = 100.0, 2.0
_MAX_GROUND_CELLS, _PIECE = 4e6, 1024


def is_speckled(sample: Sequence[np.ndarray]) -> bool:
    """Whether empty cells are scattered among the others. The blocks of `sample` have NaN in those."""
    known = sum(np.count_nonzero(~np.isnan(heights)) for heights in sample)
    closed = sum(np.count_nonzero(bridged(~np.isnan(heights), 1)) for heights in sample)
    return closed - known > max(_SPECKLE * closed, _MIN_CELLS)


def is_speckled_with_zeros(sample: Sequence[np.ndarray]) -> bool:
    """Whether many cells with canopy on all four sides are 0."""
    zeros = enclosed = 0
    for heights in sample:
        inner = _lowest_side(heights) > CANOPY
        zeros += np.count_nonzero(inner & (heights[1:-1, 1:-1] == 0))
        enclosed += np.count_nonzero(inner)
    return zeros > max(_ZERO_SPECKLE * enclosed, _MIN_CELLS)


def is_pitted(sample: Sequence[np.ndarray]) -> bool:
    """Whether many cells lie far below all four sides, as where a cell's one return came from within a crown."""
    pits = enclosed = 0
    for heights in sample:
        heights = without_gaps(heights, 2)
        lowest = _lowest_side(heights)
        pits += np.count_nonzero(lowest > heights[1:-1, 1:-1] + PIT_DEPTH)
        enclosed += np.count_nonzero(lowest > CANOPY)
    return pits > _PITTED * enclosed


def ground_is_empty(sample: Sequence[np.ndarray], name: str, job: Job) -> bool:
    """Whether only the plants have values: no cell is on the ground, and the canopy falls to the empty ones."""
    heights = np.concatenate([block[~np.isnan(block)] for block in sample])
    if np.mean(heights <= 0) > 0.001 or heights.size == sum(block.size for block in sample):
        return False
    rim, second, third, fourth = np.concatenate([_rims(block) for block in sample], axis=1)
    if len(rim) < _MIN_CELLS:
        return False
    # The outermost cell of any survey has few returns and is a little low, so it takes more to convince.
    falling = max(np.mean(np.sign(fourth - second)), np.mean(np.sign(third - rim)) - _THIN_RIM)
    is_ragged = len(rim) > _RAGGED * sum(math.sqrt(np.count_nonzero(~np.isnan(block))) for block in sample)
    is_cut_off = heights.min() >= 1
    # Among many low cells the ground may be there already, a little above 0.
    has_ground = np.mean(heights < 0.5) > 0.3
    if is_ragged and not has_ground and falling >= (_FALLS_A_LITTLE if is_cut_off else _FALLS):
        return True
    if falling >= _FALLS or (is_cut_off and is_ragged and np.mean(third == rim) > 0.5):
        job.warn(
            f"{name} has empty cells but none at 0 m. They count as unsurveyed; if they are open ground, "
            "figures per hectare come out too high: set them to 0."
        )
    return False


def open_ground(file: RasterFile, filled: Sequence[Window], cell: float, job: Job) -> OpenGround:
    """The ground among the crowns of a file with pixels of `cell` metres."""
    step = math.ceil(max(_GROUND_CELL / cell, math.sqrt(file.extent.cells / _MAX_GROUND_CELLS)))
    crowns = np.zeros([math.ceil(pixels / step) for pixels in file.extent.shape], bool)
    for window, _, _ in plan_tiles(file.extent, _PIECE, 0, filled):
        job.check()
        rows, cols = np.nonzero(file.read(window)[1])
        crowns[(rows + window.row) // step, (cols + window.col) // step] = True
    return OpenGround(closing(crowns, int(WIDEST_OPENING / 2 / (step * cell))), step)


def _lowest_side(heights: np.ndarray) -> np.ndarray:
    return np.minimum.reduce([heights[:-2, 1:-1], heights[2:, 1:-1], heights[1:-1, :-2], heights[1:-1, 2:]])


def _rims(heights: np.ndarray) -> np.ndarray:
    """The heights of the first four cells inwards from empty ground, as four rows."""
    empty = np.isnan(heights)
    wide = empty & dilation(~bridged(~empty, 1), 1)
    profiles = []
    for turn in range(4):
        turned, (rows, cols) = np.rot90(heights, turn), np.nonzero(np.rot90(wide, turn)[:-4])
        profiles.append(turned[rows + np.arange(1, 5)[:, None], cols])
    joined = np.concatenate(profiles, axis=1)
    return joined[:, ~np.isnan(joined).any(axis=0)]
