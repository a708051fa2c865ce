"""Works the QGIS desktop from within, through its real dialogs."""

from __future__ import annotations

import os
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import processing
from qgis.core import QgsApplication, QgsProcessingOutputLayerDefinition, QgsProject
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtWidgets import QDockWidget, QToolBar, QTreeView
from qgis.utils import iface

WORK = Path(os.environ["CROWNWISE_WORK"])
PROJECT = QgsProject.instance()
# The log of each dialog that was run.
DIALOG_LOGS: list[str] = []


def settle(seconds: float = 0.5) -> None:
    """Lets QGIS work until it has been idle for a while."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        QgsApplication.processEvents()
        time.sleep(0.02)
        if QgsApplication.taskManager().countActiveTasks() or iface.mapCanvas().isDrawing():
            deadline = time.monotonic() + seconds


def open_dialog(algorithm: Any, **parameters: Any) -> Any:
    """`algorithm` is the id of one of ours, or a model."""
    algorithm = f"crownwise:{algorithm}" if isinstance(algorithm, str) else algorithm
    dialog = processing.createAlgorithmDialog(algorithm, parameters)
    dialog.resize(900, 760)
    dialog.show()
    settle(0.2)
    return dialog


def save_dialog(path: Path, algorithm: str, **parameters: Any) -> None:
    dialog = open_dialog(algorithm, **parameters)
    dialog.grab().save(str(path))
    dialog.close()


def run_dialog(algorithm: Any, **parameters: Any) -> dict[str, Any]:
    """Fills in a dialog and presses Run, so that results load as they do for a user."""
    dialog = open_dialog(algorithm, **parameters)
    dialog.runAlgorithm()
    settle(1)
    dialog.saveLogToFile(file("dialog.txt"))
    DIALOG_LOGS.append((WORK / "dialog.txt").read_text(errors="replace"))
    if not dialog.wasExecuted() or not (results := dialog.results()):
        raise RuntimeError(DIALOG_LOGS[-1])
    dialog.close()
    return results


def file(name: str) -> str:
    return str(WORK / name)


def loaded(name: str) -> QgsProcessingOutputLayerDefinition:
    return QgsProcessingOutputLayerDefinition(file(name), PROJECT)


def showing(source: str) -> Any:
    """The layer that shows a file of the work folder, or else has this id."""
    layers = PROJECT.mapLayers().values()
    return next(
        each for each in layers if source == each.id() or file(source) == each.source().partition("|")[0]
    )


def arrange_window() -> None:
    window = iface.mainWindow()
    window.resize(1400, 860)
    iface.messageBar().clearWidgets()
    for bar in window.findChildren(QToolBar):
        bar.setVisible(bar.objectName() in ("mFileToolBar", "mMapNavToolBar", "mAttributesToolBar", ""))
    for dock in window.findChildren(QDockWidget):
        dock.setVisible(dock.objectName() in ("Layers", "ProcessingToolbox"))
    tree = window.findChild(QDockWidget, "ProcessingToolbox").findChild(QTreeView)
    tree.setFilterString("crownwise")
    tree.expandAll()


def run_and_leave(main: Callable[[], str]) -> None:
    """Once QGIS has started. It logs what `main` returns or raises."""

    def run() -> None:
        try:
            text, status = main(), 0
        except Exception:
            text, status = traceback.format_exc(), 1
        (WORK / "log").write_text(text + "\n")
        # Closing the window would ask whether to save the project.
        os._exit(status)

    QTimer.singleShot(0, run)
