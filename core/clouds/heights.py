"""Turns decoded points into clean heights above ground, block by block."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import CrownwiseError
from ..grid import Bounds, Window
from ..io.points.survey import enclosing
from ..job import Job
from ..tiles import run_tasks
from .decoding import Decoded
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
    inside,
    write_records,
)
from .terrain import Terrain

# In a file with no ground class, points this near the terrain become ground.
_GROUND_MM = 100
# Hardly any point lies this far under a terrain that fits, and some always lie no further above it.
_MISFIT_MM = 3 * MM
_TALLEST_TREE_MM = 130 * MM


class _Block(NamedTuple):
    number: int
    bins: Window
    points: Store
    terrain: Terrain | None
    needs_ground_class: bool


class _Counts(NamedTuple):
    points: int
    isolated: int
    without_terrain: int
    buried: int
    low: int
    towering: int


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
    blocks = [
        _Block(
            n,
            bins,
            decoded.points.around(bins.grown(1)),
            terrain and terrain.around(bins),
            unclassified.around(bins).count > 0,
        )
        for n, bins in enumerate(decoded.points.blocks(block_size))
    ]
    task = partial(_finish_block, folder, preparation, fewest if preparation.remove_isolated else 0)
    files = [str(folder), *(preparation.dtm.paths if preparation.dtm else ())]
    entries, boxes, counts = zip(*run_tasks(task, blocks, job, files))
    _report(name, _Counts(*map(sum, zip(*counts))), preparation, job)
    if not any(boxes):
        return Store.of(folder, entries), None
    west, south, east, north = (
        edge / MM + zero for edge, zero in zip(enclosing(filter(None, boxes)), decoded.origin * 2)
    )
    return Store.of(folder, entries), (west, south, east, north)


def _finish_block(
    folder: Path, preparation: Preparation, fewest: int, block: _Block
) -> tuple[np.ndarray, Bounds | None, _Counts]:
    records = block.points.read()
    own = inside(records, block.bins)
    lonely = _lonely(records, own, block.bins, fewest)
    own = np.flatnonzero(own)
    records, lonely = records.take(own, axis=0), lonely[own]

    x, y, heights = (np.ascontiguousarray(records[:, axis]) for axis in (X, Y, Z))
    known = np.ones(len(records), bool)
    if block.terrain:
        above = heights - block.terrain.at(x, y)
        known = ~np.isnan(above)
        heights = np.rint(np.nan_to_num(above, copy=False), out=above).astype(np.int32)
    classes = Attributes.of(records).classification.copy()
    is_treeless = (classes == BUILDING) | (classes == WATER)
    if block.needs_ground_class:
        classes[(np.abs(heights) <= _GROUND_MM) & ~is_treeless & (classes != NOISE)] = GROUND
        lonely &= classes != GROUND
    classes[lonely] = ISOLATED
    counted = (
        lonely,
        ~known,
        heights < -_MISFIT_MM,
        known & (heights < _MISFIT_MM),
        heights > _TALLEST_TREE_MM,
    )
    counts = _Counts(len(records), *(int(np.count_nonzero(mask)) for mask in counted))

    if not preparation.keep_noise and preparation.ground != "none":
        heights[is_treeless] = 0
    records[:, Z], Attributes.of(records).classification[:] = heights, classes
    keep = known if preparation.keep_noise else known & ~lonely
    if not keep.all():
        records, x, y = records.take(np.flatnonzero(keep), axis=0), x[keep], y[keep]
    box = (float(x.min()), float(y.min()), float(x.max()), float(y.max())) if len(x) else None
    return write_records(folder, block.number, records)[0], box, counts


def _lonely(records: np.ndarray, own: np.ndarray, bins: Window, fewest: int) -> np.ndarray:
    """The block's isolated points. The surveyor's ground is spared, being sparse under dense crowns."""
    if not fewest:
        return np.zeros(len(records), bool)
    classes = Attributes.of(records).classification.copy()
    return isolated(
        records, bins.grown(1), own & (classes != GROUND) & (classes != WATER) & (classes != NOISE), fewest
    )


def _report(name: str, counts: _Counts, preparation: Preparation, job: Job) -> None:
    if counts.isolated:
        job.info(
            f"{counts.isolated:,} isolated points are noise, having few others within {RADIUS / MM:g} m."
        )
    if preparation.ground == "none":
        return
    known = counts.points - counts.without_terrain
    source = preparation.dtm.name if preparation.dtm else "any ground point"
    if not known:
        raise CrownwiseError(f"{name} and {source} do not overlap. Check that each has the right CRS.")
    if counts.without_terrain:
        job.warn(f"{counts.without_terrain:,} points lie beyond the reach of {source}, and are left out.")
    if preparation.dtm and (counts.buried > 0.2 * known or counts.towering > 0.2 * known):
        raise CrownwiseError(
            f"Much of {name} lies {'below' if counts.buried > counts.towering else 'far above'} {source}. Check "
            "that the points are elevations, in the same unit and from the same vertical datum as the DTM."
        )
    if counts.towering > 0.2 * known:
        raise CrownwiseError(
            f"Much of {name} is over {_TALLEST_TREE_MM / MM:g} m above the ground. Leave GROUND at auto if it "
            "holds elevations, and set Z_UNIT if they are not in the unit that it declares."
        )
    if preparation.dtm and counts.low < 0.001 * known:
        job.warn(
            f"Hardly any point comes near {source}. If their vertical datums differ, every tree is too tall."
        )
