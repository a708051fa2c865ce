"""Runs the ground classification over a store, block by block."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from ..geometry.grid import Window
from ..runtime.job import Job
from ..tiling.tiles import LazyTasks, run_tasks
from .decoding import LEVEL_MM, Tally
from .densification import CANDIDATE_CELL, find_ground, lowest_in_cells
from .noise import isolated
from .store import (
    BUILDING,
    GROUND,
    ISOLATED,
    NOISE,
    UNCLASSIFIED,
    WATER,
    Attributes,
    Store,
    X,
    Y,
    Z,
    write_records,
)

_MARGIN_BINS = 2
# Candidates are few however dense the survey, and larger blocks waste less on margins.
_BLOCK_BINS = 16


def pick_candidates(points: Store, block_size: int, fewest: int, brightest: int | None, job: Job) -> Store:
    """The lowest last return of each small cell. Isolated ones may prove to be ground, but are marked."""
    folder = points.folder.with_name("candidates")
    folder.mkdir()
    tasks = LazyTasks(lambda n, block: (n, block, points.around(block.grown(1))), points.blocks(block_size))
    picking = partial(_candidates_of_block, folder, fewest, brightest)
    return Store.of(folder, run_tasks(picking, tasks, job, [str(folder)]))


def densify(candidates: Store, known: Store, seed_cell: int, job: Job) -> tuple[Store, Tally]:
    """Adds the candidates that are ground to the `known` ground, and tallies them."""
    blocks = enumerate(candidates.blocks(_BLOCK_BINS), int(known.entries["file"].max(initial=-1)) + 1)
    tasks = [
        (n, block, *(store.around(block.grown(_MARGIN_BINS)) for store in (candidates, known)))
        for n, block in blocks
    ]
    results = list(run_tasks(partial(_ground_of_block, seed_cell), tasks, job, [str(known.folder)]))
    ground = Store.of(known.folder, [known.entries, *(entries for entries, _ in results)])
    return ground, Tally.total([tally for _, tally in results])


def _candidates_of_block(
    folder: Path, fewest: int, brightest: int | None, task: tuple[int, Window, Store]
) -> np.ndarray:
    number, block, store = task
    records = store.read()
    classes, returns, _, _, brightness = Attributes.of(records)
    is_last = (returns & 15) >= returns >> 4
    possible = store.holds(block) & ~np.isin(classes, (BUILDING, NOISE, GROUND, WATER))
    # A file of first returns alone still counts the later ones.
    possible &= is_last | ((returns & 15) <= 1).all()
    if brightest is not None:
        possible &= brightness <= brightest
    chosen, judged = np.flatnonzero(possible), np.zeros(len(records), bool)
    judged[chosen[lowest_in_cells(records.take(chosen, axis=0), CANDIDATE_CELL)]] = True
    classes[:] = np.where(isolated(records, block.grown(1), judged, fewest), ISOLATED, UNCLASSIFIED)
    return write_records(folder, number, records[judged])[0]


def _ground_of_block(seed_cell: int, task: tuple[int, Window, Store, Store]) -> tuple[np.ndarray, Tally]:
    number, block, candidates, known = task
    # In map order, so that the result does not depend on how the survey is cut into files.
    records = candidates.read()
    order = np.lexsort((records[:, Y], records[:, X], records[:, Y] // CANDIDATE_CELL))
    records, own = records[order], candidates.holds(block)[order]
    doubtful = Attributes.of(records).classification == ISOLATED
    ground = records[find_ground(records, doubtful, known.read(), seed_cell) & own]
    tally = Tally(ground=len(ground), level=int(np.count_nonzero(np.abs(ground[:, Z]) <= LEVEL_MM)))
    return write_records(known.folder, number, ground)[0], tally
