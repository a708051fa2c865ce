"""The Processing provider, which finds the algorithms in the folder of each group."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Iterator
from pathlib import Path

from qgis.core import QgsProcessingModelAlgorithm, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from ..core.runtime.version import VERSION
from .detect.declared import declared_algorithms
from .framework.algorithm import GROUPS, Algorithm, icon_path

MODELS = Path(__file__).with_name("models")


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "crownwise"

    def name(self) -> str:
        return "Crownwise"

    def versionInfo(self) -> str:
        return VERSION

    def svgIconPath(self) -> str:
        return icon_path("crownwise")

    def icon(self) -> QIcon:
        return QIcon(self.svgIconPath())

    def supportsNonFileBasedOutput(self) -> bool:
        return True

    def loadAlgorithms(self) -> None:
        written = {algorithm.id_: algorithm for algorithm in _written_algorithms()}
        for algorithm in {**{a.id_: a for a in declared_algorithms()}, **written}.values():
            self.addAlgorithm(algorithm())
        for path in sorted(MODELS.glob("*.model3")):
            model = QgsProcessingModelAlgorithm()
            if model.fromFile(str(path)):
                model.setSourceFilePath(str(path))
                self.addAlgorithm(model)


def _written_algorithms() -> Iterator[type[Algorithm]]:
    for group in GROUPS:
        package = importlib.import_module(f".{group}", __package__)
        for found in pkgutil.iter_modules(package.__path__):
            module = importlib.import_module(f".{found.name}", package.__name__)
            for value in vars(module).values():
                if isinstance(value, type) and value.__module__ == module.__name__ and "id_" in vars(value):
                    yield value
