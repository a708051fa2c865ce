"""Weeds a survey's ground class of what cannot be ground: patches of canopy, and echoes from below."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..geometry.grid import Window
from ..runtime.jit import kernel
from ..runtime.job import Job
from ..tiling.tiles import run_calls
from .columns import Columns
from .store import INDEX, Store, Z, write_records

_BLOCK_BINS, _MARGIN_BINS, _CELL = 16, 2, 2_000
# How far false ground stands above all the ground around it, or lies below it.
_ABOVE, _BELOW = 5.0, 2.5
# Ground is doubted where it rises more steeply than the first, unless slopes under the second lead up to it.
_USUAL_SLOPE, _MAX_SLOPE = 0.7, 2.0
_REACH_CELLS, _MIN_SECTORS = 16, 5
# More low points together are the floor of a pit.
_MAX_ECHOES = 4


def without_false_ground(ground: Store, name: str, job: Job) -> Store:
    """The store less its false points, whose files are written again. It is `ground` itself if there are none."""
    blocks = ground.blocks(_BLOCK_BINS)
    calls = (partial(_false_in_block, block, ground.around(block.grown(_MARGIN_BINS))) for block in blocks)
    results = list(run_calls(calls, len(blocks), job, [str(ground.folder)]))
    false = np.concatenate([np.empty(0, np.int32), *(indices for indices, _ in results)])
    if not len(false):
        return ground
    job.repaired(
        f"{len(false):,} ground points of {name}, over {sum(area for _, area in results):,.0f} m², lie far above "
        "or below the ground around them, and do not shape the terrain. If more is wrong, use GROUND=classify."
    )
    touched = [ground.around(block) for block, (indices, _) in zip(blocks, results) if len(indices)]
    files = np.unique(np.concatenate([part.entries["file"] for part in touched]))
    entries = [ground.entries[~np.isin(ground.entries["file"], files)]]
    for file in files.tolist():
        job.check()
        records = ground.only([file]).read()
        entries.append(write_records(ground.folder, file, records[~np.isin(records[:, INDEX], false)])[0])
    joined = np.concatenate(entries)
    return Store.from_entries(ground.folder, [joined[np.argsort(joined["file"], kind="stable")]])


def _false_in_block(block: Window, ground: Store) -> tuple[np.ndarray, float]:
    records = ground.read()
    columns = Columns.from_records(records, records[:, Z], _CELL)
    high = _standing_out(columns, columns.z, np.ones(len(records), bool), _ABOVE)
    low = _standing_out(columns, -columns.z, ~high, _BELOW)
    if low.any():
        from scipy import ndimage

        lows, others = (ndimage.correlate(columns.count(c), np.ones((3, 3), int)) for c in (low, ~low))
        low &= columns.at_points(lows <= np.maximum(others // 4, _MAX_ECHOES))
    false = (high | low) & ground.holds(block)
    return records[false, INDEX], columns.area(false)


def _standing_out(columns: Columns, z: np.ndarray, usable: np.ndarray, limit: float) -> np.ndarray:
    """The points that are `limit` higher than sound ground on every side. A ledge or a brow is not."""
    floor = -columns.highest(-z, usable)
    sound = np.where(_is_sound(floor, columns.cell, limit), floor, np.inf)
    own = columns.at_points(sound)
    doubted = np.flatnonzero(usable & (np.isinf(own) | (z > own + limit)))
    found = np.zeros(len(z), bool)
    found[doubted] = _above_all_sides(columns.place[doubted], z[doubted], sound, limit)
    return found


@kernel
def _is_sound(floor: np.ndarray, cell: float, limit: float) -> np.ndarray:
    rows, cols = floor.shape
    envelope = floor.copy()
    for sign in (1, -1):
        for i in range(rows - 2):
            row = i + 1 if sign > 0 else rows - 2 - i
            for j in range(cols - 2):
                col = j + 1 if sign > 0 else cols - 2 - j
                straight = min(envelope[row - sign, col], envelope[row, col - sign])
                diagonal = min(envelope[row - sign, col - 1], envelope[row - sign, col + 1])
                rise = _USUAL_SLOPE * cell
                envelope[row, col] = min(envelope[row, col], straight + rise, diagonal + 1.414 * rise)
    is_sound = np.isfinite(floor) & (floor <= envelope + limit / 2)
    waiting = [(row, col) for row in range(rows) for col in range(cols) if is_sound[row, col]]
    while waiting:
        row, col = waiting.pop()
        for i in range(row - 1, row + 2):
            for j in range(col - 1, col + 2):
                if not is_sound[i, j] and floor[i, j] <= floor[row, col] + min(_MAX_SLOPE * cell, limit):
                    is_sound[i, j] = True
                    waiting.append((i, j))
    return is_sound


@kernel
def _above_all_sides(place: np.ndarray, z: np.ndarray, sound: np.ndarray, limit: float) -> np.ndarray:
    """Compares each point with the nearest sound cell in each of eight sectors."""
    (rows, cols), found = sound.shape, np.zeros(len(place), np.bool_)
    nearest = np.empty(8, np.int64)
    for k in range(len(place)):
        row, col = place[k] // cols, place[k] % cols
        nearest[:] = 0
        stands_out, ring = True, 0
        while stands_out and ring < _REACH_CELLS and not nearest.all():
            ring += 1
            for i in range(max(row - ring, 0), min(row + ring + 1, rows)):
                for j in range(col - ring, col + ring + 1, 1 if abs(i - row) == ring else 2 * ring):
                    if 0 <= j < cols and np.isfinite(sound[i, j]):
                        sector = int(np.arctan2(i - row, j - col) * 4 / np.pi + 8.5) % 8
                        if nearest[sector] == 0 or nearest[sector] == ring:
                            nearest[sector] = ring
                            stands_out &= z[k] > sound[i, j] + limit
        found[k] = stands_out and np.count_nonzero(nearest) >= _MIN_SECTORS
    return found
