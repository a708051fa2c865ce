"""Fills an empty GeoPackage layer through SQLite, several times faster than feature by feature."""

from __future__ import annotations

import sqlite3
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np

from ..geometry.shapes import Shapes
from ..geometry.wkb import from_wkb, to_wkb
from ..runtime.errors import WRITE_CURE, CrownwiseError
from . import rtree
from .features import BATCH_ROWS

# The least that any SQLite allows in one statement.
_MAX_VARIABLES = 999
# Four times the usual, for a quarter of the writes.
_PAGE_BYTES = 16384


class GeoPackageRows:
    """Appends to the only layer of a GeoPackage that GDAL has just created, and indexes it."""

    def __init__(self, path: Path) -> None:
        self._name, self._count = path.name, 0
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
            for name, _ in self._triggers:
                self._db.execute(f"DROP TRIGGER {_quoted(name)}")

    def insert(self, columns: list[list[Any]], geometries: Sequence[bytes | None] | Shapes) -> None:
        """Adds rows. SQLite stores NaN as NULL."""
        ids = np.arange(self._count, self._count + len(geometries)) + 1
        self._count += len(ids)
        with self._writing():
            if self._index:
                shapes = geometries if isinstance(geometries, Shapes) else from_wkb(geometries)
                blobs = to_wkb(geometries) if isinstance(geometries, Shapes) else geometries
                self._note_bounds(ids, shapes.bounds())
                columns = [[wkb and self._header + wkb for wkb in blobs], *columns]
            self._insert(self._table, [ids.tolist(), *columns])

    def __enter__(self) -> GeoPackageRows:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if kind is None:
                with self._writing():
                    self._finish()
        finally:
            self._db.close()

    def _note_bounds(self, ids: np.ndarray, bounds: np.ndarray) -> None:
        known = np.isfinite(bounds[:, 0])
        self._extent[:2] = np.fmin.reduce([self._extent[:2], np.fmin.reduce(bounds[:, :2], initial=np.nan)])
        self._extent[2:] = np.fmax.reduce([self._extent[2:], np.fmax.reduce(bounds[:, 2:], initial=np.nan)])
        if known.any():
            self._indexed.append((ids[known], rtree.rounded_outwards(bounds[known])))

    def _insert(self, table: str, columns: list[list[Any]]) -> None:
        # Many rows to a statement, since each statement has to win the GIL back from the tile threads.
        width = len(columns)
        cells: list[Any] = [None] * (width * len(columns[0]))
        for position, column in enumerate(columns):
            cells[position::width] = column
        row = f"({','.join('?' * width)})"
        step = max(_MAX_VARIABLES // width, 1) * width
        for start in range(0, len(cells), step):
            chunk = cells[start : start + step]
            rows = ",".join([row] * (len(chunk) // width))
            self._db.execute(" ".join(["INSERT INTO", _quoted(table), "VALUES", rows]), chunk)

    def _write_index(self) -> None:
        nodes = f"{self._index}_node"
        (empty_root,) = self._db.execute(" ".join(["SELECT data FROM", _quoted(nodes)])).fetchone()
        self._db.execute(" ".join(["DELETE FROM", _quoted(nodes)]))
        ids, boxes = map(np.concatenate, zip(*self._indexed))
        for depth, level in enumerate(rtree.pack(ids, boxes, len(empty_root))):
            self._insert(nodes, [level.numbers.tolist(), level.blobs])
            for start in range(0, len(level.children), BATCH_ROWS):
                links = [
                    column[start : start + BATCH_ROWS].tolist() for column in (level.children, level.holders)
                ]
                self._insert(f"{self._index}_{'parent' if depth else 'rowid'}", links)

    def _finish(self) -> None:
        if self._indexed:
            self._write_index()
        for _, sql in self._triggers:
            self._db.execute(sql)
        extent = self._extent.tolist()
        self._db.execute("UPDATE gpkg_contents SET min_x = ?, min_y = ?, max_x = ?, max_y = ?", extent)
        self._db.execute("UPDATE gpkg_ogr_contents SET feature_count = ?", [self._count])
        self._db.execute("COMMIT")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise CrownwiseError(f"{self._name} could not be written ({error}). {WRITE_CURE}") from None


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
