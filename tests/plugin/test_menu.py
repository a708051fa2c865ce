"""What the plugin adds to the desktop's menus."""

import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from desktop_support import wait_until
from qgis import gui
from qgis.core import QgsProcessingModelAlgorithm
from qgis.PyQt.QtGui import QDesktopServices
from qgis.PyQt.QtWidgets import QMenu, QPushButton

from crownwise.algorithms.desktop import menu
from crownwise.algorithms.desktop.modeler import add_modeler_action
from crownwise.core.runtime.own_packages import OwnPackages


@pytest.fixture
def iface(project, qgis_processing):
    plugins, bar, canvas = QMenu(), gui.QgsMessageBar(), gui.QgsMapCanvas()
    return SimpleNamespace(
        pluginMenu=lambda: plugins, messageBar=lambda: bar, mapCanvas=lambda: canvas, mainWindow=lambda: None
    )


def test_one_click_maps_a_simulated_stand_and_opens_its_report(iface, project, tmp_path, monkeypatch):
    opened = []
    monkeypatch.setattr(QDesktopServices, "openUrl", opened.append)
    with ExitStack() as undo:
        ours = menu.Menu(iface, OwnPackages(tmp_path), undo)
        iface.pluginMenu().actions()[0].menu().actions()[0].trigger()
        wait_until(lambda: not ours._demo.is_running)
    assert not iface.pluginMenu().actions()
    stands, crowns, photo = (node.layer() for node in project.layerTreeRoot().findLayers())
    assert sum(stand["detected"] for stand in stands.getFeatures()) == crowns.featureCount() > 100
    assert all(stand["agb_lo"] < stand["agb_t_ha"] < stand["agb_hi"] for stand in stands.getFeatures())
    assert iface.mapCanvas().extent().contains(photo.extent().center())
    assert "Biomass" in Path(opened[0].toLocalFile()).read_text()


def test_a_qgis_without_numba_is_offered_the_installer(iface, tmp_path, monkeypatch):
    monkeypatch.setattr(menu, "missing", lambda modules: ["numba"])
    monkeypatch.setattr(menu, "install_missing", install := Mock())
    with ExitStack() as undo:
        menu.Menu(iface, OwnPackages(tmp_path), undo)
        iface.messageBar().currentItem().findChild(QPushButton).click()
    install.assert_called_once()


def test_the_modelers_entry_uses_the_registry_of_qgis_4_4_where_there_is_one(provider, monkeypatch):
    action_class = type("Action", (), {"__init__": lambda self, name: None})
    monkeypatch.setattr(gui, "QgsProcessingToolboxContextAction", action_class, raising=False)
    for name in ("QgsGui", "QgsModelDesignerDialog"):
        monkeypatch.setattr(gui, name, Mock())
    monkeypatch.setitem(sys.modules, "processing.modeler.ModelerDialog", None)
    add_modeler_action()
    _, action = gui.QgsGui.processingGuiRegistry().registerProviderToolboxContextAction.call_args.args
    model = next(each for each in provider.algorithms() if isinstance(each, QgsProcessingModelAlgorithm))
    assert not action.isCompatibleWithAlgorithm("crownwise", "detecttrees")
    assert action.isCompatibleWithAlgorithm("crownwise", model.name())
    action.trigger(SimpleNamespace(providerId=lambda: "crownwise", algorithmName=model.name))
    (copy,) = gui.QgsModelDesignerDialog().setModel.call_args.args
    assert (copy.name(), copy.sourceFilePath()) == (model.name(), "")
