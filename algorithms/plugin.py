"""Adds the provider to Processing when QGIS loads the plugin, and takes it out again."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec

from qgis.core import QgsApplication

from .framework.qt import install_translation
from .provider import Provider


class Plugin:
    def __init__(self) -> None:
        self._provider: Provider | None = None
        self._remove_action: Callable[[], None] | None = None
        self._translator = install_translation()

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()
        if find_spec("processing"):
            from .framework.modeler import add_modeler_action

            self._remove_action = add_modeler_action()

    def unload(self) -> None:
        if self._remove_action is not None:
            self._remove_action()
            self._remove_action = None
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider("crownwise")
            self._provider = None
        if self._translator is not None:
            QgsApplication.removeTranslator(self._translator)
