"""Subtracts the terrain from each point, marks what is no plant, and checks that the heights are plausible."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Bounds, Window, enclosing
from ..io.points.files import BUILDING, GROUND, ISOLATED, NOISE, UNCLASSIFIED, is_terrain
from ..io.rasters import Raster
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT
from ..tiling.tiles import run_calls
from .columns import Columns
from .decoding import Decoded
from .ground import Ground
from .noise import RADIUS, isolated
from .options import CloudOptions
from .plants import ClearedAreas, NoPlants, PlantRules, among
from .store import MM, Attributes, Store, X, Y, Z, write_records

# Hardly anything lies this far under a terrain that fits, and something always lies no further above it.
_MISFIT_METRES = 3.0
_MAX_MISFIT_SHARE, _MIN_LOW_SHARE = 0.2, 0.001

# A point of the ground class this far from the terrain was weeded out of it.
_FALSE_GROUND_MM = 2_000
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

    def check(self, name: str, dtm: Raster | None, job: Job) -> None:
        """`name` is the input's, and `dtm` is the user's terrain model, if there is one."""
        terrain = dtm.name if dtm else "the ground that was found"
        if not self.known:
            raise CrownwiseError(f"{name} and {terrain} do not overlap. Check that each has the right CRS.")
        if max(self.too_tall, self.below_ground if dtm else 0) > _MAX_MISFIT_SHARE * self.known:
            is_below = dtm and self.below_ground > self.too_tall
            place = "below" if is_below else f"over {MAX_TREE_HEIGHT:g} m above"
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
                f"{name} hardly ever comes near {terrain}. If their vertical datums differ, every tree is too tall."
            )


def subtract_terrain(decoded: Decoded, ground: Ground, job: Job) -> tuple[Store, Bounds | None]:
    """The finished store, and the bounds of its points in metres, if any are left."""
    folder, options = decoded.points.folder.with_name("heights"), decoded.options
    folder.mkdir()
    min_neighbours = decoded.min_neighbours if options.remove_isolated else 0
    rules = PlantRules.for_survey(
        decoded.classes, decoded.pulse_density, decoded.counts.with_returns > 0, job
    )
    finish = partial(_finish_block, folder, options, min_neighbours, rules)
    blocks = decoded.points.blocks(decoded.block_size)
    calls = (
        partial(finish, number, bins, decoded.points.around(bins.grown(1)), ground.around(bins))
        for number, bins in enumerate(blocks)
    )
    files = [str(folder), *(options.dtm.paths if options.dtm else ())]
    entries, boxes, noise, all_counts, cleared = zip(*run_calls(calls, len(blocks), job, files))
    if sum(noise):
        job.info(f"{sum(noise):,} isolated points are noise, having few others within {RADIUS / MM:g} m.")
    if options.ground != "none":
        HeightCounts.total(all_counts).check(decoded.survey.name, options.dtm, job)
    ClearedAreas.total(cleared).report(decoded.survey.name, job)
    store = Store.from_entries(folder, entries)
    if not any(boxes):
        return store, None
    (x, y), (west, south, east, north) = decoded.origin, enclosing(filter(None, boxes))
    return store, (x + west / MM, y + south / MM, x + east / MM, y + north / MM)


def _finish_block(
    folder: Path,
    options: CloudOptions,
    min_neighbours: int,
    rules: PlantRules,
    number: int,
    bins: Window,
    points: Store,
    ground: Ground,
) -> tuple[np.ndarray, Bounds | None, int, HeightCounts, ClearedAreas]:
    """Returns the block's entries, its bounds in millimetres, and counts of its noise, heights and repairs."""
    # The bins around the block show the shapes that its edge cuts.
    records, own = points.read(), points.holds(bins)
    is_isolated = _isolated_in_block(records, own, bins, min_neighbours)
    x, y = (np.ascontiguousarray(records[:, axis]) for axis in (X, Y))
    heights = records[:, Z] - (ground.terrain.around_block(bins, x, y) if ground.terrain else 0.0)
    counts, known = HeightCounts.from_heights(heights[own], MM), ~np.isnan(heights)
    classes = Attributes.from_records(records).classification.copy()
    is_treeless = among(classes, rules.treeless)
    if ground.weeded:
        classes[(classes == GROUND) & (np.abs(heights) > _FALSE_GROUND_MM)] = UNCLASSIFIED
    if ground.unclassified.count:
        classes[(np.abs(heights) <= _GROUND_MM) & ~is_treeless & (classes != NOISE)] = GROUND
        is_isolated &= classes != GROUND
    heights[~known] = 0
    noise, cleared = int(np.count_nonzero(is_isolated)), ClearedAreas()
    if options.ground != "none":
        columns = Columns.from_records(records, heights, rules.cell)
        built, rock, mist = NoPlants.find(columns, classes, known & ~is_isolated, rules)
        mist &= options.remove_isolated
        # A copy of the survey keeps its buildings, and whatever reads the copy finds them again.
        built &= not options.every_point
        cleared = ClearedAreas(*(columns.area(kind & own) for kind in (built, rock, mist)))
        classes[built], classes[rock] = BUILDING, GROUND
        heights[built | rock | (is_treeless & (not options.every_point))] = 0
        is_isolated |= mist
    classes[is_isolated] = ISOLATED
    records[:, Z] = np.rint(heights, out=heights)
    Attributes.from_records(records).classification[:] = classes

    known &= own
    shown = known if options.every_point else known & ~is_isolated
    x, y = x[shown], y[shown]
    box = (float(x.min()), float(y.min()), float(x.max()), float(y.max())) if len(x) else None
    entries, _ = write_records(folder, number, records.take(np.flatnonzero(known), axis=0))
    return entries, box, noise, counts, cleared


def _isolated_in_block(records: np.ndarray, own: np.ndarray, bins: Window, min_neighbours: int) -> np.ndarray:
    """Which of the block's own points are isolated. Ground is sparse under crowns, so it is spared."""
    if not min_neighbours:
        return np.zeros(len(records), bool)
    classes = Attributes.from_records(records).classification.copy()
    is_spared = is_terrain(classes) & (len(records) > min_neighbours)
    tested = own & ~is_spared & (classes != NOISE)
    return isolated(records, bins.grown(1), tested, min_neighbours)
