"""Runs a detector over a raster or a part of it, tile by tile."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..crowns.measuring import measure_trees
from ..crowns.structures import structure_reach, without_structures
from ..data.region import EVERYWHERE
from ..data.scene import Scene
from ..data.trees import Trees
from ..filters.maxima import RIM_REACH
from ..geometry.grid import Bounds
from ..io.features import BATCH_ROWS
from ..io.source import Source, allowed_by
from ..metrics.coverage import FINEST_CELL_M, excludes_ground
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks
from .border_tops import beside, onto_data
from .method import Method

Result = TypeVar("Result")

# In m². Less is not worth a line in the log.
_SMALLEST_BUILDING = 10.0


class _Search(NamedTuple):
    source: Source
    method: Method
    min_height: float
    max_height: float | None
    smooth: bool


class _TileTrees(NamedTuple):
    trees: Trees | None
    complete: list[Bounds]
    # The x and y of the tops above the greatest height.
    too_tall: np.ndarray
    # The x and y of the cells that were taken for buildings.
    built: np.ndarray


def map_trees(
    source: Source,
    method: Method,
    job: Job,
    *,
    min_height: float = 0.0,
    max_height: float | None = None,
    smooth: bool = False,
    complete: list[Bounds] | None = None,
) -> Iterator[Trees]:
    """The trees of a raster in reading order, a batch at a time.

    `method` must be `adapted`, and heights are in metres. `smooth` cuts the corners of the cells.
    A tree belongs to the tile that holds its top, so tiling changes neither the trees nor their order.
    Likewise the source's region keeps the trees whose tops it holds, each as the whole raster gives it.
    Each tile that has data throughout adds its bounds to `complete`, which saves `raster_coverage` reading it.
    Each top beside the border adds itself, as a box of no size, so that the mapped area holds every tree.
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
    margin += 0 if max_height is None else structure_reach(source.grid.cell)
    region, size = source.region, source.tile_size(job.tile_size, method.kind)
    tiles = plan_tiles(source.grid.extent, size, margin, source.raster.filled())
    if tiles and not (tiles := region.tiles(tiles, source.grid, size)):
        raise CrownwiseError(
            f"{source.raster.name} has no data on the ground that is left to map. Check EXTENT, EXCLUDE and "
            "ONLY_STANDS, and their CRSs."
        )
    # The region stays here, since a cluster would be sent all its polygons with every tile.
    search = _Search(replace(source, region=EVERYWHERE), method, min_height, max_height, smooth)
    results = run_tasks(partial(_trees_of_tile, search), tiles, job, source.paths)

    def noted() -> Iterator[tuple[Tile, Trees | None]]:
        dropped = roofs = 0
        for tile, (trees, known, too_tall, built) in zip(tiles, results):
            if complete is not None:
                complete.extend(known)
            dropped += np.count_nonzero(region.holds(*too_tall))
            roofs += np.count_nonzero(region.holds(*built))
            yield tile, trees.take(region.holds(trees.x, trees.y)) if trees and region else trees
        if (area := roofs * source.grid.cell**2) >= _SMALLEST_BUILDING:
            job.repaired(
                f"Left out {area:,.0f} m² of {source.raster.name} with the shape of roofs, walls or wires. If those "
                "are trees, use localmaxima."
            )
        if max_height is not None:
            job.info(
                f"Dropped {dropped:,} {'top' if dropped == 1 else 'tops'} above MAX_HEIGHT, {max_height:g} m."
            )

    for parts in _rows_of_tiles(noted()):
        trees = Trees.join(parts)
        parts.clear()
        yield from _in_batches(trees, trees.reading_order(source.grid))


def _rows_of_tiles(results: Iterable[tuple[Tile, Result | None]]) -> Iterator[list[Result]]:
    """The results of each row of tiles that has any."""
    for _, row in itertools.groupby(results, key=lambda pair: pair[0].place[0]):
        if parts := [result for _, result in row if result]:
            yield parts


def _in_batches(trees: Trees, order: np.ndarray) -> Iterator[Trees]:
    """The trees in this order, in pieces, since writing makes several copies of what it is given."""
    for start in range(0, len(order), BATCH_ROWS):
        yield trees.take(order[start : start + BATCH_ROWS])


def _trees_of_tile(search: _Search, tile: Tile) -> _TileTrees:
    source = search.source
    is_masked = source.mask and not allowed_by(source.mask.onto(source.grid, source.frame), tile.core).any()
    scene = None if is_masked else source.tile_scene(tile)
    if scene is None or not scene.allowed.any():
        return _TileTrees(None, [], np.empty((2, 0)), np.empty((2, 0)))
    trees, built = _trees_of_scene(search, scene, tile)
    too_tall: np.ndarray = np.empty((2, 0))
    if search.max_height is not None:
        too_tall = np.array([trees.x, trees.y])[:, trees.height > search.max_height]
        if (cleared := without_structures(scene, search.max_height)) is not scene:
            trees, built = _trees_of_scene(search, cleared, tile)
        trees = trees.take(~(trees.height > search.max_height))
    rim = beside(~scene.allowed, trees, scene, source.grid.cells_in(FINEST_CELL_M) + 1)
    known = [(x, y, x, y) for x, y in zip(trees.x[rim], trees.y[rim])]
    if np.count_nonzero(scene.allowed) == (tile.padded & source.grid.extent).cells:
        known.append(source.grid.cropped(tile.core).bounds)
    return _TileTrees(trees, known, too_tall, built)


def _trees_of_scene(search: _Search, scene: Scene, tile: Tile) -> tuple[Trees, np.ndarray]:
    """The tile's trees, and the x and y of its built cells."""
    source, method = search.source, search.method
    # A mask of the ground to map only chooses among the tops. Cutting crowns would make false ones along it.
    only_chooses = excludes_ground(source.mask) and not method.mask_shows_crowns
    found = method.detect(method.prepare(replace(scene, allowed=scene.valid) if only_chooses else scene))
    trees = measure_trees(
        found, scene, search.min_height, within=tile.core, whole=source.grid, smooth=search.smooth
    )
    rows, cols = np.empty((2, 0), int) if found.built is None else np.nonzero(found.built & scene.allowed)
    own = tile.core.holds(rows + scene.window.row, cols + scene.window.col)
    # In heights, a top on the border has been dropped already.
    trees = onto_data(trees, scene, source.raster) if source.kind == "photo" else trees
    return trees, np.array(scene.grid.centre(rows[own], cols[own]))
