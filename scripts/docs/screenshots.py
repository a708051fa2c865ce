"""Runs inside the QGIS desktop: follows the tutorials through the real dialogs, and takes their pictures."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any
from unittest.mock import patch

import processing
from driving import (
    PROJECT,
    arrange_window,
    file,
    loaded,
    run_and_leave,
    run_dialog,
    save_dialog,
    settle,
)
from processing.gui.ProviderActions import ProviderContextMenuActions
from processing.modeler.ModelerDialog import ModelerDialog
from qgis.core import QgsApplication, QgsRectangle
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtWidgets import QApplication, QMessageBox
from qgis.utils import iface, reloadPlugin

import crownwise
from crownwise.algorithms.desktop.installer import install_missing
from crownwise.core.runtime.own_packages import OwnPackages

PICTURES = Path(crownwise.__file__).parent / "docs" / "images"


def run_pictured(algorithm: str, picture: str, **parameters: Any) -> None:
    short = {name: Path(v).name if isinstance(v, str) else v for name, v in parameters.items()}
    save_dialog(PICTURES / f"{picture}.png", algorithm, **short)
    run_dialog(algorithm, **parameters)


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


def lidar_tutorial() -> None:
    chm, crowns, plots = loaded("chm.tif"), loaded("crowns.gpkg"), layer("Field plots")
    run_dialog("canopyheightmodel", POINTS=file("survey.laz"), OUTPUT=chm)
    run_dialog("detecttrees", INPUT=file("chm.tif"), OUTPUT=crowns)
    show_map("crowns_on_heights", ["Crowns", "Canopy height model"], 0.4)
    fields = {"BIOMASS_FIELD": "agb_t_ha", "DENSITY_FIELD": "trees_ha"}
    run_pictured(
        "trainbiomass", "train_biomass", INPUT=layer("Crowns"), PLOTS=plots, CHM=layer("Canopy height model"),
        OUTPUT=file("biomass.json"), **fields,
    )  # fmt: skip
    run_pictured(
        "forestinventory", "forest_inventory", POINTS=file("survey.laz"), GRID_SIZE=50,
        BIOMASS_MODEL=file("biomass.json"), REPORT=file("inventory.html"),
    )  # fmt: skip
    show_map("inventory", ["Crowns with biomass", "Photo"], 0.4)
    show_map("stands", ["Stands", "Photo"], 1.05)


def photo_tutorial() -> None:
    photo, plots, trees = layer("Photo"), layer("Field plots"), layer("True trees")
    trees.setSubsetString("visible = 1")
    # Training takes many minutes, and the shipped network does for the picture of the result.
    training = {
        "INPUT": photo,
        "PLOTS": plots,
        "TREES": trees,
        "METHOD": "learned",
        "OUTPUT": "detector.json",
    }
    save_dialog(PICTURES / "train_detector.png", "traindetector", **training)
    run_dialog("detecttrees", INPUT=photo, OUTPUT=loaded("photo_crowns.gpkg"))
    results = run_dialog("assessaccuracy", INPUT=file("photo_crowns.gpkg"), REFERENCE=trees)
    show_map("assessment", [PROJECT.mapLayer(results["OUTPUT"]).name(), "Photo"], 0.4)


def drone_tutorial() -> None:
    processing.run("crownwise:simulatestand", {"SURFACE_ONLY": True, "OUTPUT": file("drone.laz")})
    run_pictured(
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


def save_installer() -> None:
    """Its question, as in a QGIS that has just been installed."""

    def decline() -> None:
        question = QApplication.activeModalWidget()
        question.grab().save(str(PICTURES / "installer.png"))
        question.button(QMessageBox.StandardButton.No).click()

    QTimer.singleShot(500, decline)
    with patch("crownwise.algorithms.desktop.installer.missing", lambda: ["numba", "laspy", "lazrs"]):
        install_missing(OwnPackages(Path("QGIS3/profiles/default/crownwise/packages")), iface.mainWindow())


def main() -> str:
    PICTURES.mkdir(exist_ok=True)
    save_installer()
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
    return f"The pictures are in {PICTURES.resolve()}"


run_and_leave(main)
