"""Conditions on points, such as the filter of a layer, as plain values that pickle."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any, Union

import numpy as np

from ...runtime.errors import CrownwiseError

# A number, the name of a dimension as PDAL spells it, or an operator followed by its operands.
Condition = Union[float, str, tuple[Any, ...]]

OPERATORS: dict[str, Callable[..., Any]] = {
    "AND": np.logical_and,
    "OR": np.logical_or,
    "NOT": np.logical_not,
    "IN": lambda value, *options: functools.reduce(np.logical_or, (value == option for option in options)),
    "=": np.equal,
    "<>": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.true_divide,
    "//": np.floor_divide,
    "%": np.fmod,
    "^": np.power,
}
_DEGREES_PER_STEP = 0.006


def evaluate(condition: Condition, points: Any) -> Any:
    """Its value for each of laspy's records."""
    if isinstance(condition, str):
        return _dimension(condition, points)
    if isinstance(condition, tuple):
        operator, *operands = condition
        with np.errstate(all="ignore"):
            return OPERATORS[operator](*(evaluate(operand, points) for operand in operands))
    return condition


def _dimension(name: str, points: Any) -> np.ndarray:
    spellings = {_bare(each): each for each in points.point_format.dimension_names}
    spellings.update(x="x", y="y", z="z")
    if _bare(name) == "scananglerank" and "scanangle" in spellings:
        return np.asarray(points["scan_angle"]) * _DEGREES_PER_STEP
    if not (found := spellings.get("nir" if _bare(name) == "infrared" else _bare(name))):
        raise CrownwiseError(
            f"The points have no {name}, which the filter of their layer uses. Change the filter."
        )
    return np.asarray(points[found], float)


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
