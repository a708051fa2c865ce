"""Plugins > Crownwise."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from qgis.core import Qgis
from qgis.PyQt.QtGui import QIcon
from qgis.PyQt.QtWidgets import QMenu, QPushButton

from ...core.runtime.dependencies import FOR_ALL, missing
from ...core.runtime.own_packages import OwnPackages
from ..framework.algorithm import icon_path
from ..framework.qt import tr
from .demo import Demo
from .installer import install_missing, remove_downloaded


class Menu:
    """Adds itself to the window, and what takes it out again to `undo`."""

    def __init__(self, iface: Any, packages: OwnPackages, undo: ExitStack) -> None:
        self._iface, self._packages, self._demo = iface, packages, Demo(iface)
        self._menu = QMenu("Crownwise")
        self._menu.setIcon(QIcon(icon_path("crownwise")))
        self._add(tr("Try It on a Simulated Stand"), self._start_demo)
        self._add(tr("Forest Inventory…"), self._open_inventory)
        self._menu.addSeparator()
        self._add(tr("Install Missing Packages…"), self._install)
        removal = self._add(
            tr("Remove Downloaded Packages…"), lambda: remove_downloaded(packages, iface.mainWindow())
        )
        self._menu.aboutToShow.connect(lambda: removal.setEnabled(bool(packages.installed())))
        undo.callback(iface.pluginMenu().removeAction, iface.pluginMenu().addMenu(self._menu))
        undo.callback(self._demo.cancel)
        if missing(FOR_ALL):
            self._offer_installing()

    def _add(self, text: str, function: Callable[[], None]) -> Any:
        action = self._menu.addAction(text)
        action.triggered.connect(lambda: function())
        return action

    def _offer_installing(self) -> None:
        bar = self._iface.messageBar()
        message = bar.createMessage("Crownwise", tr("Some Python packages that it needs are missing."))
        button = QPushButton(tr("Install…"))
        button.clicked.connect(lambda: bar.popWidget(message))
        button.clicked.connect(lambda: self._install())
        message.layout().addWidget(button)
        bar.pushWidget(message, Qgis.MessageLevel.Warning)

    def _install(self) -> None:
        install_missing(self._packages, self._iface.mainWindow())

    def _start_demo(self) -> None:
        if missing(FOR_ALL):
            self._install()
        if not missing(FOR_ALL):
            self._demo.start()

    def _open_inventory(self) -> None:
        import processing

        processing.execAlgorithmDialog("crownwise:forestinventory")
