"""Fills the pits that pulses leave where they slip between branches."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from ..io.raster_writing import create_rasters
from ..io.rasters import Block, Raster
from ..runtime.jit import kernel
from ..runtime.job import Job
from .options import PitRule


def write_without_pits(chm: Raster, output: Path, job: Job, rule: PitRule, changed: Path | None) -> None:
    """Writes the model with its pits filled, and if asked a mask of them."""
    outputs, count = [(output, "chm", "canopy height"), (changed, "mask", "pits")], 0
    with create_rasters(chm.grid, chm.frame, *outputs) as write:
        for window, (heights, raised) in chm.map(partial(_filled_block, rule), rule.passes, job):
            write(window, heights, raised)
            count += int(np.count_nonzero(raised == 1))
    job.info(f"Filled {count:,} pits.")


def _filled_block(rule: PitRule, block: Block) -> tuple[np.ndarray, np.ndarray]:
    before = block.masked(block.values[0])
    after = fill_pits(before, rule)
    return after, block.masked(after > before)


def fill_pits(heights: np.ndarray, rule: PitRule) -> np.ndarray:
    """Zhang's (2015) rule, on a raster that is NaN at nodata.

    A cell more than the rule's depth below each of its eight neighbours, or else each of an upright or a
    diagonal cross, takes their mean. Each pass needs a margin of one cell.
    """
    heights = np.ascontiguousarray(heights, np.float32)
    for _ in range(rule.passes):
        before, heights = heights, heights.copy()
        _fill_pits(before, float(rule.depth), heights)
    return heights


@kernel
def _fill_pits(heights: np.ndarray, depth: float, filled: np.ndarray) -> None:
    for i in range(1, heights.shape[0] - 1):
        for j in range(1, heights.shape[1] - 1):
            rim, total, count = heights[i, j] + depth, 0.0, 0
            for di, dj in ((0, 1), (1, 1)):
                a, b = heights[i + di, j + dj], heights[i - di, j - dj]
                c, d = heights[i + dj, j - di], heights[i - dj, j + di]
                if a > rim and b > rim and c > rim and d > rim:
                    total, count = total + a + b + c + d, count + 4
            if count:
                filled[i, j] = total / count
