"""What a canopy height model says of trees that the user gives: an outline's top, and a top's outline."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...crowns.outlines import trace_crowns
from ...crowns.watershed import grow_crowns
from ...data.trees import Trees
from ...filters.smoothing import closing, gaussian_reach, smooth
from ...geometry.shapes import Shapes
from ...geometry.wkb import from_wkb
from ...io.rasters import Raster
from ...runtime.job import Job
from ...tiling.tiles import Tile, plan_tiles, run_tasks
from .crown_cells import CrownCells
from .squares import crowns_by_square

_FINEST_CELL_M, _SMOOTHING_M = 0.25, 0.25
# A crown ends below this share of its top, or this many metres under it.
_CROWN_BASE, _CROWN_DEPTH_M = 0.4, 10.0
# Nor does it reach further than these metres and this share of its height.
_LEAST_RADIUS_M, _RADIUS_PER_HEIGHT = 1.5, 0.35
# A top that was placed by eye may miss the summit by this many metres.
_MISS_M = 1.0
# A summit under this share of the outline's highest cell is no top.
_SUMMIT_SHARE = 0.7
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0))


def summits(outlines: Shapes, chm: Raster, job: Job) -> Trees:
    """The `x`, `y` and `height_m` of the highest summit in each outline, and its `edge`. NaN where it has none."""
    chm = chm.at(max(chm.grid.cell, _FINEST_CELL_M))
    groups = crowns_by_square(outlines.bounds(), job.tile_size * chm.grid.cell)
    found = np.full((4, len(outlines)), np.nan)
    tasks = [outlines.take(rows) for rows in groups]
    for rows, part in zip(groups, run_tasks(partial(_summits_of, chm), tasks, job, chm.paths)):
        found[:, rows] = part
    return Trees(dict(zip(("x", "y", "height_m", "edge"), found)))


def grown_crowns(x: np.ndarray, y: np.ndarray, chm: Raster, max_radius: float, job: Job) -> Trees:
    """The outline, `height_m` and `edge` of each top. One that is off the data, or in another's cell, has none."""
    chm = chm.at(max(chm.grid.cell, _FINEST_CELL_M))
    grid, placed = chm.grid, np.flatnonzero(np.isfinite(x + y))
    cells = np.floor(grid.locate(x[placed], y[placed])).astype(np.int64)
    cells, first = np.unique(cells, axis=1, return_index=True)
    margin = grid.cells_in(3 * max_radius) + gaussian_reach(_SMOOTHING_M / grid.cell) + 2
    tasks, owners = [], []
    for tile in plan_tiles(grid.extent, job.tile_size, margin, chm.filled()):
        band = np.arange(*np.searchsorted(cells[0], (tile.padded.row, tile.padded.bottom)))
        near = band[tile.padded.holds(*cells[:, band])]
        if tile.core.holds(*cells[:, near]).any():
            tasks.append((tile, cells[:, near]))
            owners.append(placed[first[near]])
    # The first outline is the missing one.
    shapes, place, figures = [from_wkb([None])], np.zeros(len(x), np.int64), np.full((2, len(x)), np.nan)
    count = 1
    for rows, (own, outlines, found) in zip(
        owners, run_tasks(partial(_grow, chm, max_radius), tasks, job, chm.paths)
    ):
        place[rows[own]], figures[:, rows[own]] = count + np.arange(len(own)), found
        shapes.append(outlines)
        count += len(own)
    return Trees(
        {"x": x, "y": y, "height_m": figures[0], "edge": figures[1]}, Shapes.join(shapes).take(place)
    )


def _surveyed(valid: np.ndarray) -> np.ndarray:
    """A missing cell or two is no border of the data."""
    return closing(np.pad(valid, 2), 1)[2:-2, 2:-2].copy()


def _summits_of(chm: Raster, outlines: Shapes) -> np.ndarray:
    cells = CrownCells.from_shapes(outlines, chm.grid)
    window = cells.window.grown(3)
    _, valid, peaks = chm.read(window)
    rows, cols, surveyed = cells.rows - window.row, cells.cols - window.col, _surveyed(valid)
    heights = np.where(valid[rows, cols], peaks[rows, cols], -np.inf)
    beside_nodata = np.any([~surveyed[rows + down, cols + across] for down, across in _SIDES], axis=0)
    # The highest cell may be on a taller neighbour's flank, so a summit comes before any other.
    known = np.where(valid, peaks, 0)
    is_summit = heights >= np.max([known[rows + down, cols + across] for down, across in _SIDES], axis=0)
    is_summit &= heights > _SUMMIT_SHARE * cells.grouped.spread(cells.grouped.max(heights))
    top = cells.grouped.argmax(heights + 1000.0 * is_summit)
    edge = cells.grouped.sum(beside_nodata.astype(float)) > 0
    found = np.array([*chm.grid.centre(cells.rows[top], cells.cols[top]), heights[top], edge])
    return np.where(np.isfinite(heights[top]), found, np.nan)


def _grow(
    chm: Raster, max_radius: float, task: tuple[Tile, np.ndarray]
) -> tuple[np.ndarray, Shapes, np.ndarray]:
    """Which of the task's tops are the tile's own, their outlines, and their heights and edge flags."""
    (core, window, _), cells = task
    values, valid, peaks = chm.read(window)
    cell, surveyed = chm.grid.cell, _surveyed(valid)
    on_data = np.flatnonzero(surveyed[cells[0] - window.row, cells[1] - window.col])
    rows, cols = cells[0, on_data] - window.row, cells[1, on_data] - window.col
    surface = smooth(values[0], valid, _SMOOTHING_M / cell)
    tops = surface[rows, cols]
    radius = np.minimum(_LEAST_RADIUS_M + _RADIUS_PER_HEIGHT * tops, max_radius) / cell
    floor = np.maximum(_CROWN_BASE * tops, tops - _CROWN_DEPTH_M)
    labels = grow_crowns(surface, surveyed & (surface > 0), rows, cols, radius, floor)
    own = np.flatnonzero(core.holds(*cells[:, on_data]))
    traced, _, _, edge = trace_crowns(labels, rows[own], cols[own], surveyed, peaks)
    reach = int(_MISS_M / cell)
    down, across = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, 1, -1)
    near = rows[own, None] + down, cols[own, None] + across
    counts = valid[near] & (labels[near] == own[:, None] + 1) & (np.hypot(down, across) <= reach)
    heights = np.where(counts, peaks[near], 0).max(axis=1, initial=0)
    outlines = traced.mapped(lambda col, row: chm.grid.corner(row + window.row, col + window.col))
    return on_data[own], outlines, np.array([heights, edge])
