"""The whole of `assessaccuracy`: from two layers to their scores, a layer of marked trees and a report."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..data.fields import Field
from ..data.trees import Trees
from ..geometry.crs import MetricCRS
from ..geometry.shapes import Shapes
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
    if plot_radius and plots is None:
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
        write_report(assessment, report, subtitle, job, size_classes)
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
            marks = _marks(plot)
            positions = Shapes.points(*frame.from_metres(marks.x, marks.y))
            layer.write({**marks.columns, "plot": [plot.name] * len(marks)}, positions)


def _marks(plot: AssessedPlot) -> Trees:
    """The hits, the misses and the false trees, under the names of `MARK_FIELDS`."""
    detected = _as_marks(plot.detected, "input_row", "height_m", "crown_d_m")
    reference = _as_marks(plot.reference.trees, "ref_row", "ref_h_m", "ref_d_m")
    found, partners = detected.take(plot.hits[0]), reference.take(plot.hits[1])
    offsets = np.hypot(found.x - partners.x, found.y - partners.y).round(3)
    by_result = {
        "hit": partners.with_columns(**found.columns, offset_m=offsets),
        "miss": reference.take(plot.result.false_negative),
        "false": detected.take(plot.result.false_positive),
    }
    parts = [part.with_columns(result=np.full(len(part), name)) for name, part in by_result.items()]
    return Trees.join(parts)


def _as_marks(trees: Trees, row: str, height: str, diameter: str) -> Trees:
    sizes = {height: trees.height, diameter: trees.crown_diameter.round(4)}
    return Trees({"x": trees.x, "y": trees.y, row: trees["row"] + 1, **sizes})
