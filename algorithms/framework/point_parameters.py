"""What a dialog gains for point clouds: a layer beside each file, and a layer out of each cloud that is written.

They exist in every QGIS, so that a saved model opens anywhere, and are hidden where it has no such layers.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from qgis import core
from qgis.core import (
    QgsProcessingOutputFile,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterPointCloudLayer,
    QgsProviderRegistry,
)
from qgis.core import QgsProcessingParameterDefinition as Definition

from .qt import tr

LOAD = "LOAD_POINTS"
_MARK = "crownwise_points"


def of_points(definition: Definition) -> Definition:
    """Marks a file, or a destination, as one of point clouds."""
    definition.setMetadata({**definition.metadata(), _MARK: True})
    return definition


def is_of_points(definition: Any) -> bool:
    return isinstance(definition, Definition) and _MARK in definition.metadata()


def layer_twin(name: str) -> str:
    """The name of the parameter or output that is a layer where `name` is a file or a folder."""
    return "POINT_LAYER" if name == "POINTS" else f"{name}_LAYER"


def shows_las() -> bool:
    return _has_provider("pdal")


def with_point_layers(definitions: Iterable[Any]) -> Iterator[Any]:
    for definition in definitions:
        if not is_of_points(definition):
            yield definition
        elif definition.isDestination():
            kind = getattr(core, "QgsProcessingOutputPointCloudLayer", QgsProcessingOutputFile)
            label = f"{definition.description()} ({tr('one layer')})"
            yield from (definition, kind(layer_twin(definition.name()), label), _load_switch())
        else:
            # Either will do.
            definition.setFlags(definition.flags() | Definition.Flag.FlagOptional)
            yield from (definition, _layer_beside(definition))


def _layer_beside(file: Definition) -> Definition:
    label = (
        tr("Or a point-cloud layer")
        if file.name() == "POINTS"
        else f"{file.description()}, {tr('or as a layer')}"
    )
    layer = QgsProcessingParameterPointCloudLayer(layer_twin(file.name()), label)
    layer.setHelp(tr("With its filter and CRS. Offered where QGIS has point-cloud layers."))
    layer.setFlags(file.flags())
    return _shown_if(_has_provider("pdal", "copc", "vpc"), layer)


def _load_switch() -> Definition:
    switch = QgsProcessingParameterBoolean(LOAD, tr("Open the points as a layer"), False, True)
    switch.setHelp(tr("Offered where QGIS has PDAL. Many files open as one virtual point cloud."))
    switch.setGuiDefaultValueOverride(shows_las())
    return _shown_if(shows_las(), switch)


def _has_provider(*names: str) -> bool:
    return not set(names).isdisjoint(QgsProviderRegistry.instance().providerList())


def _shown_if(is_shown: bool, definition: Definition) -> Definition:
    if not is_shown:
        definition.setFlags(definition.flags() | Definition.Flag.FlagHidden)
    return definition
