"""Turns decoded points into clean heights above ground, block by block."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Bounds, Window
from ..io.points.survey import enclosing
from ..runtime.job import Job
from ..tiling.tiles import LazyTasks, run_tasks
from .decoding import Decoded
from .fit import Fit
from .grounding import Grounding
from .noise import RADIUS, isolated
from .preparation import Preparation
from .store import (
    BUILDING,
    GROUND,
    ISOLATED,
    MM,
    NOISE,
    WATER,
    Attributes,
    Store,
    X,
    Y,
    Z,
    write_records,
)
from .terrain import Terrain

# In a file with no ground class, points this near the terrain become ground.
# Wires, pylons, insulators and bridges.
_STRUCTURES = (13, 14, 15, 16, 17)
_GROUND_MM = 100


class _Block(NamedTuple):
    number: int
    bins: Window
    points: Store
    terrain: Terrain | None
    needs_ground_class: bool


class _Result(NamedTuple):
    entries: np.ndarray
    bounds: Bounds | None
    isolated: int
    fit: Fit


def subtract_terrain(
    name: str,
    decoded: Decoded,
    grounding: Grounding,
    preparation: Preparation,
    block_size: int,
    fewest: int,
    job: Job,
) -> tuple[Store, Bounds | None]:
    """The finished store, and the bounds of its points in metres, if any are left."""
    folder, (terrain, unclassified) = decoded.points.folder.with_name("heights"), grounding
    folder.mkdir()

    def block(number: int, bins: Window) -> _Block:
        points, needs_class = decoded.points.around(bins.grown(1)), unclassified.around(bins).count > 0
        return _Block(number, bins, points, terrain and terrain.around(bins), needs_class)

    blocks = LazyTasks(block, decoded.points.blocks(block_size))
    task = partial(_finish_block, folder, preparation, fewest if preparation.remove_isolated else 0)
    files = [str(folder), *(preparation.dtm.paths if preparation.dtm else ())]
    entries, boxes, lonely, fits = zip(*run_tasks(task, blocks, job, files))
    if sum(lonely):
        job.info(f"{sum(lonely):,} isolated points are noise, having few others within {RADIUS / MM:g} m.")
    if preparation.ground != "none":
        Fit.total(fits).check(name, preparation.dtm.name if preparation.dtm else None, job)
    if not any(boxes):
        return Store.of(folder, entries), None
    west, south, east, north = (
        edge / MM + zero for edge, zero in zip(enclosing(filter(None, boxes)), decoded.origin * 2)
    )
    return Store.of(folder, entries), (west, south, east, north)


def _finish_block(folder: Path, preparation: Preparation, fewest: int, block: _Block) -> _Result:
    records = block.points.around(block.bins).read()
    lonely = _lonely(block, fewest) if fewest else np.zeros(len(records), bool)
    x, y = (np.ascontiguousarray(records[:, axis]) for axis in (X, Y))
    heights = records[:, Z] - (block.terrain.at(x, y) if block.terrain else 0.0)
    fit, known = Fit.of(heights, MM), ~np.isnan(heights)
    classes = Attributes.of(records).classification.copy()
    is_treeless = np.isin(classes, (BUILDING, WATER, *_STRUCTURES))
    if block.needs_ground_class:
        classes[(np.abs(heights) <= _GROUND_MM) & ~is_treeless & (classes != NOISE)] = GROUND
        lonely &= classes != GROUND
    classes[lonely] = ISOLATED
    heights[~known] = 0
    if not preparation.every_point:
        heights[is_treeless & (preparation.ground != "none")] = 0
    records[:, Z], Attributes.of(records).classification[:] = np.rint(heights, out=heights), classes

    shown = known if preparation.every_point else known & ~lonely
    records, x, y = records if known.all() else records[known], x[shown], y[shown]
    box = (float(x.min()), float(y.min()), float(x.max()), float(y.max())) if len(x) else None
    return _Result(write_records(folder, block.number, records)[0], box, int(np.count_nonzero(lonely)), fit)


def _lonely(block: _Block, fewest: int) -> np.ndarray:
    """Which of the block's own points are isolated. Ground is sparse under crowns, so it is spared."""
    records, own = block.points.read(), block.points.holds(block.bins)
    classes = Attributes.of(records).classification.copy()
    is_spared = ((classes == GROUND) | (classes == WATER)) & (len(records) > fewest)
    judged = own & ~is_spared & (classes != NOISE)
    return isolated(records, block.bins.grown(1), judged, fewest)[own]
