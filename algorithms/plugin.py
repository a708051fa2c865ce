"""Adds the provider to Processing when QGIS loads the plugin, and takes it out again."""

from __future__ import annotations

from contextlib import ExitStack
from importlib.util import find_spec

from qgis.core import QgsApplication
from qgis.PyQt.QtCore import QTranslator

from .framework.qt import PLUGIN_FOLDER
from .provider import Provider


class Plugin:
    def __init__(self) -> None:
        self._provider: Provider | None = None
        self._undo = ExitStack()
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
        if find_spec("processing"):
            from .framework.modeler import add_modeler_action

            self._undo.callback(add_modeler_action())

    def unload(self) -> None:
        self._undo.close()
        self._provider = None
