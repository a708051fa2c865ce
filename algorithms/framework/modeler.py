"""Opens the ready-made models from the toolbox, whose own Edit Model serves only the user's models."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from processing.gui.ContextAction import ContextAction
from processing.gui.ProviderActions import ProviderContextMenuActions
from qgis.core import QgsProcessingModelAlgorithm

from .qt import tr


class _OpenInModeler(ContextAction):
    def __init__(self) -> None:
        super().__init__()
        self.name = tr("Open a Copy in the Modeler…")

    def isEnabled(self) -> bool:
        return (
            isinstance(self.itemData, QgsProcessingModelAlgorithm)
            and self.itemData.provider().id() == "crownwise"
        )

    def execute(self) -> None:
        from processing.modeler.ModelerDialog import ModelerDialog

        # With no file of its own, saving it cannot overwrite the plugin's.
        copy = QgsProcessingModelAlgorithm()
        copy.loadVariant(self.itemData.toVariant())
        ModelerDialog.create(copy).show()


def add_modeler_action() -> Callable[[], None]:
    """Adds the entry to the toolbox's right-click menu, and returns what removes it."""
    actions = [_OpenInModeler()]
    ProviderContextMenuActions.registerProviderContextMenuActions(actions)
    return partial(ProviderContextMenuActions.deregisterProviderContextMenuActions, actions)
