"""The rows of a field table in memory, which can be named, dropped and repeated."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np

from ...data.fields import Field
from ...runtime.errors import listing
from ..features import BATCH_ROWS, Features, Layer
from .columns import Columns


class Rows(Layer):
    """A copy of a layer. `source_row` is the place of each row in the original."""

    def __init__(self, columns: Columns) -> None:
        layer = columns.layer
        self.name, self.paths, self.record = layer.name, layer.paths, layer.record
        self.geometry, self.crs, self.bounds = layer.geometry, layer.crs, layer.bounds
        self.ogr_type, self.fields = layer.ogr_type, list(layer.fields)
        self.cells = layer.read()
        self.count, self.source_row = len(self.cells), np.arange(len(self.cells))
        self._labels = [column.name for role in ("plot", "tag") if (column := columns.first(role))]

    def batches(self, names: Iterable[str] | None = None, rows: int = BATCH_ROWS) -> Iterator[Features]:
        wanted, geometries = list(self.cells.columns if names is None else names), self.cells.wkb
        for start in range(0, self.count, rows):
            columns = {name: self.cells.columns[name][start : start + rows] for name in wanted}
            yield Features(columns, geometries[start : start + rows], self.crs, self.name)

    def take(self, which: np.ndarray) -> Rows:
        """The rows at these indices."""
        taken, geometries = copy.copy(self), self.cells.wkb
        columns = {name: [values[i] for i in which] for name, values in self.cells.columns.items()}
        taken.cells = Features(columns, [geometries[i] for i in which], self.crs, self.name)
        taken.count, taken.source_row = len(which), self.source_row[which]
        return taken

    def put(self, field: Field, values: Any) -> None:
        """Adds a column, or replaces the one of that name where it stands."""
        old = next((own.name for own in self.fields if own.name.lower() == field.name.lower()), None)
        field = field._replace(name=old or field.name)
        self.fields = [field if own.name == old else own for own in self.fields] + [field] * (old is None)
        columns = {**self.cells.columns, field.name: np.asarray(values).tolist()}
        self.cells = Features(columns, self.cells.geometries, self.crs, self.name)

    def drop(self, names: Collection[str]) -> None:
        self.fields = [field for field in self.fields if field.name not in names]
        columns = {field.name: self.cells.columns[field.name] for field in self.fields}
        self.cells = Features(columns, self.cells.geometries, self.crs, self.name)

    def forget_positions(self) -> None:
        self.geometry, self.ogr_type = "none", None
        self.cells = Features(self.cells.columns, [None] * self.count, self.crs, self.name)

    def named(self, which: np.ndarray) -> str:
        """Some rows as a forester finds them: "row 4 (plot 1, tag 17)". Rows count from under the header."""
        labels = {name: self.cells.texts(name) for name in self._labels if name in self.cells.columns}

        def described(i: int) -> str:
            known = ", ".join(f"{name} {texts[i]}" for name, texts in labels.items() if texts[i])
            return f"row {self.source_row[i] + 1}" + (f" ({known})" if known else "")

        return listing(dict.fromkeys(map(described, np.flatnonzero(which))), 6)
