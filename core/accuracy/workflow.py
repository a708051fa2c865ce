"""The whole of `assessaccuracy`: from two layers to their scores, a layer of marked trees and a report."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..data.fields import Field
from ..geometry.crs import MetricCRS
from ..geometry.shapes import Shapes
from ..geometry.wkb import to_wkb
from ..io.features import Layer
from ..io.layer_writing import create_layer
from ..io.plots import read_plots
from ..runtime.job import Job
from .assessment import AssessedPlot, Assessment, assess
from .reading import SizeFields, read_for_pairing
from .report import write_report
from .rules import REFERENCE_CROWN_RULES, Rule
from .size_errors import FINE_CLASSES, ClassAgreement, SizeErrors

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


def assess_layers(
    detected: Layer,
    reference: Layer,
    job: Job,
    *,
    plots: Layer | None = None,
    plot_radius: float | None = None,
    rule: Rule | None = None,
    fields: SizeFields | None = None,
    size_classes: Sequence[float] = (),
    marks: str | Path | None = None,
    report: str | Path | None = None,
) -> dict[str, float]:
    """Pairs detected trees with reference trees, and scores the result.

    Args:
        detected: Crowns or tops. Its CRS is the one that is worked and written in.
        reference: Stems, tops, boxes or outlines.
        plots: The areas in which every tree was mapped. Without them, every detection is scored.
        plot_radius: In metres, for plots that are points.
        rule: When two trees pair. By default it suits what the reference holds.
        fields: The reference's fields of height and crown width, where they lack the usual names.
        size_classes: Rising crown diameters in metres: the classes of Tau, and of the report's scores.
        marks: Where to write a point for each hit, miss and false tree.
        report: Where to write the HTML report.

    Returns:
        `f1`, `precision`, `recall`, `quality` and `blind_f1` from 0 to 1; `accuracy_index` in percent;
        `height_rmse`, `diameter_rmse` and `diameter_mae` in metres; and `tau`. What is unknown is NaN.
    """
    rule = rule or Rule()
    frame = (detected if detected.count else reference).frame(job)
    if plot_radius and (plots is None or plots.geometry != "point"):
        job.warn("Only PLOTS that are points have a use for PLOT_RADIUS.")
    areas = read_plots(plots, frame, job, radius=plot_radius) if plots else None
    reference_trees = read_for_pairing(
        reference, frame, job, fields, plots=areas, draw_crowns=rule.name in REFERENCE_CROWN_RULES
    )
    detected_trees = read_for_pairing(detected, frame, job, plots=areas, draw_crowns=rule.needs_crowns)

    assessment = assess(detected_trees, reference_trees, areas, rule, job.part(0.3, 0.9))
    if size_classes and not len(assessment.diameters.all_references):
        job.warn("The reference trees have no crown widths, so there is no use for SIZE_CLASSES.")
    if marks:
        _write_marks(assessment, frame, marks)
    if report:
        subtitle = f"{detected.name} against {reference.name}"
        write_report(assessment, report, subtitle, job.warnings, size_classes)
    hits, misses, false = assessment.counts
    job.info(f"F1 is {assessment.counts.f1:.3f}: {hits:,} hits, {misses:,} misses and {false:,} false trees.")
    return _scores(assessment, size_classes)


def _scores(assessment: Assessment, size_classes: Sequence[float]) -> dict[str, float]:
    counts, heights, diameters = assessment.counts, assessment.heights, assessment.diameters
    diameter_errors = SizeErrors.from_pairs(diameters.detected, diameters.reference)
    return {
        "f1": counts.f1,
        "precision": counts.precision,
        "recall": counts.recall,
        "quality": counts.quality,
        "accuracy_index": counts.accuracy_index,
        "blind_f1": assessment.blind.f1,
        "height_rmse": SizeErrors.from_pairs(heights.detected, heights.reference).rmse,
        "diameter_rmse": diameter_errors.rmse,
        "diameter_mae": diameter_errors.mae,
        "tau": ClassAgreement.from_sizes(diameters, size_classes or FINE_CLASSES).tau,
    }


def _write_marks(assessment: Assessment, frame: MetricCRS, path: str | Path) -> None:
    """Points at the detected tops, and at the reference trees that were missed. Rows count from 1."""
    with create_layer(path, MARK_FIELDS, "point", frame.crs) as layer:
        for plot in assessment.plots:
            results, i, j = _marks(plot)
            detected, reference = plot.detected, plot.reference.trees
            x, y = _at(detected.x, i), _at(detected.y, i)
            reference_x, reference_y = _at(reference.x, j), _at(reference.y, j)
            columns = {
                "result": results,
                "plot": [plot.name] * len(i),
                "input_row": _at(detected["row"] + 1, i),
                "ref_row": _at(reference["row"] + 1, j),
                "offset_m": np.hypot(x - reference_x, y - reference_y).round(3),
                "height_m": _at(detected.height, i),
                "ref_h_m": _at(reference.height, j),
                "crown_d_m": _at(detected.crown_diameter, i).round(4),
                "ref_d_m": _at(reference.crown_diameter, j).round(4),
            }
            positions = frame.from_metres(np.where(i < 0, reference_x, x), np.where(i < 0, reference_y, y))
            layer.write(columns, to_wkb(Shapes.points(*positions)))


def _marks(plot: AssessedPlot) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Each mark's result, and its index among the detected and the reference trees, or -1."""
    i, j = plot.hits
    missed, false = np.flatnonzero(plot.result.false_negative), np.flatnonzero(plot.result.false_positive)
    results = ["hit"] * len(i) + ["miss"] * len(missed) + ["false"] * len(false)
    return results, np.r_[i, np.full(len(missed), -1), false], np.r_[j, missed, np.full(len(false), -1)]


def _at(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """NaN at the index -1."""
    return np.append(values.astype(float), np.nan)[indices]
