"""Adds the provider and the menu when QGIS loads the plugin, and takes them out again."""

from __future__ import annotations

from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication
from qgis.PyQt.QtCore import QTranslator

from ..core.runtime.own_packages import OwnPackages
from .framework.qt import PLUGIN_FOLDER
from .provider import Provider


class Plugin:
    def __init__(self, iface: Any = None) -> None:
        self._iface = iface
        self._provider: Provider | None = None
        self._undo = ExitStack()
        self._packages = OwnPackages(Path(QgsApplication.qgisSettingsDirPath(), "crownwise", "packages"))
        self._packages.activate()
        self._undo.callback(self._packages.deactivate)
        translator = QTranslator()
        if translator.load(f"crownwise_{QgsApplication.locale()}", str(PLUGIN_FOLDER / "i18n")):
            QgsApplication.installTranslator(translator)
            self._undo.callback(QgsApplication.removeTranslator, translator)

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)
            self._undo.callback(QgsApplication.processingRegistry().removeProvider, "crownwise")

    def initGui(self) -> None:
        self.initProcessing()
        if self._iface is not None:
            from .desktop.menu import Menu

            self._menu = Menu(self._iface, self._packages, self._undo)
        if find_spec("processing"):
            from .desktop.modeler import add_modeler_action

            self._undo.callback(add_modeler_action())

    def unload(self) -> None:
        self._undo.close()
        self._provider = None
