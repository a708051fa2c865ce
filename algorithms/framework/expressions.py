"""A QGIS expression as a function that the core can call on a batch of trees."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

from qgis.core import (
    QgsExpression,
    QgsExpressionContext,
    QgsExpressionContextUtils,
    QgsFeature,
    QgsField,
    QgsFields,
    QgsGeometry,
)

from ...core.runtime.errors import CrownwiseError, listing
from .qt import is_null

if TYPE_CHECKING:
    import numpy as np

    from ...core.allometry.allometry import Expression
    from ...core.io.features import Features


def tree_expression(text: str, parameter: str) -> Expression:
    from ...core.allometry.allometry import Expression

    expression = QgsExpression(text)
    if expression.hasParserError():
        raise CrownwiseError(
            f"{parameter} cannot be read: {expression.parserErrorString().strip()}. Correct it."
        )
    return Expression(text, partial(_evaluate, text, parameter))


def _evaluate(text: str, parameter: str, batch: Features) -> np.ndarray:
    import numpy as np

    expression = QgsExpression(text)
    spellings = {name.lower(): name for name in batch.columns}
    used = {name.lower() for name in expression.referencedColumns()}
    if "#!allattributes!#" in used:
        used = set(spellings)
    if unknown := used - spellings.keys():
        raise CrownwiseError(
            f"{parameter} uses {listing(sorted(unknown))}, which the trees do not have. Their fields are: "
            f"{listing(batch.columns, 30)}."
        )
    fields, columns = QgsFields(), []
    for name in (spellings[each] for each in used):
        fields.append(QgsField(name))
        values = batch.columns[name]
        values = values.tolist() if isinstance(values, np.ndarray) else values
        columns.append([None if value != value else value for value in values])  # NaN is NULL.
    context = QgsExpressionContext()
    context.appendScope(QgsExpressionContextUtils.globalScope())
    context.setFields(fields)
    expression.prepare(context)
    feature, results, needs_geometry = QgsFeature(fields), [], expression.needsGeometry()
    for wkb, *attributes in zip(batch.wkb, *columns):
        feature.setAttributes(attributes)
        if needs_geometry:
            geometry = QgsGeometry()
            geometry.fromWkb(wkb or b"")
            feature.setGeometry(geometry)
        context.setFeature(feature)
        results.append(_number(expression.evaluate(context), expression, parameter))
    return np.array(results, float)


def _number(value: object, expression: QgsExpression, parameter: str) -> float:
    if expression.hasEvalError():
        raise CrownwiseError(f"{parameter} cannot be worked out: {expression.evalErrorString()}. Correct it.")
    if is_null(value):
        return math.nan
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        raise CrownwiseError(f"{parameter} gives {value}, which is not a number. Correct it.")
    return value
