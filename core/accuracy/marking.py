"""Writes the layer in which each scored tree is a hit, a miss or false."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..data.fields import Field
from ..geometry.crs import MetricCRS
from ..geometry.shapes import Shapes
from ..geometry.wkb import to_wkb
from ..io.layer_writing import create_layer
from .assessment import Assessment, JudgedPlot

MARK_FIELDS = (
    Field("result", "text", "Result"),
    Field("plot", "text", "Plot"),
    Field("input_row", "integer", "Row of the detected tree"),
    Field("ref_row", "integer", "Row of the reference tree"),
    Field("offset_m", alias="Distance between the two (m)"),
    Field("height_m", alias="Detected height (m)"),
    Field("ref_h_m", alias="Reference height (m)"),
    Field("crown_d_m", alias="Detected crown diameter (m)"),
    Field("ref_d_m", alias="Reference crown diameter (m)"),
)


def write_marks(assessment: Assessment, frame: MetricCRS, path: str | Path) -> None:
    """Points at the detected tops, and at the reference trees that were missed. Rows count from 1."""
    with create_layer(path, MARK_FIELDS, "point", frame.crs) as layer:
        for plot in assessment.plots:
            results, i, j = _marks(plot)
            found, true = plot.found, plot.reference.trees
            x, y, true_x, true_y = _at(found.x, i), _at(found.y, i), _at(true.x, j), _at(true.y, j)
            columns = {
                "result": results,
                "plot": [plot.name] * len(i),
                "input_row": _at(plot.found_rows + 1, i),
                "ref_row": _at(plot.reference_rows + 1, j),
                "offset_m": np.hypot(x - true_x, y - true_y).round(3),
                "height_m": _at(found.height, i),
                "ref_h_m": _at(true.height, j),
                "crown_d_m": _at(found.crown_diameter, i).round(4),
                "ref_d_m": _at(true.crown_diameter, j).round(4),
            }
            places = frame.from_metres(np.where(i < 0, true_x, x), np.where(i < 0, true_y, y))
            layer.write(columns, to_wkb(Shapes.points(*places)))


def _marks(plot: JudgedPlot) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Each mark's result, and its index among the found and the reference trees, or -1."""
    (i, j), missed, false = (
        plot.hits,
        np.flatnonzero(plot.verdict.false_negative),
        np.flatnonzero(plot.verdict.false_positive),
    )
    results = ["hit"] * len(i) + ["miss"] * len(missed) + ["false"] * len(false)
    return results, np.r_[i, np.full(len(missed), -1), false], np.r_[j, missed, np.full(len(false), -1)]


def _at(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return np.append(values.astype(float), np.nan)[indices]
