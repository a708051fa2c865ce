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

from ..errors import CrownwiseError
from ..geometry.wkb import from_wkb
from .gdal_errors import WRITE_CURE

# The least that any SQLite allows in one statement.
_MAX_VARIABLES = 999


class GeoPackageRows:
    """Appends to the only layer of a GeoPackage that GDAL has just created, and indexes it."""

    def __init__(self, path: Path) -> None:
        self._name, self._count = path.name, 0
        self._extent = np.full(4, np.nan)
        with self._writing():
            self._db = sqlite3.connect(path, isolation_level=None)
            # A file that is not finished is thrown away, so it needs no journal.
            self._db.executescript("PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF; BEGIN")
            self._table, srs = self._db.execute("SELECT table_name, srs_id FROM gpkg_contents").fetchone()
            column = self._db.execute("SELECT column_name FROM gpkg_geometry_columns").fetchone()
            self._index = column and f"rtree_{self._table}_{column[0]}"
            self._header = b"GP\0\1" + struct.pack("<i", srs or 0)
            # The triggers call functions that only GDAL has; they are put back at the end.
            self._triggers = self._db.execute(
                "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ?", [self._table]
            ).fetchall()
            for name, _ in self._triggers:
                self._db.execute(f"DROP TRIGGER {_quoted(name)}")

    def insert(self, columns: list[list[Any]], geometries: Sequence[bytes | None]) -> None:
        """Adds rows. SQLite stores NaN as NULL."""
        ids = np.arange(self._count, self._count + len(geometries)) + 1
        self._count += len(ids)
        with self._writing():
            if self._index:
                self._add_to_index(ids, geometries)
                columns = [[wkb and self._header + wkb for wkb in geometries], *columns]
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

    def _add_to_index(self, ids: np.ndarray, geometries: Sequence[bytes | None]) -> None:
        bounds = from_wkb(geometries).bounds()
        known = np.isfinite(bounds[:, 0])
        self._extent[:2] = np.fmin.reduce([self._extent[:2], np.fmin.reduce(bounds[:, :2], initial=np.nan)])
        self._extent[2:] = np.fmax.reduce([self._extent[2:], np.fmax.reduce(bounds[:, 2:], initial=np.nan)])
        self._insert(self._index, [ids[known].tolist(), *bounds[known].T[[0, 2, 1, 3]].tolist()])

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

    def _finish(self) -> None:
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
