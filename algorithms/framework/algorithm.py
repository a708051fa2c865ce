"""The base class of every algorithm."""

from __future__ import annotations

import errno
import math
from contextlib import suppress
from html import escape
from typing import Any, ClassVar

from qgis.core import (
    QgsMapLayer,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingOutputDefinition,
)
from qgis.PyQt.QtGui import QIcon

from ...core.runtime.dependencies import require
from ...core.runtime.errors import CancelledError, CrownwiseError
from .call import Call
from .parameters import complaint
from .point_parameters import is_of_points, with_point_layers
from .qt import PLUGIN_FOLDER, tr

# By folder. The numbers make the toolbox, which sorts by name, read as a workflow.
GROUPS = {
    "inventory": "1 Inventory in one step",
    "prepare": "2 Prepare",
    "train": "3 Train on field plots",
    "detect": "4 Detect trees",
    "measure": "5 Measure",
    "assess": "6 Assess",
}


def icon_path(name: str) -> str:
    path = PLUGIN_FOLDER / "icons" / f"{name}.svg"
    return str(path if path.exists() else path.with_name("crownwise.svg"))


class Algorithm(QgsProcessingAlgorithm):
    """A subclass states what it is, lists its `parameters`, and hands them to the core in `execute`.

    It imports the core's heavy modules inside `execute`, so that QGIS starts fast and without them.
    """

    id_: ClassVar[str]
    title: ClassVar[str]
    # Paragraphs apart by a blank line. The first says what it does and when to use it.
    help_: ClassVar[str]
    citation: ClassVar[str] = ""
    keywords: ClassVar[tuple[str, ...]] = ()

    def parameters(self) -> list[Any]:
        """Parameter definitions, and any output definitions that are not destinations."""
        raise NotImplementedError

    def execute(self, call: Call) -> dict[str, Any] | None:
        """Does the work. Returns any outputs that are plain values."""
        raise NotImplementedError

    def name(self) -> str:
        return self.id_

    def displayName(self) -> str:
        return tr(self.title)

    def groupId(self) -> str:
        return type(self).__module__.split(".")[-2]

    def group(self) -> str:
        return tr(GROUPS[self.groupId()])

    def tags(self) -> list[str]:
        return [tr(tag) for tag in ("forest", "tree", *self.keywords)]

    def svgIconPath(self) -> str:
        return icon_path(self.id_)

    def icon(self) -> QIcon:
        return QIcon(self.svgIconPath())

    def shortDescription(self) -> str:
        return tr(self.help_).partition(". ")[0].rstrip(".") + "."

    def shortHelpString(self) -> str:
        method = [f"{tr('Method')}: {self.citation}"] if self.citation else []
        return "\n".join(escape(text, quote=False) for text in [*tr(self.help_).split("\n\n"), *method])

    def createInstance(self) -> Algorithm:
        return type(self)()

    def initAlgorithm(self, configuration: Any = None) -> None:
        for definition in with_point_layers(self.parameters()):
            if isinstance(definition, QgsProcessingOutputDefinition):
                self.addOutput(definition)
            else:
                self.addParameter(definition)

    def checkParameterValues(
        self, parameters: dict[str, Any], context: QgsProcessingContext
    ) -> tuple[bool, str]:
        for definition in self.parameterDefinitions():
            value = parameters.get(definition.name())
            if not _is_acceptable(definition, value, context):
                return False, complaint(definition, value)
        return True, ""

    def processAlgorithm(
        self, parameters: dict[str, Any], context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, Any]:
        try:
            for package in ("numpy", "osgeo.gdal", "scipy", "numba"):
                require(package)
            return Call(self, parameters, context, feedback).run(self.execute)
        except CancelledError:
            message = tr("Cancelled. Nothing was written.")
        except CrownwiseError as error:
            message = str(error)
        except MemoryError:
            message = tr("The machine ran out of memory. Lower TILE_SIZE or THREADS, or use larger cells.")
        except OSError as error:
            is_full = error.errno == errno.ENOSPC
            cure = "Free some disk space." if is_full else "Check the file and its folder."
            message = f"{error.filename or 'A file'} could not be read or written ({error.strerror or error}). {cure}"
        raise QgsProcessingException(message)


def _is_acceptable(definition: Any, value: Any, context: QgsProcessingContext) -> bool:
    # The core opens these itself, and says what is wrong with a bad one.
    is_named = isinstance(value, str) and bool(value)
    if is_named and definition.type() in ("raster", "source", "pointcloud"):
        return True
    if (
        is_of_points(definition)
        and not definition.isDestination()
        and (is_named or isinstance(value, QgsMapLayer))
    ):
        return True
    if definition.type() == "number" and isinstance(value, (str, float)):
        with suppress(ValueError):
            # NaN lies neither below nor above any limit.
            if not math.isfinite(float(value)):
                return False
    return definition.checkValueIsAcceptable(value, context)
