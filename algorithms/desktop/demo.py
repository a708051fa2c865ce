"""A first result in one click: inventories a simulated stand, and opens its map and its report."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsApplication,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingUtils,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QUrl
from qgis.PyQt.QtGui import QDesktopServices
from qgis.PyQt.QtWidgets import QProgressBar, QPushButton

from ...core.data.fields import BIOMASS_FIELDS, GRID_CELL, STEMS_FIELD, TREE_FIELDS
from ...core.stands.fields import FURTHER_FIELDS, STAND_FIELDS
from ..framework.qt import tr
from ..framework.styles import apply_style

_FIELDS = (*TREE_FIELDS, *BIOMASS_FIELDS, STEMS_FIELD, GRID_CELL, *STAND_FIELDS, *FURTHER_FIELDS)


def _steps(folder: Path) -> list[tuple[str, dict[str, Any]]]:
    """They take a height model, and so need none of the packages for point clouds."""
    chm, photo, plots, found, model, crowns, stands, report = (
        str(folder / name)
        for name in (
            *("heights.tif", "photo.tif", "plots.gpkg", "found.gpkg"),
            *("model.json", "crowns.gpkg", "stands.gpkg", "report.html"),
        )
    )
    measured = {"PLOTS": plots, "BIOMASS_FIELD": "agb_t_ha", "DENSITY_FIELD": "trees_ha"}
    results = {"OUTPUT": crowns, "SUMMARY": stands, "REPORT": report}
    return [
        ("simulatestand", {"CHM": chm, "PHOTO": photo, "PLOTS": plots}),
        ("detecttrees", {"INPUT": chm, "OUTPUT": found}),
        ("trainbiomass", {"INPUT": found, "CHM": chm, **measured, "OUTPUT": model}),
        ("forestinventory", {"INPUT": chm, "BIOMASS_MODEL": model, "GRID_SIZE": 100, **results}),
    ]


class _Log(QgsProcessingFeedback):
    error = ""

    def reportError(self, error: str, fatalError: bool = False) -> None:  # noqa: N803
        self.error = self.error or error


class Demo:
    """Runs its steps one after another in the background."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self.is_running = False

    def start(self) -> None:
        if self.is_running:
            return
        self.is_running = True
        self._folder = Path(QgsProcessingUtils.generateTempFilename("demo"))
        self._steps, self._done = _steps(self._folder), 0
        self._context, self._log = QgsProcessingContext(), _Log()
        bar = self._iface.messageBar()
        text = tr("Inventorying a simulated stand. A first run also compiles, which takes a minute.")
        self._message, progress, cancel = (
            bar.createMessage("Crownwise", text),
            QProgressBar(),
            QPushButton(tr("Cancel")),
        )
        for widget in (progress, cancel):
            self._message.layout().addWidget(widget)
        self._message.destroyed.connect(self._forget_message)
        self._progress = progress
        cancel.clicked.connect(self.cancel)
        bar.pushWidget(self._message)
        self._run_next()

    def cancel(self) -> None:
        if self.is_running:
            self._log.cancel()

    def _forget_message(self) -> None:
        self._message = None

    def _run_next(self) -> None:
        name, parameters = self._steps[self._done]
        algorithm = QgsApplication.processingRegistry().algorithmById(f"crownwise:{name}")
        self._task = QgsProcessingAlgRunnerTask(algorithm, parameters, self._context, self._log)
        self._task.progressChanged.connect(self._show_progress)
        self._task.executed.connect(self._step_ended)
        QgsApplication.taskManager().addTask(self._task)

    def _show_progress(self, percent: float) -> None:
        if self._message is not None:
            self._progress.setValue(round((100 * self._done + percent) / len(self._steps)))

    def _step_ended(self, success: bool, _results: dict[str, Any]) -> None:
        self._done += 1
        success = success and not self._log.isCanceled()
        if success and self._done < len(self._steps):
            self._run_next()
            return
        self.is_running, bar = False, self._iface.messageBar()
        if self._message is not None:
            self._message.destroyed.disconnect(self._forget_message)
            bar.popWidget(self._message)
        if success:
            self._show_map()
            QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._folder / "report.html")))
            bar.pushSuccess(
                "Crownwise", tr("For your own forest, open Plugins > Crownwise > Forest Inventory.")
            )
        elif not self._log.isCanceled():
            bar.pushCritical("Crownwise", self._log.error)

    def _show_map(self) -> None:
        project, folder = QgsProject.instance(), self._folder
        photo = QgsRasterLayer(str(folder / "photo.tif"), tr("Photo"))
        crowns = QgsVectorLayer(str(folder / "crowns.gpkg"), tr("Crowns with biomass"))
        stands = QgsVectorLayer(str(folder / "stands.gpkg"), tr("Stands"))
        if not project.count():
            project.setCrs(photo.crs())
        group = project.layerTreeRoot().insertGroup(0, tr("Simulated stand"))
        for layer, style in [(stands, "stands"), (crowns, "biomass"), (photo, "")]:
            apply_style(layer, style, _FIELDS)
            node = group.addLayer(project.addMapLayer(layer, False))
            # The stands would veil the crowns.
            node.setItemVisibilityChecked(layer is not stands)
            node.setExpanded(layer is crowns)
        canvas = self._iface.mapCanvas()
        canvas.setExtent(canvas.mapSettings().layerExtentToOutputExtent(photo, photo.extent()))
        canvas.refresh()
