"""Subtracts the terrain from each point, marks the noise, and checks that the heights are plausible."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Bounds, Window
from ..io.points.files import BUILDING, GROUND, ISOLATED, NOISE, WATER, is_terrain
from ..io.points.survey import enclosing
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT
from ..tiling.tiles import LazyTasks, run_tasks
from .decoding import Decoded
from .ground import Ground
from .noise import RADIUS, isolated
from .options import CloudOptions
from .store import MM, Attributes, Store, X, Y, Z, write_records
from .terrain import Terrain

# Hardly anything lies this far under a terrain that fits, and something always lies no further above it.
_MISFIT_METRES = 3.0
_MAX_MISFIT_SHARE, _MIN_LOW_SHARE = 0.2, 0.001

# Wires, pylons, insulators and bridges.
_STRUCTURES = (13, 14, 15, 16, 17)
# In a file with no ground class, points this near the terrain become ground.
_GROUND_MM = 100


class HeightCounts(NamedTuple):
    """Counts of points or cells by their height, since a wrong datum or unit shows nowhere else."""

    known: int = 0
    unknown: int = 0
    below_ground: int = 0
    low: int = 0
    too_tall: int = 0

    @classmethod
    def from_heights(cls, heights: np.ndarray, per_metre: float = 1) -> HeightCounts:
        """`heights` are NaN where there is no terrain."""
        misfit, unknown = _MISFIT_METRES * per_metre, np.isnan(heights)
        return cls(
            known=int(np.count_nonzero(~unknown)),
            unknown=int(np.count_nonzero(unknown)),
            below_ground=int(np.count_nonzero(heights < -misfit)),
            low=int(np.count_nonzero(heights < misfit)),
            too_tall=int(np.count_nonzero(heights > MAX_TREE_HEIGHT * per_metre)),
        )

    @classmethod
    def total(cls, parts: Iterable[HeightCounts]) -> HeightCounts:
        return cls(*map(sum, zip(*parts)))

    def check(self, name: str, dtm: str | None, job: Job) -> None:
        """`name` is the input's, and `dtm` that of the user's terrain model, if there is one."""
        terrain = dtm or "the ground that was found"
        if not self.known:
            raise CrownwiseError(f"{name} and {terrain} do not overlap. Check that each has the right CRS.")
        if max(self.too_tall, self.below_ground if dtm else 0) > _MAX_MISFIT_SHARE * self.known:
            place = (
                "below" if dtm and self.below_ground > self.too_tall else f"over {MAX_TREE_HEIGHT:g} m above"
            )
            cure = (
                "Check that both hold elevations, in the same unit and from the same vertical datum."
                if dtm
                else "Set Z_UNIT if its unit is not the declared one, and leave GROUND at auto for elevations."
            )
            raise CrownwiseError(f"Much of {name} lies {place} {terrain}. {cure}")
        if self.unknown:
            share = max(self.unknown / (self.known + self.unknown), 0.001)
            job.warn(f"Up to {share:.1%} of {name} lies beyond {terrain}, and is left out.")
        if dtm and self.low < _MIN_LOW_SHARE * self.known:
            job.warn(
                f"{name} hardly ever comes near {dtm}. If their vertical datums differ, every tree is too tall."
            )


class _BlockTask(NamedTuple):
    number: int
    bins: Window
    points: Store
    terrain: Terrain | None
    needs_ground_class: bool


class _BlockHeights(NamedTuple):
    entries: np.ndarray
    bounds: Bounds | None
    isolated: int
    counts: HeightCounts


def subtract_terrain(
    name: str,
    decoded: Decoded,
    ground: Ground,
    options: CloudOptions,
    block_size: int,
    min_neighbours: int,
    job: Job,
) -> tuple[Store, Bounds | None]:
    """The finished store, and the bounds of its points in metres, if any are left."""
    folder = decoded.points.folder.with_name("heights")
    folder.mkdir()

    def block(number: int, bins: Window) -> _BlockTask:
        points, needs_class = decoded.points.around(bins.grown(1)), ground.unclassified.around(bins).count > 0
        return _BlockTask(number, bins, points, ground.terrain and ground.terrain.around(bins), needs_class)

    blocks = LazyTasks(block, decoded.points.blocks(block_size))
    task = partial(_finish_block, folder, options, min_neighbours if options.remove_isolated else 0)
    files = [str(folder), *(options.dtm.paths if options.dtm else ())]
    entries, boxes, noise, all_counts = zip(*run_tasks(task, blocks, job, files))
    if sum(noise):
        job.info(f"{sum(noise):,} isolated points are noise, having few others within {RADIUS / MM:g} m.")
    if options.ground != "none":
        HeightCounts.total(all_counts).check(name, options.dtm.name if options.dtm else None, job)
    if not any(boxes):
        return Store.from_entries(folder, entries), None
    west, south, east, north = (
        edge / MM + zero for edge, zero in zip(enclosing(filter(None, boxes)), decoded.origin * 2)
    )
    return Store.from_entries(folder, entries), (west, south, east, north)


def _finish_block(
    folder: Path, options: CloudOptions, min_neighbours: int, block: _BlockTask
) -> _BlockHeights:
    records = block.points.around(block.bins).read()
    is_isolated = np.zeros(len(records), bool)
    if min_neighbours:
        is_isolated = _isolated_in_block(block, min_neighbours)
    x, y = (np.ascontiguousarray(records[:, axis]) for axis in (X, Y))
    heights = records[:, Z] - (block.terrain.at(x, y) if block.terrain else 0.0)
    counts, known = HeightCounts.from_heights(heights, MM), ~np.isnan(heights)
    classes = Attributes.from_records(records).classification.copy()
    is_treeless = np.isin(classes, (BUILDING, WATER, *_STRUCTURES))
    if block.needs_ground_class:
        classes[(np.abs(heights) <= _GROUND_MM) & ~is_treeless & (classes != NOISE)] = GROUND
        is_isolated &= classes != GROUND
    classes[is_isolated] = ISOLATED
    heights[~known] = 0
    if not options.every_point:
        heights[is_treeless & (options.ground != "none")] = 0
    records[:, Z] = np.rint(heights, out=heights)
    Attributes.from_records(records).classification[:] = classes

    shown = known if options.every_point else known & ~is_isolated
    x, y = x[shown], y[shown]
    box = (float(x.min()), float(y.min()), float(x.max()), float(y.max())) if len(x) else None
    entries, _ = write_records(folder, block.number, records if known.all() else records[known])
    return _BlockHeights(entries, box, int(np.count_nonzero(is_isolated)), counts)


def _isolated_in_block(block: _BlockTask, min_neighbours: int) -> np.ndarray:
    """Which of the block's own points are isolated. Ground is sparse under crowns, so it is spared."""
    records, own = block.points.read(), block.points.holds(block.bins)
    classes = Attributes.from_records(records).classification.copy()
    is_spared = is_terrain(classes) & (len(records) > min_neighbours)
    tested = own & ~is_spared & (classes != NOISE)
    return isolated(records, block.bins.grown(1), tested, min_neighbours)[own]
