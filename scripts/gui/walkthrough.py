"""Runs inside the QGIS desktop: a new user's first hour, which must leave no error or deprecation in any log."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyplugin_installer
from driving import (
    DIALOG_LOGS,
    PROJECT,
    WORK,
    arrange_window,
    file,
    loaded,
    run_and_leave,
    run_dialog,
    save_dialog,
    settle,
    showing,
)
from processing.modeler.ModelerDialog import ModelerDialog
from qgis import utils
from qgis.core import (
    Qgis,
    QgsApplication,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelOutput,
)
from qgis.core import QgsProcessingModelChildParameterSource as Source
from qgis.PyQt.QtCore import QPointF, QTimer
from qgis.PyQt.QtGui import QDesktopServices
from qgis.PyQt.QtWidgets import QApplication, QMessageBox, QProgressDialog, QTableView
from qgis.utils import iface

PICTURES = Path(os.environ["CROWNWISE_PICTURES"])
HAS_PDAL = QgsApplication.processingRegistry().providerById("pdal") is not None
MESSAGES: list[str] = []


def expect(condition: object, what: str) -> None:
    if not condition:
        raise RuntimeError(f"Expected {what}. The log:\n" + "\n".join(MESSAGES))


def picture(name: str, widget: Any = None) -> None:
    settle()
    (widget or iface.mainWindow()).grab().save(str(PICTURES / f"{name}.png"))


def choose(entry: str) -> None:
    menu = next(action.menu() for action in iface.pluginMenu().actions() if action.text() == "Crownwise")
    next(action for action in menu.actions() if action.text().startswith(entry)).trigger()


def agree_to_everything() -> None:
    window = QApplication.activeModalWidget()
    if isinstance(window, QProgressDialog):
        window.grab().save(str(PICTURES / "installing.png"))
    if isinstance(window, QMessageBox):
        MESSAGES.append(window.text())
        yes = window.button(QMessageBox.StandardButton.Yes)
        window.grab().save(str(PICTURES / ("question.png" if yes else "answer.png")))
        (yes or window.buttons()[0]).click()


def install() -> None:
    pyplugin_installer.instance().installFromZipFile(file("crownwise.zip"))
    expect("crownwise" in utils.active_plugins, "the plugin to be active")
    expect(sys.modules["crownwise"].__file__.startswith(str(WORK)), "the plugin of the ZIP")
    choose("Install Missing")
    import laspy
    import osgeo.gdal_array  # noqa: F401

    expect(not np.__file__.startswith(str(WORK)) and not list(WORK.rglob("numpy")), "only QGIS's NumPy")
    MESSAGES.append(f"laspy {laspy.__version__} is at {laspy.__file__}, and NumPy at {np.__file__}")


def demo() -> None:
    reports = []
    QDesktopServices.openUrl = reports.append
    choose("Try It")
    settle(2)
    expect(reports and PROJECT.count() == 3, "the demo's map and report")
    picture("demo")
    PROJECT.clear()


def inventory(name: str, **given: Any) -> None:
    """Twice, the second time onto the loaded layers and with the table open."""
    outputs = {"OUTPUT": loaded(f"{name}.gpkg"), "SUMMARY": loaded(f"{name}_stands.shp")}
    first = run_dialog("forestinventory", **given, **outputs)["TREE_COUNT"]
    crowns, layers = showing(f"{name}.gpkg"), PROJECT.count()
    table = iface.showAttributeTable(crowns)
    part = crowns.extent()
    part.scale(0.7)
    count = run_dialog(
        "forestinventory",
        **given,
        **outputs,
        EXTENT=f"{part.xMinimum()},{part.xMaximum()},{part.yMinimum()},{part.yMaximum()} [{crowns.crs().authid()}]",
    )["TREE_COUNT"]
    shown = {
        crowns.featureCount(),
        next(showing(f"{name}_stands.shp").getFeatures())["detected"],
        table.findChild(QTableView, "mTableView").model().rowCount(),
    }
    expect(
        shown == {count} != {first} and PROJECT.count() == layers,
        f"{count} trees of the second run, not {shown}",
    )
    picture(f"{name} table", table)
    table.close()
    picture(name)
    PROJECT.removeMapLayers([crowns.id(), showing(f"{name}_stands.shp").id()])


def chain() -> None:
    steps: list[tuple[str, dict[str, Any]]] = [
        ("crownwise:canopyheightmodel", {}),
        ("crownwise:detecttrees", {}),
        ("crownwise:estimatebiomass", {}),
        ("crownwise:summarizestands", {"GRID_SIZE": 25}),
    ]
    if HAS_PDAL:
        steps.insert(0, ("pdal:thinbydecimate", {"POINTS_NUMBER": 2}))
    model, source = QgsProcessingModelAlgorithm("Chain"), Source.fromStaticValue(file("survey.laz"))
    for number, (name, settings) in enumerate(steps):
        step = QgsProcessingModelChildAlgorithm(name)
        step.setChildId(f"step{number}")
        step.setDescription(step.algorithm().displayName())
        step.setPosition(QPointF(200 + 60 * number, 50 + 90 * number))
        takes = (
            "INPUT"
            if step.algorithm().parameterDefinition("INPUT")
            else "POINT_LAYER"
            if number
            else "POINTS"
        )
        step.addParameterSources(takes, [source])
        defaults = {each.name(): each.defaultValue() for each in step.algorithm().parameterDefinitions()}
        for setting, value in {**defaults, **settings}.items():
            if value is not None:
                step.addParameterSources(setting, [Source.fromStaticValue(value)])
        if number == len(steps) - 1:
            output = QgsProcessingModelOutput("Stands", "Stands")
            output.setChildId(step.childId())
            output.setChildOutputName("OUTPUT")
            output.setPosition(QPointF(700, 520))
            step.setModelOutputs({"Stands": output})
        model.addChildAlgorithm(step)
        source = Source.fromChildOutput(step.childId(), "OUTPUT")
    model.updateDestinationParameters()
    model.setProvider(QgsApplication.processingRegistry().providerById("model"))
    expect(model.validate()[0], f"a valid model, not {model.validate()[1]}")
    modeler = ModelerDialog.create(model)
    modeler.show()
    picture("modeler", modeler)
    modeler.hide()
    (output,) = model.destinationParameterDefinitions()
    stands = showing(run_dialog(model)[output.name()])
    expect(
        stands.crs().isValid() and stands.maximumValue(stands.fields().lookupField("agb_t_ha")) > 50,
        "biomass",
    )
    picture("chain")


def main() -> str:
    QgsApplication.messageLog().messageReceived.connect(
        lambda text, tag, level: MESSAGES.append(f"{tag}: {text}")
    )
    clicker = QTimer()
    clicker.timeout.connect(agree_to_everything)
    clicker.start(300)
    install()
    arrange_window()
    demo()
    run_dialog(
        "simulatestand", SIZE=100, OUTPUT=file("survey.laz"), CHM=loaded("chm.tif"), PHOTO=loaded("photo.tif")
    )
    points = {"POINT_LAYER": showing("survey.laz")} if HAS_PDAL else {"POINTS": file("survey.laz")}
    save_dialog(PICTURES / "dialog.png", "forestinventory", **points)
    inventory("photo", INPUT=showing("photo.tif"))
    inventory("heights", INPUT=showing("chm.tif"))
    inventory("cloud", **points)
    chain()
    choose("Remove Downloaded")
    expect(
        not list(WORK.rglob("laspy")) and not list(WORK.rglob(".crownwise-*")), "nothing to be left behind"
    )
    faults = [
        text
        for text in [*MESSAGES, *DIALOG_LOGS]
        if re.search("(?i)traceback|python (error|warning)|deprecat|could not be", text)
    ]
    expect(not faults, f"a clean log, not {faults}")
    return "\n".join([*MESSAGES, f"All went well on QGIS {Qgis.QGIS_VERSION}."])


run_and_leave(main)
