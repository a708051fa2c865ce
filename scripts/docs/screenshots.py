"""Runs inside the QGIS desktop: follows the tutorials through the real dialogs, and takes their pictures."""

from __future__ import annotations

import os
import time
import traceback
from pathlib import Path
from typing import Any

import processing
from processing.gui.ProviderActions import ProviderContextMenuActions
from processing.modeler.ModelerDialog import ModelerDialog
from qgis.core import QgsApplication, QgsProcessingOutputLayerDefinition, QgsProject, QgsRectangle
from qgis.PyQt.QtWidgets import QDockWidget, QToolBar, QTreeView
from qgis.utils import iface, reloadPlugin

import crownwise

PICTURES = Path(crownwise.__file__).parent / "docs" / "images"
WORK = Path(os.environ["CROWNWISE_WORK"])
PROJECT = QgsProject.instance()


def settle(seconds: float = 0.5) -> None:
    """Lets QGIS work until it has been idle for a while."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        QgsApplication.processEvents()
        time.sleep(0.02)
        if QgsApplication.taskManager().countActiveTasks() or iface.mapCanvas().isDrawing():
            deadline = time.monotonic() + seconds


def open_dialog(algorithm: str, **parameters: Any) -> Any:
    dialog = processing.createAlgorithmDialog(f"crownwise:{algorithm}", parameters)
    dialog.resize(900, 760)
    dialog.show()
    settle(0.2)
    return dialog


def save_dialog(path: Path, algorithm: str, **parameters: Any) -> None:
    dialog = open_dialog(algorithm, **parameters)
    dialog.grab().save(str(path))
    dialog.close()


def run_dialog(algorithm: str, picture: str = "", **parameters: Any) -> dict[str, Any]:
    """Fills in a dialog and presses Run, so that results load as they do for a user."""
    if picture:
        short = {name: Path(v).name if isinstance(v, str) else v for name, v in parameters.items()}
        save_dialog(PICTURES / f"{picture}.png", algorithm, **short)
    dialog = open_dialog(algorithm, **parameters)
    dialog.runAlgorithm()
    settle(1)
    if not dialog.wasExecuted() or not (results := dialog.results()):
        dialog.saveLogToFile(str(WORK / "dialog.txt"))
        raise RuntimeError((WORK / "dialog.txt").read_text())
    dialog.close()
    return results


def file(name: str) -> str:
    return str(WORK / name)


def loaded(name: str) -> QgsProcessingOutputLayerDefinition:
    return QgsProcessingOutputLayerDefinition(file(name), PROJECT)


def layer(name: str) -> Any:
    return PROJECT.mapLayersByName(name)[0]


def show_map(picture: str, names: list[str], zoom: float = 1.0) -> None:
    """Shows these layers alone, the first on top."""
    root = PROJECT.layerTreeRoot()
    layers = [layer(name) for name in names]
    for node in root.findLayers():
        node.setItemVisibilityChecked(node.layer() in layers)
        node.setExpanded(node.layer() is layers[0])
    root.setCustomLayerOrder(layers)
    root.setHasCustomLayerOrder(True)
    extent = QgsRectangle(layers[-1].extent())
    extent.scale(zoom)
    iface.mapCanvas().setExtent(extent)
    iface.mapCanvas().refresh()
    arrange_window()
    settle(1)
    iface.mainWindow().grab().save(str(PICTURES / f"{picture}.jpg"), quality=85)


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


def lidar_tutorial() -> None:
    chm, crowns, plots = loaded("chm.tif"), loaded("crowns.gpkg"), layer("Field plots")
    run_dialog("canopyheightmodel", POINTS=file("survey.laz"), OUTPUT=chm)
    run_dialog("detecttrees", INPUT=file("chm.tif"), OUTPUT=crowns)
    show_map("crowns_on_heights", ["Crowns", "Canopy height model"], 0.4)
    fields = {"BIOMASS_FIELD": "agb_t_ha", "DENSITY_FIELD": "trees_ha"}
    run_dialog(
        "trainbiomass", "train_biomass", INPUT=layer("Crowns"), PLOTS=plots, CHM=layer("Canopy height model"),
        OUTPUT=file("biomass.json"), **fields,
    )  # fmt: skip
    run_dialog(
        "forestinventory", "forest_inventory", POINTS=file("survey.laz"), GRID_SIZE=50,
        BIOMASS_MODEL=file("biomass.json"), REPORT=file("inventory.html"),
    )  # fmt: skip
    show_map("inventory", ["Crowns with biomass", "Photo"], 0.4)
    show_map("stands", ["Stands", "Photo"], 1.05)


def photo_tutorial() -> None:
    photo, plots, trees = layer("Photo"), layer("Field plots"), layer("True trees")
    trees.setSubsetString("visible = 1")
    model = file("detector.json")
    run_dialog(
        "traindetector",
        "train_detector",
        INPUT=photo,
        PLOTS=plots,
        TREES=trees,
        METHOD="learned",
        SETTINGS="steps=300",  # A short training does for a picture.
        OUTPUT=model,
    )
    run_dialog("detecttrees", INPUT=photo, MODEL=model, OUTPUT=loaded("photo_crowns.gpkg"))
    results = run_dialog("assessaccuracy", INPUT=file("photo_crowns.gpkg"), REFERENCE=trees)
    show_map("assessment", [PROJECT.mapLayer(results["OUTPUT"]).name(), "Photo"], 0.4)


def drone_tutorial() -> None:
    processing.run("crownwise:simulatestand", {"SURFACE_ONLY": True, "OUTPUT": file("drone.laz")})
    run_dialog(
        "alignpoints",
        "align_points",
        POINTS=file("drone.laz"),
        REFERENCE=file("survey.laz"),
        OUTPUT=file("aligned"),
    )


def save_models(folder: Path) -> None:
    """Opens each ready-made model as its right-click menu does."""
    (action,) = (a for a in ProviderContextMenuActions.actions if type(a).__module__.startswith("crownwise"))
    for algorithm in QgsApplication.processingRegistry().providerById("crownwise").algorithms():
        action.setData(algorithm, None)
        if action.isEnabled():
            action.execute()
            settle()
            modeler = ModelerDialog.dlgs[-1]
            modeler.grab().save(str(folder / f"{algorithm.name()} in the modeler.png"))
            modeler.hide()


def main() -> None:
    PICTURES.mkdir(exist_ok=True)
    reloadPlugin("crownwise")
    arrange_window()
    run_dialog(
        "simulatestand", OUTPUT=file("survey.laz"), PHOTO=loaded("photo.tif"), TREES=loaded("trees.gpkg")
    )
    PROJECT.removeMapLayer(layer("Canopy height model").id())
    if folder := os.environ["CROWNWISE_DIALOGS"]:
        for algorithm in QgsApplication.processingRegistry().providerById("crownwise").algorithms():
            save_dialog(Path(folder) / f"{algorithm.name()}.png", algorithm.name())
    lidar_tutorial()
    photo_tutorial()
    drone_tutorial()
    if folder:
        save_models(Path(folder))


try:
    main()
except Exception:
    (WORK / "log").write_text(traceback.format_exc())
    os._exit(1)
(WORK / "log").write_text(f"The pictures are in {PICTURES.resolve()}\n")
# Closing the window would ask whether to save the project.
os._exit(0)
