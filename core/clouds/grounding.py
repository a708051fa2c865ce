"""Decides where a survey's terrain comes from, and classifies the ground of files that have none."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..canopy.densification import CANDIDATE_CELL, find_ground, lowest_in_cells
from ..errors import CrownwiseError, listing
from ..grid import Grid, Window
from ..io.points.survey import Survey
from ..job import Job
from ..tiles import run_tasks
from .colours import brightest_ground
from .decoding import LEVEL_MM, Decoded, Tally
from .noise import isolated
from .preparation import Preparation
from .store import (
    BUILDING,
    GROUND,
    ISOLATED,
    NOISE,
    UNCLASSIFIED,
    WATER,
    Attributes,
    Store,
    Z,
    inside,
    write_records,
)
from .terrain import PointTerrain, RasterTerrain, Terrain

# A file with a smaller share of ground points counts as unclassified.
_LEAST_GROUND = 0.001
# A survey holds heights already if this share of its ground lies at 0.
_LEVEL_SHARE = 0.95
_MARGIN_BINS = 2
_FINEST_DTM_CELL = 0.25


class Grounding(NamedTuple):
    """The terrain to subtract, if any, and the points whose ground class is still to be set."""

    terrain: Terrain | None
    unclassified: Store


def find_terrain(
    survey: Survey, decoded: Decoded, preparation: Preparation, block_size: int, fewest: int, job: Job
) -> Grounding:
    lacking = [path for path, tally in decoded.tallies.items() if tally.ground < _LEAST_GROUND * tally.points]
    unclassified = decoded.points.only([number for path in lacking for number in decoded.pieces[path]])
    if preparation.ground == "none":
        return Grounding(None, unclassified.only(()))
    if preparation.ground == "heights":
        return Grounding(None, unclassified)
    if dtm := preparation.dtm:
        if dtm.frame != survey.frame or dtm.grid.cell < _FINEST_DTM_CELL:
            dtm = dtm.onto(Grid.covering(survey.bounds, max(dtm.grid.cell, _FINEST_DTM_CELL)), survey.frame)
        return Grounding(RasterTerrain(dtm, decoded.origin), unclassified)

    classified = {
        path: tally for path, tally in decoded.tallies.items() if path not in lacking and tally.ground
    }
    _refuse_mixture(classified)
    ground, tallies = decoded.ground, list(classified.values())
    if lacking:
        job.info(f"Classifying the ground of {listing((Path(path).name for path in lacking), 3)}.")
        has_colour = preparation.colour != "none"
        brightest = brightest_ground(decoded.brightness, preparation.colour) if has_colour else None
        ground, found = _classify(decoded, unclassified, block_size, fewest, brightest, job)
        tallies.append(found)
    if not ground.count:
        raise CrownwiseError(
            f"No ground was found in {survey.name}. Give a DTM, or classify its ground first."
        )
    if all(map(_is_level, tallies)):
        job.info("The ground lies at 0, so the points are taken as heights above ground already.")
        return Grounding(None, unclassified)
    return Grounding(PointTerrain(ground, block_size), unclassified)


def _is_level(tally: Tally) -> bool:
    return tally.level >= _LEVEL_SHARE * tally.ground


def _refuse_mixture(tallies: dict[str, Tally]) -> None:
    """Land that rises from the sea has files in between, and passes."""
    heights = [Path(path).name for path, tally in tallies.items() if _is_level(tally)]
    elevations = [Path(path).name for path, tally in tallies.items() if not tally.level]
    if heights and elevations and len(heights) + len(elevations) == len(tallies):
        raise CrownwiseError(
            f"Some files hold heights above ground ({listing(heights, 3)}) and others elevations "
            f"({listing(elevations, 3)}). Process the two kinds apart, or run normalizepoints on the second."
        )


def _classify(
    decoded: Decoded, unclassified: Store, block_size: int, fewest: int, brightest: int | None, job: Job
) -> tuple[Store, Tally]:
    """All the ground, both the surveyor's and ours, and a tally of ours."""
    known, blocks = decoded.ground, unclassified.blocks(block_size)
    folder = known.folder.with_name("candidates")
    folder.mkdir()
    tasks = [(n, block, unclassified.around(block.grown(1))) for n, block in enumerate(blocks)]
    picking = partial(_candidates_of_block, folder, fewest, brightest)
    candidates = Store.of(folder, run_tasks(picking, tasks, job.part(0, 0.2), [str(folder)]))

    first = int(decoded.points.entries["file"].max()) + 1
    areas = [(n, block, block.grown(_MARGIN_BINS)) for n, block in enumerate(blocks, first)]
    parts = [(n, block, candidates.around(area), known.around(area)) for n, block, area in areas]
    results = list(run_tasks(_ground_of_block, parts, job.part(0.2, 1), [str(folder)]))
    ground = Store.of(known.folder, [known.entries, *(entries for entries, _ in results)])
    return ground, Tally.total([tally for _, tally in results])


def _candidates_of_block(
    folder: Path, fewest: int, brightest: int | None, task: tuple[int, Window, Store]
) -> np.ndarray:
    """The lowest point of each small cell. Isolated ones may prove to be ground, but are marked."""
    number, block, store = task
    records = store.read()
    classes, returns, _, _, brightness = Attributes.of(records)
    is_last = (returns & 15) >= returns >> 4
    possible = inside(records, block) & ~np.isin(classes, (BUILDING, NOISE, GROUND, WATER))
    possible &= is_last if is_last.any() else True
    if brightest is not None:
        possible &= brightness <= brightest
    chosen = np.flatnonzero(possible)
    judged = np.zeros(len(records), bool)
    judged[chosen[lowest_in_cells(records[chosen], CANDIDATE_CELL)]] = True
    classes[:] = np.where(isolated(records, block.grown(1), judged, fewest), ISOLATED, UNCLASSIFIED)
    return write_records(folder, number, records[judged])[0]


def _ground_of_block(task: tuple[int, Window, Store, Store]) -> tuple[np.ndarray, Tally]:
    number, block, candidates, known = task
    records = candidates.read()
    doubtful = Attributes.of(records).classification == ISOLATED
    ground = records[find_ground(records, doubtful, known.read()) & inside(records, block)]
    tally = Tally(ground=len(ground), level=int(np.count_nonzero(np.abs(ground[:, Z]) <= LEVEL_MM)))
    return write_records(known.folder, number, ground)[0], tally
