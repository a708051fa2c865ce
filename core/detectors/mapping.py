"""Runs a detector over a whole raster, tile by tile."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from ..crowns.measuring import measure_trees
from ..data.trees import Trees
from ..filters.maxima import RIM_REACH
from ..geometry.grid import Bounds
from ..io.features import BATCH_ROWS
from ..io.source import Source
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks
from .method import Method

Result = TypeVar("Result")


def map_trees(
    source: Source,
    method: Method,
    job: Job,
    *,
    min_height: float = 0.0,
    smooth: bool = False,
    complete: list[Bounds] | None = None,
) -> Iterator[Trees]:
    """The trees of a raster in reading order, a batch at a time.

    `method` must be `adapted`, and `min_height` is in metres. `smooth` cuts the corners of the cells.
    A tree belongs to the tile that holds its top, so tiling changes neither the trees nor their order.
    Each tile that has data throughout adds its bounds to `complete`, which saves `raster_coverage` reading it.
    """
    if source.mask and not source.mask.any_positive():
        raise CrownwiseError(
            f"The mask {source.mask.name} is empty: no cell is 1, so no tree is allowed anywhere."
        )
    if smooth and not method.has_cell_outlines:
        job.warn(f"{method.detector.title} draws outlines of its own, so it has no use for SMOOTH_OUTLINES.")
    native = source.grid.cell
    source = source.at(method.cell_for(native))
    if source.grid.cell != native:
        job.info(f"Working in cells of {source.grid.cell:g} m; the input has {native:.3g} m.")
    margin = source.grid.cells_in(method.margin(source.grid.cell)) + RIM_REACH
    tiles = plan_tiles(source.grid.extent, job.tile_size, margin, source.raster.filled())
    results = run_tasks(partial(_trees_of_tile, source, method, min_height, smooth), tiles, job, source.paths)

    def noted() -> Iterator[tuple[Tile, Trees | None]]:
        for tile, (trees, is_complete) in zip(tiles, results):
            if is_complete and complete is not None:
                complete.append(source.grid.cropped(tile.core).bounds)
            yield tile, trees

    for parts in rows_of_tiles(noted()):
        trees = Trees.join(parts)
        parts.clear()
        yield from in_batches(trees, trees.reading_order(source.grid))


def rows_of_tiles(results: Iterable[tuple[Tile, Result | None]]) -> Iterator[list[Result]]:
    """The results of each row of tiles that has any."""
    for _, row in itertools.groupby(results, key=lambda pair: pair[0].place[0]):
        if parts := [result for _, result in row if result]:
            yield parts


def in_batches(trees: Trees, order: np.ndarray) -> Iterator[Trees]:
    """The trees in this order, in pieces, since writing makes several copies of what it is given."""
    for start in range(0, len(order), BATCH_ROWS):
        yield trees.take(order[start : start + BATCH_ROWS])


def _trees_of_tile(
    source: Source, method: Method, min_height: float, smooth: bool, tile: Tile
) -> tuple[Trees | None, bool]:
    scene = source.scene(tile.padded)
    if scene is None or not scene.allowed.any():
        return None, False
    found = method.detect(method.prepare(scene))
    trees = measure_trees(found, scene, min_height, within=tile.core, whole=source.grid, smooth=smooth)
    return trees, np.count_nonzero(scene.allowed) == (tile.padded & source.grid.extent).cells
