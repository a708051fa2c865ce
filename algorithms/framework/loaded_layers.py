"""Has the project's layers let go of files while those are replaced, and then show what is new.

A layer that held on would go on showing, and editing, a file that has no name any more. On Windows, it would
keep the file from being replaced at all.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qgis.core import QgsDataProvider, QgsMapLayerStyle, QgsMemoryProviderUtils, QgsProject, QgsVectorLayer
from qgis.gui import QgsDualView
from qgis.PyQt import sip
from qgis.PyQt.QtWidgets import QApplication

from ...core.runtime.errors import CrownwiseError
from ...core.runtime.job import Job
from .layer_files import file_of, table_of
from .main_thread import in_main_thread, post

# A file, and the table in it where only that changes.
Change = tuple[Path, str]


def layers_showing(project: QgsProject | None, changes: Iterable[Change]) -> list[Any]:
    """The layers that must let go. Raises an error where that would cost the user's unsaved edits."""
    layers = project.mapLayers().values() if project else ()
    loaded = [(layer, path) for layer in layers if (path := file_of(layer))]
    found = {}
    for target, table in changes if loaded else ():
        for layer, path in loaded:
            if not (target.is_file() and target.samefile(path)):
                continue
            is_replaced = _shows(layer, target, table)
            if is_replaced and layer.isModified():
                raise CrownwiseError(
                    f"{layer.name()} has unsaved edits, which would be lost with {target.name}. Save or discard "
                    "them, or choose another name for the output."
                )
            # The layers of one database share a connection, which remembers each table as it was.
            if is_replaced or not layer.isEditable():
                found[layer.id()] = layer
    return list(found.values())


@contextmanager
def released(project: QgsProject | None, changes: list[Change], job: Job) -> Iterator[None]:
    if not layers_showing(project, changes):
        yield
        return
    waiting: list[_Waiting] = []
    replaced: list[Change] = []

    def release() -> None:
        for layer in layers_showing(project, changes):
            waiting.append(_Waiting(layer))

    def reattach() -> None:
        while waiting:
            try:
                waiting.pop().reattach(project, replaced)
            # Whether the run succeeded is settled by now.
            except Exception as error:
                job.warn(
                    f"A layer could not be loaded again ({error}). Remove it from the project, and add its file."
                )

    def reopen() -> None:
        release()
        reattach()

    is_released = True
    try:
        is_released = in_main_thread(release)
        yield
        replaced += changes
    finally:
        if not (is_released and in_main_thread(reattach)):
            post(reattach if is_released else reopen)


class _Waiting:
    """A layer that has let go of its source."""

    def __init__(self, layer: Any) -> None:
        self._id, self._source, self._provider = layer.id(), layer.source(), layer.providerType()
        self._style = QgsMapLayerStyle()
        self._style.readFromLayer(layer)
        self._crs = layer.crs()
        self._is_crs_assigned = layer.isValid() and layer.crs() != layer.dataProvider().crs()
        if layer.isEditable():
            layer.rollBack()
        if isinstance(layer, QgsVectorLayer) and layer.isValid():
            # Empties QGIS's caches of open files.
            layer.dataProvider().reloadData()
            # Its forms and tables stay open meanwhile, and need the same fields.
            empty = QgsMemoryProviderUtils.createMemoryLayer(
                "", layer.dataProvider().fields(), layer.wkbType()
            )
            _set_source(layer, empty.source(), "memory")
        else:
            _set_source(layer, "", self._provider)

    def reattach(self, project: Any, replaced: list[Change]) -> None:
        if (layer := project.mapLayer(self._id)) is not None:
            _set_source(layer, self._source, self._provider)
            # What the user said of the old data does not hold for the new.
            is_new = any(_shows(layer, *change) for change in replaced)
            if not layer.crs().isValid() or (self._is_crs_assigned and not is_new):
                layer.setCrs(self._crs)
            self._style.writeToLayer(layer)
            layer.triggerRepaint()
            _reload_tables(layer)


def _shows(layer: Any, target: Path, table: str) -> bool:
    path = file_of(layer)
    is_in_file = path is not None and target.is_file() and target.samefile(path)
    return is_in_file and (not table or table_of(layer).casefold() == table.casefold())


def _reload_tables(layer: Any) -> None:
    """An attribute table that has once been empty does not load again by itself."""
    for widget in QApplication.allWidgets():
        if widget.inherits("QgsDualView"):
            model = sip.cast(widget, QgsDualView).masterModel()
            if model is not None and model.layer() is layer:
                model.layerCache().setFullCache(False)
                model.loadLayer()


def _set_source(layer: Any, source: str, provider: str) -> None:
    layer.setDataSource(source, layer.name(), provider, QgsDataProvider.ProviderOptions())
