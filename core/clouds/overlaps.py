"""Compares files where they cover the same ground, since they may be two surveys rather than one."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..geometry.grid import Window, grown, overlap
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .columns import Columns
from .decoding import Decoded
from .store import Store, Z

_CELL, _MIN_POINTS, _MIN_CELLS = 2_000, 4, 50
# Bins that are compared for each pair of files, and pairs for each file.
_SAMPLED_BINS, _PAIRS_PER_FILE = 16, 4
# Metres between the two grounds that draw a warning, and a refusal.
_ODD_STEP, _MAX_STEP = 0.4, 1.0
# The canopy has changed where its top moves so far, over more than this share of the cells.
_CHANGE_METRES, _MAX_CHANGED = 8.0, 0.1


def check_overlaps(decoded: Decoded, job: Job) -> None:
    for pair, bins in _shared_bins(decoded):
        job.check()
        cells = [
            [_floor_and_top(decoded.points.around(one).only(decoded.pieces[path]), one) for path in pair]
            for one in bins
        ]
        first, second = np.concatenate(cells, axis=2)
        floor, top = (second - first)[:, np.isfinite(first[0] + second[0])]
        if len(floor) >= _MIN_CELLS:
            _judge(Path(pair[0]).name, Path(pair[1]).name, floor, top, job)


def _judge(first: str, second: str, floor: np.ndarray, top: np.ndarray, job: Job) -> None:
    """`floor` and `top` are how much higher the second file's are, cell by cell."""
    step = float(np.median(floor))
    # Under leaves one flight reaches the ground and another does not, but a datum moves the tops as well.
    if abs(step) > _ODD_STEP and abs(np.median(top) - step) < abs(step) / 2 + 0.5:
        message = (
            f"{second} lies {abs(step):.1f} m {'above' if step > 0 else 'below'} {first} where they overlap, "
            "which makes trees too tall. Bring one onto the other with alignpoints, or use only one."
        )
        if abs(step) > _MAX_STEP:
            raise CrownwiseError(message)
        job.warn(message)
    elif (changed := np.mean(np.abs(top - step) > _CHANGE_METRES)) > _MAX_CHANGED:
        job.warn(
            f"{first} and {second} overlap, and their canopies differ over {changed:.0%} of that ground. If they "
            "are surveys of different dates, felled trees still count: use only one."
        )


def _shared_bins(decoded: Decoded) -> Iterator[tuple[tuple[str, str], list[Window]]]:
    """The pairs of files that overlap most, each with a sample of the bins that both have points in."""
    survey, paths = decoded.survey, list(decoded.pieces)
    if len(paths) < 2:
        return
    owners = {piece: n for n, path in enumerate(paths) for piece in decoded.pieces[path]}
    # Tiles that merely touch share bins too.
    inner = {file.path: grown(survey.bounds_of(file), -2) for file in survey.files}
    pairs: dict[tuple[str, str], list[Window]] = {}
    for one, pieces in decoded.points.shared_bins():
        for a, b in itertools.combinations(sorted({owners[piece] for piece in pieces}), 2):
            if overlap(inner[paths[a]], inner[paths[b]]):
                pairs.setdefault((paths[a], paths[b]), []).append(one)
    for pair in sorted(pairs, key=lambda pair: -len(pairs[pair]))[: _PAIRS_PER_FILE * len(paths)]:
        bins = pairs[pair]
        yield pair, [bins[n] for n in np.unique(np.linspace(0, len(bins) - 1, _SAMPLED_BINS).astype(int))]


def _floor_and_top(points: Store, one: Window) -> np.ndarray:
    """The lowest and highest elevation in each cell of a bin. NaN where the points are too few."""
    records = points.read()
    columns, every = Columns.from_records(records, records[:, Z], _CELL, one), np.ones(len(records), bool)
    ends = [-columns.highest(-columns.z, every), columns.highest(columns.z, every)]
    return np.where(columns.count(every) >= _MIN_POINTS, ends, np.nan).reshape(2, -1)
