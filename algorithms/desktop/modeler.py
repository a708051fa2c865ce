"""Opens the ready-made models from the toolbox, whose own Edit Model serves only the user's models."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from qgis import gui
from qgis.core import QgsApplication, QgsProcessingModelAlgorithm

from ..framework.qt import tr

_TITLE = "Open a Copy in the Modeler…"
# A window closes once Python forgets it.
_windows: list[Any] = []


def add_modeler_action() -> Callable[[], None]:
    """Adds the entry to the toolbox's right-click menu, and returns what removes it."""
    return _add_to_registry() if hasattr(gui, "QgsProcessingToolboxContextAction") else _add_to_processing()


def _add_to_registry() -> Callable[[], None]:
    """From QGIS 4.4 on."""

    class OpenInModeler(gui.QgsProcessingToolboxContextAction):
        def isCompatibleWithAlgorithm(self, provider: str, name: str) -> bool:
            return _is_our_model(_algorithm(provider, name))

        def trigger(self, context: Any) -> None:
            window = _new_modeler()
            window.setModel(_copy(_algorithm(context.providerId(), context.algorithmName())))
            _windows.append(window)
            window.show()

    registry = gui.QgsGui.processingGuiRegistry()
    registry.registerProviderToolboxContextAction("crownwise", OpenInModeler(tr(_TITLE)))
    return partial(registry.deregisterProviderToolboxContextActions, "crownwise")


def _add_to_processing() -> Callable[[], None]:
    from processing.gui.ContextAction import ContextAction
    from processing.gui.ProviderActions import ProviderContextMenuActions

    class OpenInModeler(ContextAction):
        def isEnabled(self) -> bool:
            return _is_our_model(self.itemData)

        def execute(self) -> None:
            from processing.modeler.ModelerDialog import ModelerDialog

            ModelerDialog.create(_copy(self.itemData)).show()

    action = OpenInModeler()
    action.name = tr(_TITLE)
    ProviderContextMenuActions.registerProviderContextMenuActions([action])
    return partial(ProviderContextMenuActions.deregisterProviderContextMenuActions, [action])


def _new_modeler() -> Any:
    """QGIS 4 moves it out of the Processing plugin."""
    try:
        from processing.modeler.ModelerDialog import ModelerDialog
    except ImportError:
        return gui.QgsModelDesignerDialog()
    return ModelerDialog.create()


def _algorithm(provider: str, name: str) -> Any:
    return QgsApplication.processingRegistry().algorithmById(f"{provider}:{name}")


def _is_our_model(algorithm: Any) -> bool:
    return isinstance(algorithm, QgsProcessingModelAlgorithm) and algorithm.provider().id() == "crownwise"


def _copy(model: QgsProcessingModelAlgorithm) -> QgsProcessingModelAlgorithm:
    """With no file of its own, saving it cannot overwrite the plugin's."""
    copy = QgsProcessingModelAlgorithm()
    copy.loadVariant(model.toVariant())
    return copy
