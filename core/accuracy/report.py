"""The report of an assessment."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..ml.metrics import ConfusionCounts
from ..reports.agreement import draw_agreement
from ..reports.page import Page, format_value
from .assessment import Assessment, JudgedPlot, Sizes
from .pictures import PlotView, add_plot_views, best_and_worst
from .rules import Rule
from .size_errors import (
    COARSE_CLASSES,
    FINE_CLASSES,
    SEEDLING_CLASSES,
    ClassAgreement,
    SizeErrors,
    one_to_one_errors,
    site_errors,
)

_TALLY_HEADER = ("Hits", "Misses", "False", "Precision", "Recall", "F1", "Quality", "Accuracy index (%)")
_HEIGHT_STEPS = (0.25, 0.5, 1, 2, 5, 10, 20)
_MOST_HEIGHT_CLASSES = 7


def write_report(
    assessment: Assessment,
    path: str | Path,
    subtitle: str,
    warnings: Sequence[str],
    classes: Sequence[float] = (),
) -> None:
    """`classes` are the crown diameters over which scores are repeated; by default they suit the reference."""
    page, tally = Page("Accuracy of the detected trees", subtitle), assessment.counts
    page.headlines(
        [
            ("F1", tally.f1, f"a blind grid gets {assessment.blind.f1:.2f}"),
            ("Precision", tally.precision, "the share of detections that is right"),
            ("Recall", tally.recall, f"the share found of {tally.positives:,} trees"),
        ]
    )
    page.warnings(warnings)
    page.text(rule_text(assessment.rule, len(assessment.heights.references) > 0))
    page.table(
        ("", *_TALLY_HEADER, "Omission", "Commission"),
        [
            (name, *_cells(t), t.omission, t.commission)
            for name, t in (("Detected", tally), ("Blind grid", assessment.blind))
        ],
    )
    page.text(
        "Omission is the share of the reference that is missed, and commission the share of the detections that "
        "is false. Quality is hits over hits, misses and false trees together. The accuracy index is hits less "
        "false trees, in percent of the reference. The blind grid has a tree every "
        f"{assessment.blind_spacing:.2g} m, and knows only the trees' density, height and width."
    )
    classes = classes or _diameter_classes(assessment)
    _by_size(page, assessment, classes)
    _measurements(page, assessment, classes)
    _by_plot(page, assessment.plots)
    page.save(path)


def rule_text(rule: Rule, has_heights: bool) -> str:
    canopy = (
        f" Only the canopy is scored: trees of at least {rule.canopy:.0%} of their plot's top height."
        if has_heights and rule.canopy
        else ""
    )
    return (
        f"Trees pair one to one when {rule}. An unpaired detection is false if its top is in a plot.{canopy}"
    )


def _cells(tally: ConfusionCounts) -> tuple[float, ...]:
    return *tally, tally.precision, tally.recall, tally.f1, tally.quality, tally.accuracy_index


def _diameter_classes(assessment: Assessment) -> Sequence[float]:
    if assessment.rule.name == "staged_overlap":
        return SEEDLING_CLASSES
    known = assessment.diameters.references
    return (
        sorted({float(f"{third:.2g}") for third in np.quantile(known, (1 / 3, 2 / 3))}) if len(known) else ()
    )


def _by_size(page: Page, assessment: Assessment, classes: Sequence[float]) -> None:
    heights, diameters = assessment.heights, assessment.diameters
    if not len(heights.references) and not len(diameters.references):
        return
    page.heading("By size")
    page.text(
        "Hits and misses are classed by the reference tree's size, and false trees by their detected size."
    )
    if len(heights.references):
        known = np.r_[heights.references, heights.false[~np.isnan(heights.false)]]
        step = next((s for s in _HEIGHT_STEPS if np.ptp(known) / s < _MOST_HEIGHT_CLASSES), 50)
        lows = step * np.arange(math.ceil(known.min() / step) - 1, math.ceil(known.max() / step))
        rows = [(f"{low:g} to {low + step:g}", *_cells(heights.counts(low, low + step))) for low in lows]
        page.table(("Height (m)", *_TALLY_HEADER), rows)
    if len(diameters.references):
        labels = {0.0: "all", **{low: f"over {low:g}" for low in classes}}
        page.table(
            ("Crown diameter (m)", *_TALLY_HEADER),
            [(label, *_cells(diameters.counts(low))) for low, label in labels.items()],
        )
        page.table(
            ("Crown diameter (m)", "Error in density (%)", "In mean diameter (%)", "In mean height (%)"),
            [(label, *site_errors(assessment, low)) for low, label in labels.items()],
        )


def _measurements(page: Page, assessment: Assessment, classes: Sequence[float]) -> None:
    measures = {"Height": assessment.heights, "Crown diameter": assessment.diameters}
    errors = {name: SizeErrors.from_pairs(sizes.found, sizes.true) for name, sizes in measures.items()}
    measures = {name: sizes for name, sizes in measures.items() if errors[name].pairs}
    if not measures:
        return
    if assessment.rule.name == "staged_overlap":
        errors["Diameter, 1:1 matches"] = one_to_one_errors(assessment)
    page.heading("Measurements of the hits")
    page.table(
        ("", "Trees", "Bias (m)", "MAE (m)", "MAE (%)", "RMSE (m)", "RMSE (%)", "R²", "Slope", "Offset (m)"),
        [
            (name, e.pairs, e.bias, e.mae, e.mae_percent, e.rmse, e.rmse_percent, e.r2, e.slope, e.offset)
            for name, e in errors.items()
            if e.pairs
        ],
    )

    def draw(figure: Any) -> None:
        for place, (name, sizes) in enumerate(measures.items(), 1):
            labels = (f"{side} {name.lower()} (m)" for side in ("Reference", "Detected"))
            draw_agreement(figure.add_subplot(1, len(measures), place), sizes.true, sizes.found, *labels)

    page.figure(
        draw, "Detected against reference sizes. On the line they agree.", (3.75 * len(measures), 3.5)
    )
    if "Crown diameter" in measures:
        _class_agreement(page, assessment.diameters, classes)


def _class_agreement(page: Page, diameters: Sizes, classes: Sequence[float]) -> None:
    schemes = (FINE_CLASSES, COARSE_CLASSES, classes)
    agreements = {
        ", ".join(f"{b:g}" for b in breaks): ClassAgreement.of(diameters, breaks) for breaks in schemes
    }
    rows = [
        (f"at {name} m", a.agreement, a.chance, a.tau, a.standard_error) for name, a in agreements.items()
    ]
    if rows := [row for row in rows if row[2] < 1]:
        page.text("Tau is how often a hit's diameter falls in the right class: 0 is chance, and 1 is always.")
        page.table(("Classes break", "Agreement", "By chance", "Tau", "Standard error"), rows)


def _by_plot(page: Page, plots: Sequence[JudgedPlot]) -> None:
    page.heading("By plot")
    tallies = [plot.verdict.counts for plot in plots]
    views = [
        PlotView(
            f"{plot.name}: F1 {format_value(tallies[i].f1)}",
            plot.reference.outline,
            plot.found,
            plot.reference,
        )
        for i in best_and_worst([-tally.f1 for tally in tallies])
        for plot in [plots[i]]
    ]
    add_plot_views(
        page, views, "The best plots first, and the worst last." if plots[1:] else "All scored trees."
    )
    counts = np.array([(len(plot.reference.trees), plot.verdict.inside.sum()) for plot in plots])
    if plots[1:]:
        true, detected = counts.T.astype(float)
        error = SizeErrors.from_pairs(detected, true)
        page.figure(
            lambda figure: draw_agreement(
                figure.add_subplot(), true, detected, "Reference trees", "Detected trees"
            ),
            f"Trees per plot, of all heights. The RMSE is {format_value(error.rmse)} and the bias "
            f"{format_value(error.bias)}; the true counts have a standard deviation of "
            f"{format_value(true.std())}.",
            (4.5, 3.5),
        )
    page.table(
        ("Plot", "Reference", "Detected", *_TALLY_HEADER),
        [(plot.name, *count, *_cells(tally)) for plot, count, tally in zip(plots, counts.tolist(), tallies)],
    )
