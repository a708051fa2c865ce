"""Drops the points that stand in several files, as they do where tiles were cut with a buffer."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ..geometry.grid import Bounds, grown
from ..runtime.job import Job
from ..tiling.tiles import run_calls
from .store import INDEX, Attributes, Store, X, Y, Z, write_records

# In metres. Tiles that merely touch overlap by the rounding of their headers.
_TOUCHING = 0.1
# Each tile may have been brought to heights by a terrain of its own.
_SAME_HEIGHT_MM = 100
# Two flights over one place agree in fewer of their points.
_BY_CHANCE = 0.005


def shared_boxes(bounds: Sequence[Bounds]) -> list[list[Bounds]]:
    """For each of the files with these bounds, where it overlaps the others."""
    boxes, shared = np.array(bounds), []
    for own, box in enumerate(boxes):
        low, high = np.maximum(box[:2], boxes[:, :2]), np.minimum(box[2:], boxes[:, 2:])
        overlaps = (high - low > _TOUCHING).all(axis=1) & (np.arange(len(boxes)) != own)
        shared.append([grown(both, _TOUCHING) for both in np.hstack([low, high])[overlaps].tolist()])
    return shared


def find_repeats(shared: Store, owners: Mapping[int, int], job: Job) -> dict[int, np.ndarray]:
    """For pieces of a store, the survey's indices of the points that an earlier file holds too.

    `owners` numbers the survey's file that each piece came from.
    """
    blocks = shared.blocks(4)
    calls = (partial(_repeats_in, shared.around(block), owners) for block in blocks)
    found: dict[int, list[np.ndarray]] = {}
    for piece, indices in itertools.chain.from_iterable(
        run_calls(calls, len(blocks), job, [str(shared.folder)])
    ):
        found.setdefault(piece, []).append(indices)
    repeats = {piece: np.concatenate(parts) for piece, parts in found.items()}
    return repeats if sum(map(len, repeats.values())) > _BY_CHANCE * shared.count else {}


def without_repeats(store: Store, repeats: Mapping[int, np.ndarray], job: Job) -> tuple[Store, int]:
    """The store with its pieces written again, and how many first returns it has lost."""
    calls = (partial(_rewritten, store.only([piece]), piece, indices) for piece, indices in repeats.items())
    entries, pulses = zip(*run_calls(calls, len(repeats), job, [str(store.folder)]))
    untouched = store.entries[~np.isin(store.entries["file"], list(repeats))]
    joined = np.concatenate([untouched, *entries])
    return Store.from_entries(store.folder, [joined[np.argsort(joined["file"], kind="stable")]]), sum(pulses)


def _repeats_in(store: Store, owners: Mapping[int, int]) -> list[tuple[int, np.ndarray]]:
    numbers = np.unique(store.entries["file"]).tolist()
    parts = [store.only([number]).read() for number in numbers]
    records, sizes = np.concatenate(parts), [len(part) for part in parts]
    piece, file = np.repeat(numbers, sizes), np.repeat([owners[number] for number in numbers], sizes)
    attributes = Attributes.from_records(records)
    place = records[:, X].astype(np.int64) << 32 | records[:, Y].astype(np.uint32)
    echo = attributes.intensity.astype(np.int32) << 8 | attributes.returns
    # The sort is stable, so the earliest file's point leads each run of like ones.
    order = np.lexsort((echo, place))
    starts = np.r_[True, (np.diff(place[order]) != 0) | (np.diff(echo[order]) != 0)]
    leader = order[starts][np.cumsum(starts) - 1]
    is_level = abs(records[order, Z] - records[leader, Z]) <= _SAME_HEIGHT_MM
    repeats = order[is_level & (file[order] != file[leader])]
    return [(n, records[repeats[piece[repeats] == n], INDEX]) for n in np.unique(piece[repeats]).tolist()]


def _rewritten(piece: Store, number: int, repeats: np.ndarray) -> tuple[np.ndarray, int]:
    records = piece.read()
    is_repeat = np.isin(records[:, INDEX], repeats)
    pulses = np.count_nonzero(is_repeat & ((Attributes.from_records(records).returns & 15) <= 1))
    return write_records(piece.folder, number, records[~is_repeat])[0], int(pulses)
