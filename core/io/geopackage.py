"""Fills an empty GeoPackage layer through SQLite, several times faster than feature by feature."""

from __future__ import annotations

import itertools
import math
import sqlite3
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.shapes import Shapes
from ..geometry.wkb import from_wkb, to_wkb
from ..runtime.errors import WRITE_CURE, CrownwiseError
from .features import BATCH_ROWS

# The lowest limit that any SQLite sets on one statement.
_MAX_VARIABLES = 999
# Four times the usual, for a quarter of the writes.
_PAGE_BYTES = 16384
# The layout that SQLite documents for the nodes of an R*Tree: a depth and a count, and then cells.
_NODE_HEADER, _CELL = struct.Struct(">HH"), np.dtype([("id", ">i8"), ("box", ">f4", 4)])
_ROOT = 1


class GeoPackageRows:
    """Appends to the only layer of a GeoPackage that GDAL has just created, and indexes it."""

    def __init__(self, path: Path, name: str) -> None:
        self._name, self.count = name, 0
        self._extent = np.full(4, np.nan)
        self._indexed: list[tuple[np.ndarray, np.ndarray]] = []
        with self._writing():
            self._db = sqlite3.connect(path, isolation_level=None)
            # A file that is not finished is thrown away, so it needs no journal.
            self._db.executescript("PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF")
            self._db.executescript(f"PRAGMA page_size={_PAGE_BYTES}; VACUUM; BEGIN")
            self._table, srs = self._db.execute("SELECT table_name, srs_id FROM gpkg_contents").fetchone()
            column = self._db.execute("SELECT column_name FROM gpkg_geometry_columns").fetchone()
            self._index = column and f"rtree_{self._table}_{column[0]}"
            # A bytearray, which sqlite3 binds without first looking for an adapter.
            self._header = bytearray(b"GP\0\1" + struct.pack("<i", srs or 0))
            # The triggers call functions that only GDAL has; they are put back at the end.
            self._triggers = self._db.execute(
                "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ?", [self._table]
            ).fetchall()
            for trigger, _ in self._triggers:
                self._db.execute(f"DROP TRIGGER {quoted(trigger)}")

    def insert(
        self,
        columns: list[list[Any]],
        geometries: Sequence[bytes | None] | Shapes,
        keys: list[int] | None = None,
    ) -> None:
        """Adds rows, which are numbered from 1 unless they bring `keys`. SQLite stores NaN as NULL."""
        ids = np.arange(len(geometries)) + self.count + 1 if keys is None else np.array(keys, np.int64)
        self.count += len(ids)
        with self._writing():
            if self._index:
                shapes = geometries if isinstance(geometries, Shapes) else from_wkb(geometries)
                blobs = to_wkb(geometries) if isinstance(geometries, Shapes) else geometries
                self._note_bounds(ids, shapes.bounds())
                columns = [[wkb and self._header + wkb for wkb in blobs], *columns]
            self._insert(self._table, [ids, *columns])

    def finish(self) -> None:
        """Writes the index and the extent, and commits. Without this step the file is of no use."""
        with self._writing():
            if self._indexed:
                self._write_index()
            for _, sql in self._triggers:
                self._db.execute(sql)
            extent = self._extent.tolist()
            self._db.execute("UPDATE gpkg_contents SET min_x = ?, min_y = ?, max_x = ?, max_y = ?", extent)
            self._db.execute("UPDATE gpkg_ogr_contents SET feature_count = ?", [self.count])
            self._db.execute("COMMIT")

    @property
    def has_all_shapes(self) -> bool:
        return sum(len(ids) for ids, _ in self._indexed) == self.count

    def close(self) -> None:
        self._db.close()

    def _note_bounds(self, ids: np.ndarray, bounds: np.ndarray) -> None:
        known = np.isfinite(bounds[:, 0])
        if known.any():
            self._extent[:2] = np.fmin(self._extent[:2], np.fmin.reduce(bounds[:, :2]))
            self._extent[2:] = np.fmax(self._extent[2:], np.fmax.reduce(bounds[:, 2:]))
            # The tree's boxes are float32, rounded outwards: west, east, south, north.
            outwards = np.array([-np.inf, np.inf, -np.inf, np.inf], np.float32)
            boxes = np.nextafter(bounds[known][:, [0, 2, 1, 3]].astype(np.float32), outwards)
            self._indexed.append((ids[known], boxes))

    def _insert(self, table: str, columns: Sequence[np.ndarray | list[Any]]) -> None:
        # Many rows to a statement, since each statement has to win the GIL back from the tile threads.
        width = len(columns)
        cells: list[Any] = [None] * (width * len(columns[0]))
        for position, column in enumerate(columns):
            cells[position::width] = column.tolist() if isinstance(column, np.ndarray) else column
        row = f"({','.join('?' * width)})"
        step = max(_MAX_VARIABLES // width, 1) * width
        for start in range(0, len(cells), step):
            chunk = cells[start : start + step]
            rows = ",".join([row] * (len(chunk) // width))
            self._db.execute(" ".join(["INSERT INTO", quoted(table), "VALUES", rows]), chunk)

    def _write_index(self) -> None:
        """Packs the R*Tree from its leaves up, by sort-tile-recursive: many times faster than inserting boxes."""
        nodes = f"{self._index}_node"
        (empty_root,) = self._db.execute(" ".join(["SELECT data FROM", quoted(nodes)])).fetchone()
        try:
            self._db.execute(" ".join(["DELETE FROM", quoted(nodes)]))
        except sqlite3.OperationalError as error:
            if "may not be modified" not in str(error):
                raise
            # In its defensive mode, SQLite lets no one but itself write the nodes.
            for ids, boxes in self._indexed:
                self._insert(self._index, [ids, *boxes.T])
            return
        capacity = (len(empty_root) - _NODE_HEADER.size) // _CELL.itemsize
        ids, boxes = map(np.concatenate, zip(*self._indexed))
        next_number = _ROOT + 1
        for depth in itertools.count():
            starts = np.arange(0, len(ids), capacity)
            is_root = len(starts) == 1
            numbers = np.arange(len(starts)) + (_ROOT if is_root else next_number)
            order = _tile_order(boxes, capacity * math.ceil(math.sqrt(len(starts))))
            cells, holders = np.empty(len(ids), _CELL), np.empty(len(ids), np.int64)
            cells["id"], cells["box"] = ids[order], boxes[order]
            holders[order] = numbers.repeat(capacity)[: len(ids)]
            blobs = [
                _node(part, depth if is_root else 0, len(empty_root)) for part in np.split(cells, starts[1:])
            ]
            self._insert(nodes, [numbers, blobs])
            for start in range(0, len(ids), BATCH_ROWS):
                links = [column[start : start + BATCH_ROWS] for column in (ids, holders)]
                self._insert(f"{self._index}_{'parent' if depth else 'rowid'}", links)
            if is_root:
                return
            low, high = np.minimum.reduceat(boxes[order], starts), np.maximum.reduceat(boxes[order], starts)
            ids, boxes = numbers, np.where([True, False, True, False], low, high)
            next_number += len(numbers)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            raise CrownwiseError(f"{self._name} could not be written ({error}). {WRITE_CURE}") from None


def _tile_order(boxes: np.ndarray, per_strip: int) -> np.ndarray:
    strips = np.empty(len(boxes), np.int32)
    strips[np.argsort(boxes[:, 2], kind="stable")] = np.arange(len(boxes)) // per_strip
    return np.lexsort((boxes[:, 0], strips))


def _node(cells: np.ndarray, depth: int, size: int) -> bytes:
    return (_NODE_HEADER.pack(depth, len(cells)) + cells.tobytes()).ljust(size, b"\0")


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
