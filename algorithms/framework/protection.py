"""Keeps outputs from changing the layers that a run reads, wherever those are stored."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsDataSourceUri

from ...core.io.outputs import Outputs
from ...core.runtime.errors import CrownwiseError
from .layer_files import existing_file, file_of, table_of


class InputLayers:
    """`Outputs` guards those in files. This adds the ones in memory and on servers."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs
        self._ids: set[str] = set()
        self._server_tables: set[tuple[str, ...]] = set()

    def add(self, layer: Any) -> None:
        self._ids.add(layer.id())
        if path := file_of(layer):
            self._outputs.protect([path], table_of(layer))
        elif table := _server_table(layer.source()):
            self._server_tables.add(table)

    def refuse(self, layer: Any) -> None:
        """Raises an error if this layer, which is to be changed, shows an input."""
        if layer.id() in self._ids:
            raise _also_an_input(layer.name())
        if path := file_of(layer):
            self._outputs.refuse_input(path, table_of(layer))
        self.refuse_table(layer.source())

    def refuse_table(self, uri: str) -> None:
        """The same for a table of a database, as a destination names it."""
        if path := existing_file(QgsDataSourceUri(uri).database()):
            self._outputs.refuse_input(path, QgsDataSourceUri(uri).table())
        if (table := _server_table(uri)) in self._server_tables:
            raise _also_an_input(table[-1])


def _server_table(source: str) -> tuple[str, ...]:
    uri = QgsDataSourceUri(source)
    return (
        (uri.service(), uri.host(), uri.database(), uri.schema() or "public", uri.table())
        if uri.table()
        else ()
    )


def _also_an_input(name: str) -> CrownwiseError:
    return CrownwiseError(f"The output {name} is also an input. Choose another place for the output.")
