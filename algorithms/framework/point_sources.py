"""Finds the files behind a parameter that takes points, be it given a path or a layer."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsExpression,
    QgsExpressionNodeBinaryOperator,
    QgsExpressionNodeColumnRef,
    QgsExpressionNodeInOperator,
    QgsExpressionNodeLiteral,
    QgsExpressionNodeUnaryOperator,
    QgsMapLayer,
    QgsPointCloudLayer,
    QgsProcessingOutputLayerDefinition,
    QgsProperty,
)

from ...core.runtime.errors import CrownwiseError
from .crs import assigned_wkt
from .layer_files import existing_file, loaded_layer
from .point_parameters import layer_twin

if TYPE_CHECKING:
    from ...core.io.points.conditions import Condition
    from ...core.io.points.survey import PointSource
    from .call import Call


def point_sources(call: Call, name: str) -> list[PointSource]:
    """What was given as `name`, as its layer and, for POINTS, as FOLDER."""
    names = [name, layer_twin(name), *(["FOLDER"] if name == "POINTS" else [])]
    return [_source(call, each) for each in names if call.given(each)]


def _source(call: Call, name: str) -> PointSource:
    from ...core.io.points.survey import PointSource

    value = call.parameters[name]
    if isinstance(value, QgsProcessingOutputLayerDefinition):
        value = value.sink
    if isinstance(value, QgsProperty):
        value = value.valueAsString(call.context.expressionContext())[0]
    layer = value if isinstance(value, QgsMapLayer) else loaded_layer(value, call.context)
    if isinstance(layer, QgsPointCloudLayer):
        return _as_shown(layer)
    if isinstance(value, QgsMapLayer):
        raise CrownwiseError(f"{value.name()} is not a point cloud. Choose another layer as {name}.")
    # QGIS need not open a file that it has not loaded, which would make it index every point.
    return PointSource(str(value))


def _as_shown(layer: QgsPointCloudLayer) -> PointSource:
    from ...core.io.points.survey import PointSource

    if layer.providerType() == "ept" or not existing_file(layer.source()):
        raise CrownwiseError(
            f"{layer.name()} is not a LAS, LAZ or VPC file on this machine. Export it as LAZ first."
        )
    if layer.isModified():
        raise CrownwiseError(f"{layer.name()} has unsaved edits, which only QGIS can read. Save them first.")
    condition = condition_of(layer.subsetString(), layer.name()) if layer.subsetString() else None
    return PointSource(
        layer.source(), assigned_wkt(layer), condition, reads_copy=layer.providerType() == "pdal"
    )


def condition_of(text: str, layer: str) -> Condition:
    """A layer's filter, whose language is a part of that of QGIS's expressions."""
    expression = QgsExpression(text)
    return _condition(expression.rootNode(), layer)


def _condition(node: Any, layer: str) -> Condition:
    from ...core.io.points.conditions import OPERATORS

    if isinstance(node, QgsExpressionNodeColumnRef):
        return node.name()
    if isinstance(node, QgsExpressionNodeLiteral) and isinstance(node.value(), (int, float)):
        return float(node.value())
    if isinstance(node, QgsExpressionNodeUnaryOperator):
        operand = _condition(node.operand(), layer)
        return ("-", 0.0, operand) if node.text() == "-" else ("NOT", operand)
    if isinstance(node, QgsExpressionNodeBinaryOperator) and node.text() in OPERATORS:
        return node.text(), _condition(node.opLeft(), layer), _condition(node.opRight(), layer)
    if isinstance(node, QgsExpressionNodeInOperator):
        among = ("IN", *(_condition(each, layer) for each in [node.node(), *node.list().list()]))
        return ("NOT", among) if node.isNotIn() else among
    raise CrownwiseError(
        f"The filter of {layer} cannot be applied. Remove it, or export the filtered points."
    )
