"""The crowns of a stand as seen from above, and its canopy height model."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Grid, Window
from ..runtime.jit import kernel
from ..tiling.tiles import plan_tiles
from .stand import Stand, random_stream

# Products are made in blocks of a fixed size, so that memory stays flat.
_BLOCK = 400
_SAMPLES_ALONG_CELL = 3
# No outline reaches further than this many radii.
_MAX_RADII = 1.3


class CrownLayers(NamedTuple):
    """The highest crown (index 0) and the next below it (index 1) over each point."""

    # Metres above the ground; 0 where there is no crown.
    height: np.ndarray
    # The tree's index, or -1.
    tree: np.ndarray


def blocks(grid: Grid) -> list[Window]:
    return [tile.core for tile in plan_tiles(grid.extent, _BLOCK, 0)]


def cell_centres(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    return grid.centre(*np.indices(grid.extent.shape))


def crown_layers(stand: Stand, grid: Grid, x: np.ndarray, y: np.ndarray) -> CrownLayers:
    """The crowns over points `x` and `y`, which are arrays with one point in each cell of `grid`."""
    radius = stand.crown_d_m / 2
    reach = _MAX_RADII * radius
    corners = (*grid.locate(stand.x - reach, stand.y + reach), *grid.locate(stand.x + reach, stand.y - reach))
    boxes = (np.floor(np.column_stack(corners)) + np.array([0, 0, 1, 1])).clip(0, 2 * grid.extent.shape)
    crowns = np.column_stack([stand.x, stand.y, stand.height_m, radius, stand.form])
    layers = CrownLayers(np.zeros((2, *x.shape), np.float32), np.full((2, *x.shape), -1, np.int32))
    _draw_crowns(crowns, boxes.astype(np.int64), *stand.branches, x, y, *layers)
    return layers


@kernel
def _draw_crowns(
    crowns: np.ndarray,
    boxes: np.ndarray,
    starts: np.ndarray,
    bumps: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    heights: np.ndarray,
    trees: np.ndarray,
) -> None:
    for tree in range(len(crowns)):
        stem_x, stem_y, top, radius, depth, taper, uneven, turn = crowns[tree]
        for row in range(boxes[tree, 0], boxes[tree, 2]):
            for col in range(boxes[tree, 1], boxes[tree, 3]):
                east, north = x[row, col] - stem_x, y[row, col] - stem_y
                out = math.sqrt(east * east + north * north) / radius
                if uneven > 0 and out < _MAX_RADII:
                    angle = math.atan2(north, east)
                    out /= 1 + uneven * (math.cos(2 * angle + turn) + 0.7 * math.cos(5 * angle + 7 * turn))
                if out > 1:
                    continue
                branch = 0.0
                for i in range(starts[tree], starts[tree + 1]):
                    away = ((east - bumps[i, 0]) ** 2 + (north - bumps[i, 1]) ** 2) / bumps[i, 3] ** 2
                    if away < 12:
                        branch = max(branch, bumps[i, 2] * math.exp(-away / 2))
                z = top * (1 - depth * out**taper) + branch
                if z > heights[0, row, col]:
                    heights[1, row, col], trees[1, row, col] = heights[0, row, col], trees[0, row, col]
                    heights[0, row, col], trees[0, row, col] = z, tree
                elif z > heights[1, row, col]:
                    heights[1, row, col], trees[1, row, col] = z, tree


def heights_block(stand: Stand, grid: Grid, window: Window) -> np.ndarray:
    """Canopy heights with no pits: the highest of nine hits in each cell."""
    n, part = _SAMPLES_ALONG_CELL, grid.cropped(window)
    fine = Grid(part.west, part.north, part.cell / n, n * part.rows, n * part.cols)
    surface = crown_layers(stand, fine, *cell_centres(fine)).height[0]
    rng = random_stream(stand.seed, "heights", window.row, window.col)
    noise = rng.standard_normal(surface.shape, np.float32)
    hits = np.where(surface > 0, surface + stand.survey.roughness * noise, 0)
    return hits.reshape(part.rows, n, part.cols, n).max(axis=(1, 3))


def top_is_visible(stand: Stand) -> np.ndarray:
    """Which trees have no other crown over their top."""
    grid = stand.grid(stand.survey.chm_cell)
    rows, cols = np.floor(grid.locate(stand.x, stand.y)).astype(int).clip(0, grid.rows - 1)
    seen = np.zeros(len(stand), bool)
    for window in blocks(grid):
        part, here = grid.cropped(window), np.flatnonzero(window.holds(rows, cols))
        layers = crown_layers(stand, part, *cell_centres(part))
        at = (0, rows[here] - window.row, cols[here] - window.col)
        seen[here] = (layers.tree[at] == here) | (layers.height[at] < stand.height_m[here])
    return seen
