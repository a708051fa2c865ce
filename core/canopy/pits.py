"""Fills the pits that pulses leave where they slip between branches."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from ..io.raster_writing import create_raster
from ..io.rasters import Raster
from ..runtime.jit import kernel
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks
from .options import PitRule


def write_without_pits(
    chm: Raster, output: str | Path, job: Job, rule: PitRule | None = None, changed: str | Path | None = None
) -> None:
    """Writes the model with its pits filled, and if asked a mask of them."""
    rule, count = rule or PitRule(), 0
    tiles = plan_tiles(chm.grid.extent, job.tile_size, rule.passes, chm.filled())
    with ExitStack() as stack:
        writer = stack.enter_context(create_raster(output, chm.grid, chm.frame, "chm", "canopy height"))
        mask = None
        if changed:
            mask = stack.enter_context(create_raster(changed, chm.grid, chm.frame, "mask", "pits"))
        results = run_tasks(partial(_filled_tile, chm, rule), tiles, job, chm.paths)
        for (heights, raised), tile in zip(results, tiles):
            writer.write(tile.core, heights)
            if mask:
                mask.write(tile.core, raised, ~np.isnan(heights))
            count += int(np.count_nonzero(raised))
    job.info(f"Filled {count:,} pits.")


def _filled_tile(chm: Raster, rule: PitRule, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    block, core = chm.read(tile.padded), tile.core.within(tile.padded)
    before = np.where(block.valid, block.values[0], np.nan)
    after = fill_pits(before, rule)
    return after[core], (after > before)[core]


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
