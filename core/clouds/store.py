"""Decoded points on disk, sorted into square bins, so that any area can be read without decoding again.

A record is a row of six 32-bit integers: X, Y and Z in millimetres, the point's index in the
survey, and two of packed attributes. A window of bins counts its rows northward.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Window
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.work_folders import sweep, temporary_folder, working_folder

X, Y, Z, INDEX, _PACKED = range(5)
WIDTH = 6
MM = 1000
BIN = 16 * MM

_ENTRY = np.dtype([("key", np.int64), ("file", np.int32), ("start", np.int32), ("count", np.int32)])
_BIAS = 2**20

SCRATCH_VARIABLE = "CROWNWISE_SCRATCH"


class Attributes(NamedTuple):
    """Views into records. `returns` is the return number plus 16 times the number of returns."""

    classification: np.ndarray
    returns: np.ndarray
    intensity: np.ndarray
    strip: np.ndarray
    brightness: np.ndarray

    @classmethod
    def from_records(cls, records: np.ndarray) -> Attributes:
        octets, pairs = records.view(np.uint8).T[4 * _PACKED :], records.view(np.uint16).T[2 * _PACKED :]
        return cls(octets[0], octets[1], pairs[1], pairs[2], pairs[3])


@dataclass(frozen=True)
class Store:
    """Numbered files in `folder`, and an entry for each bin of each, sorted by bin."""

    folder: Path
    entries: np.ndarray

    @classmethod
    def from_entries(cls, folder: Path, parts: Iterable[np.ndarray]) -> Store:
        """Joins the entries that `write_records` returned."""
        entries = np.concatenate([np.empty(0, _ENTRY), *parts])
        return cls(folder, entries[np.argsort(entries["key"], kind="stable")])

    @property
    def count(self) -> int:
        return int(self.entries["count"].sum(dtype=np.int64))

    def around(self, bins: Window) -> Store:
        """The part within a window, which is small enough to send to a worker."""
        rows = np.arange(bins.row, bins.bottom)
        starts, stops = np.searchsorted(self.entries["key"], [_key(rows, bins.col), _key(rows, bins.right)])
        lengths = stops - starts
        chosen = np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
        return replace(self, entries=self.entries[chosen])

    def only(self, files: Collection[int]) -> Store:
        return replace(self, entries=self.entries[np.isin(self.entries["file"], list(files))])

    def touching(self, boxes: np.ndarray) -> Store:
        """The bins that any of the boxes touches. Each is a row of west, south, east and north in millimetres."""
        return replace(self, entries=self.entries[touched(self.entries, boxes)])

    def read(self) -> np.ndarray:
        """All records, in an order that any part of the store shares."""
        entries = self._in_reading_order()
        records, done = np.empty((self.count, WIDTH), np.int32), 0
        if not len(entries):
            return records
        for of_file in np.split(entries, np.flatnonzero(np.diff(entries["file"])) + 1):
            starts, stops = of_file["start"], of_file["start"] + of_file["count"]
            breaks = starts[1:] != stops[:-1]
            starts, stops = starts[np.r_[True, breaks]], stops[np.r_[breaks, True]]
            with (self.folder / str(of_file["file"][0])).open("rb") as stream:
                for start, stop in zip(starts.tolist(), stops.tolist()):
                    stream.seek(start * WIDTH * 4)
                    target = records[done : done + stop - start]
                    if stream.readinto(target.data) != target.nbytes:
                        raise OSError(0, "a temporary file was cut short", stream.name)
                    done += stop - start
        return records

    def holds(self, bins: Window) -> np.ndarray:
        """Which of the records that `read` gives lie within a window."""
        entries = self._in_reading_order()
        return np.repeat(bins.holds(*_places(entries["key"])), entries["count"])

    def blocks(self, size: int) -> list[Window]:
        """The squares of `size` bins that hold points."""
        rows, cols = _places(self._block_counts(size)[0])
        return [Window(row * size, col * size, size, size) for row, col in zip(rows.tolist(), cols.tolist())]

    def max_per_block(self, size: int) -> int:
        """The most points in any square of `size` bins."""
        return int(self._block_counts(size)[1].max(initial=0))

    def strips(self) -> list[Window]:
        """Runs of neighbouring bins that together hold all the points."""
        keys = np.unique(self.entries["key"])
        firsts = np.flatnonzero(np.diff(keys, prepend=-2) > 1)
        rows, cols = _places(keys[firsts])
        lengths = np.diff(firsts, append=len(keys))
        return [Window(int(row), int(col), 1, int(n)) for row, col, n in zip(rows, cols, lengths)]

    def shared_bins(self) -> Iterator[tuple[Window, list[int]]]:
        """The bins that several files have points in, each with those files."""
        keys, starts, counts = np.unique(self.entries["key"], return_index=True, return_counts=True)
        for key, start, count in zip(*(column[counts > 1] for column in (keys, starts, counts))):
            row, col = _places(key)
            yield (
                Window(int(row), int(col), 1, 1),
                list(map(int, self.entries["file"][start : start + count])),
            )

    def _in_reading_order(self) -> np.ndarray:
        return self.entries[np.argsort(self.entries["file"], kind="stable")]

    def _block_counts(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = _places(self.entries["key"])
        keys, inverse = np.unique(_key(rows // size, cols // size), return_inverse=True)
        return keys, np.bincount(inverse, self.entries["count"])


def write_records(folder: Path, file: int, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Writes one file of a store. Returns its entries, and the records in the order written."""
    entries, records = binned(file, records)
    if len(records):
        (folder / str(file)).write_bytes(records.data)
    return entries, records


def binned(file: int, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `write_records` returns, with nothing written."""
    if not len(records):
        return np.empty(0, _ENTRY), records
    rows, cols = records[:, Y] // BIN, records[:, X] // BIN
    south, west = int(rows.min()), int(cols.min())
    across = int(cols.max()) - west + 1
    # NumPy sorts 16-bit numbers in linear time, and most files have few enough bins for those.
    kind = np.min_scalar_type((int(rows.max()) - south + 1) * across)
    bins = (rows - south).astype(kind) * kind.type(across) + (cols - west).astype(kind)
    if (bins[1:] < bins[:-1]).any():
        order = np.argsort(bins, kind="stable")
        bins, records = bins[order], records.take(order, axis=0)
    starts = np.flatnonzero(np.r_[True, bins[1:] != bins[:-1]])
    entries = np.empty(len(starts), _ENTRY)
    entries["key"] = _key(records[starts, Y] // BIN, records[starts, X] // BIN)
    entries["file"], entries["start"], entries["count"] = file, starts, np.diff(starts, append=len(records))
    return entries, records


def touched(entries: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Which entries are of a bin that one of the boxes, in millimetres, touches."""
    # Only the rows and columns that hold points, so that a stray one costs nothing.
    (rows, row_of), (cols, col_of) = (
        np.unique(axis, return_inverse=True) for axis in _places(entries["key"])
    )
    wanted = np.zeros((len(rows), len(cols)), bool)
    west, south, east, north = (boxes // BIN).T
    bottoms, tops = np.searchsorted(rows, [south, north + 1])
    lefts, rights = np.searchsorted(cols, [west, east + 1])
    for bottom, top, left, right in zip(bottoms, tops, lefts, rights):
        wanted[bottom:top, left:right] = True
    return wanted[row_of, col_of]


def _key(rows: np.ndarray, cols: np.ndarray | int) -> np.ndarray:
    return (rows.astype(np.int64) + _BIAS) * (2 * _BIAS) + cols + _BIAS


def _places(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return keys // (2 * _BIAS) - _BIAS, keys % (2 * _BIAS) - _BIAS


@contextmanager
def scratch_folder(input_path: str, size: int, job: Job) -> Iterator[Path]:
    """A folder for `size` bytes: in the job's temporary one, or else beside the input.

    For a cluster that order is reversed, since its workers see the input but not our temporary folder.
    """
    usual = [temporary_folder(job), str(Path(input_path).parent)]
    if job.scheduler:
        usual.reverse()
    parents = [chosen] if (chosen := os.environ.get(SCRATCH_VARIABLE)) else usual
    with ExitStack() as stack:
        yield _made_in_first_of(parents, size, job, stack)


def _made_in_first_of(parents: list[str], size: int, job: Job, stack: ExitStack) -> Path:
    reasons = []
    for parent in parents:
        try:
            # What killed runs left may be just what fills the disk.
            sweep(Path(parent))
            if shutil.disk_usage(parent).free >= size:
                return stack.enter_context(working_folder(job, parent))
            reasons.append(f"{parent} (too full)")
        except OSError as error:
            reasons.append(f"{parent} ({error.strerror})")
    raise CrownwiseError(
        f"Working files of about {max(size / 1e9, 0.1):.1f} GB cannot be kept in {' or '.join(reasons)}. Free some "
        f"disk space, or set the environment variable {SCRATCH_VARIABLE} to a folder that has room."
    )
