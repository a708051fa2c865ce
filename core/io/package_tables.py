"""Replaces tables of a GeoPackage in one transaction, and keeps all else that it holds.

It works through SQLite, since GDAL commits on its own, and drops the old table before it has written the new.
"""

from __future__ import annotations

import sqlite3
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from osgeo import gdal

from ..runtime.errors import CrownwiseError, writing
from .geopackage import quoted
from .read_back import verify_layer

if TYPE_CHECKING:
    from .outputs import NewTable

_CURE = "Check that it is a GeoPackage, that the disk has room, and that no other program is writing to it."
_LOCK_SECONDS = 10
# Those that describe a layer, row by row, and that a package lacks until it needs them.
_REGISTERS = ("gpkg_contents", "gpkg_geometry_columns", "gpkg_extensions", "gpkg_ogr_contents")
_METADATA = ("gpkg_metadata", "gpkg_metadata_reference")
_FIRST_OWN_SRS = 100_000


def write_package(table: NewTable, path: Path, version: str = "AUTO") -> None:
    """A new GeoPackage of this table alone, in a `version` of the format."""
    options = [f"GEOMETRY_NAME={table.geometry_column}"] if table.geometry_column else []
    with writing(table.package.name):
        source = gdal.OpenEx(str(table.source), gdal.OF_VECTOR)
        count = source.GetLayer(0).GetFeatureCount()
        gdal.VectorTranslate(
            str(path),
            source,
            format="GPKG",
            layerName=table.name,
            datasetCreationOptions=[f"VERSION={version}"],
            layerCreationOptions=options,
        )
        del source
    verify_layer(path, "GPKG", count)


@contextmanager
def replacing_tables(package: Path, tables: Sequence[NewTable]) -> Iterator[Callable[[], None]]:
    """Fills the tables, and yields what commits them. Without that call the file stays as it was."""
    try:
        with closing(sqlite3.connect(package, timeout=_LOCK_SECONDS, isolation_level=None)) as db:
            # The triggers of the index differ from version 1.4 on.
            is_recent = db.execute("PRAGMA user_version").fetchone()[0] >= 10400
            for number, table in enumerate(tables):
                source = table.source.with_name(f"named_{table.source.name}")
                source.unlink(missing_ok=True)
                write_package(table, source, "AUTO" if is_recent else "1.2")
                db.execute(f"ATTACH ? AS new{number}", [str(source)])
            # With a small cache, a full disk shows while the tables are filled, and not at the commit.
            db.executescript("PRAGMA main.cache_size=16; BEGIN EXCLUSIVE")
            for number, table in enumerate(tables):
                _Transfer(db, f"new{number}", table.name).run()
            yield db.commit
    except sqlite3.Error as error:
        raise CrownwiseError(f"{package.name} could not be written ({error}). {_CURE}") from None


class _Transfer:
    """Of the only layer of the attached GeoPackage `source`."""

    def __init__(self, db: sqlite3.Connection, source: str, table: str) -> None:
        self._db, self._source, self._table = db, source, table

    def run(self) -> None:
        for register in _REGISTERS[1:]:
            self._create_if_absent(register)
        self._drop_old()
        self._copy_rows()
        self._copy_metadata()

    def _sql(self, statement: str, *names: str, **values: Any) -> list[Any]:
        """Each {} is one of `names`, {new} is the source, and :table is the layer's name."""
        text = statement.format(*map(quoted, names), new=self._source)
        return self._db.execute(text, {"table": self._table, **values}).fetchall()

    def _columns(self, table: str, schema: str = "main") -> list[str]:
        return [row[1] for row in self._sql("PRAGMA {}.table_info({})", schema, table)]

    def _create_if_absent(self, table: str) -> None:
        if not self._columns(table):
            for (sql,) in self._sql("SELECT sql FROM {new}.sqlite_master WHERE name = :name", name=table):
                self._db.execute(sql)

    def _drop_old(self) -> None:
        is_old = "WHERE table_name = :table COLLATE NOCASE"
        for (kind,) in self._sql(" ".join(["SELECT data_type FROM main.gpkg_contents", is_old])):
            if kind not in ("features", "attributes", "aspatial"):
                raise CrownwiseError(f"{self._table} in that GeoPackage is a raster. Choose another name.")
        for (column,) in self._sql(" ".join(["SELECT column_name FROM main.gpkg_geometry_columns", is_old])):
            self._sql("DROP TABLE IF EXISTS main.{}", f"rtree_{self._table}_{column}")
        self._sql("DROP TABLE IF EXISTS main.{}", self._table)
        if self._columns("gpkg_metadata_reference"):
            self._sql(
                "DELETE FROM main.gpkg_metadata WHERE id IN (SELECT md_file_id FROM main.gpkg_metadata_reference "
                "GROUP BY md_file_id HAVING MIN(table_name IS :table COLLATE NOCASE))"
            )
        for (name,) in self._sql(
            "SELECT name FROM main.sqlite_master WHERE type = 'table' AND name GLOB 'gpkg_*'"
        ):
            if "table_name" in self._columns(name):
                self._sql("DELETE FROM main.{} WHERE table_name = :table COLLATE NOCASE", name)

    def _copy_rows(self) -> None:
        geometry = self._sql("SELECT column_name, srs_id FROM {new}.gpkg_geometry_columns")
        tables = [self._table, *(f"rtree_{self._table}_{column}" for column, _ in geometry)]
        for table in tables:
            self._create_if_absent(table)
            self._sql("INSERT INTO main.{0} SELECT * FROM {new}.{0}", table)
        for register in _REGISTERS:
            self._copy_where(register, "table_name = :table")
        for column, srs in geometry:
            if (own := self._own_srs(srs)) != srs:
                # Each geometry names its CRS in the second four bytes of its header.
                self._db.create_function("relabel", 2, _relabelled)
                self._sql("UPDATE main.{0} SET {1} = relabel({1}, :srs)", self._table, column, srs=own)
                for register in _REGISTERS[:2]:
                    self._sql("UPDATE main.{} SET srs_id = :srs WHERE table_name = :table", register, srs=own)
        # They come last, since they call functions that only GDAL has.
        for (sql,) in self._sql(
            "SELECT sql FROM {new}.sqlite_master WHERE type = 'trigger' AND tbl_name = :table"
        ):
            self._db.execute(sql)

    def _own_srs(self, srs: int) -> int:
        """The package's number for the source's CRS, which it gains if it has none."""
        known = self._sql(
            "SELECT a.srs_id FROM main.gpkg_spatial_ref_sys a, {new}.gpkg_spatial_ref_sys b WHERE b.srs_id = :srs "
            "AND CASE WHEN upper(b.organization) = 'NONE' THEN a.definition = b.definition AND a.srs_name = b.srs_name "
            "ELSE upper(a.organization) = upper(b.organization) "
            "AND a.organization_coordsys_id = b.organization_coordsys_id END",
            srs=srs,
        )
        if known:
            return int(known[0][0])
        taken = {number for (number,) in self._sql("SELECT srs_id FROM main.gpkg_spatial_ref_sys")}
        own = max(*taken, _FIRST_OWN_SRS) + 1 if srs in taken else srs
        self._copy_where("gpkg_spatial_ref_sys", f"srs_id = {srs:d}", srs_id=own)
        return own

    def _copy_metadata(self) -> None:
        if not self._columns("gpkg_metadata", self._source):
            return
        for table in _METADATA:
            if not self._columns(table):
                self._create_if_absent(table)
                self._copy_where("gpkg_extensions", f"table_name = '{table}'")
        for (old,) in self._sql(
            "SELECT md_file_id FROM {new}.gpkg_metadata_reference WHERE table_name = :table"
        ):
            self._copy_where("gpkg_metadata", f"id = {old:d}", id=None)
            ((own,),) = self._sql("SELECT last_insert_rowid()")
            self._copy_where("gpkg_metadata_reference", f"md_file_id = {old:d}", md_file_id=own)

    def _copy_where(self, table: str, condition: str, **changes: Any) -> None:
        """Copies rows of one of the format's own tables, in the columns that both packages have."""
        own = self._columns(table)
        if names := [name for name in self._columns(table, self._source) if name in own]:
            # An extension adds this column, and allows no NULL in it.
            if "definition_12_063" in own and "definition_12_063" not in names:
                names.append("definition_12_063")
                changes["definition_12_063"] = "undefined"
            targets = ", ".join(map(quoted, names))
            cells = ", ".join(f":{name}" if name in changes else quoted(name) for name in names)
            parts = [
                "INSERT INTO main.{0}",
                f"({targets})",
                "SELECT",
                cells,
                "FROM {new}.{0} WHERE",
                condition,
            ]
            self._sql(" ".join(parts), table, **changes)


def _relabelled(geometry: bytes | None, srs: int) -> bytes | None:
    return geometry and geometry[:4] + struct.pack("<i" if geometry[3] & 1 else ">i", srs) + geometry[8:]
