"""The report of an assessment."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..ml.metrics import ConfusionCounts, bias, rmse
from ..reports.agreement import add_agreement
from ..reports.page import Page, format_value
from ..runtime.job import Job
from .assessment import AssessedPlot, Assessment, ScoredSizes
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

_COUNTS_HEADER = ("Hits", "Misses", "False", "Precision", "Recall", "F1", "Quality", "Accuracy index (%)")
_HEIGHT_STEPS = (0.25, 0.5, 1, 2, 5, 10, 20)
_MAX_HEIGHT_CLASSES = 7


def write_report(
    assessment: Assessment, path: str | Path, subtitle: str, job: Job, classes: Sequence[float]
) -> None:
    """`classes` are the crown diameters over which scores are repeated; with none, they suit the reference."""
    page, counts = Page("Accuracy of the detected trees", subtitle), assessment.counts
    page.headlines(
        [
            ("F1", counts.f1, f"a blind grid gets {assessment.blind.f1:.2f}"),
            ("Precision", counts.precision, "the share of detections that is right"),
            ("Recall", counts.recall, f"the share found of {counts.positives:,} trees"),
        ]
    )
    page.warnings(job.warnings)
    page.text(rule_text(assessment.rule, len(assessment.heights.all_references) > 0))
    compared = {"Detected": counts, "Blind grid": assessment.blind}
    rows = [(name, *_cells(row), row.omission, row.commission) for name, row in compared.items()]
    page.table(("", *_COUNTS_HEADER, "Omission", "Commission"), rows)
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
    page.readings(job.readings)
    page.save(path)


def rule_text(rule: Rule, has_heights: bool) -> str:
    text = f"Trees pair one to one when {rule}. An unpaired detection is false if its top is in a plot."
    if has_heights and rule.canopy:
        text += f" Only the canopy is scored: trees of at least {rule.canopy:.0%} of their plot's top height."
    return text


def _cells(counts: ConfusionCounts) -> tuple[float, ...]:
    return *counts, counts.precision, counts.recall, counts.f1, counts.quality, counts.accuracy_index


def _diameter_classes(assessment: Assessment) -> Sequence[float]:
    if assessment.rule.name == "staged_overlap":
        return SEEDLING_CLASSES
    known = assessment.diameters.all_references
    terciles = np.quantile(known, (1 / 3, 2 / 3)) if len(known) else ()
    return sorted({float(f"{metres:.2g}") for metres in terciles})


def _by_size(page: Page, assessment: Assessment, classes: Sequence[float]) -> None:
    heights, diameters = assessment.heights, assessment.diameters
    if not len(heights.all_references) and not len(diameters.all_references):
        return
    page.heading("By size")
    page.text(
        "Hits and misses are classed by the reference tree's size, and false trees by their detected size."
    )
    if len(heights.all_references):
        known = np.r_[heights.all_references, heights.false_positive[~np.isnan(heights.false_positive)]]
        step = next((s for s in _HEIGHT_STEPS if np.ptp(known) / s < _MAX_HEIGHT_CLASSES), 50)
        lows = step * np.arange(math.ceil(known.min() / step) - 1, math.ceil(known.max() / step))
        rows = [(f"{low:g} to {low + step:g}", *_cells(heights.counts(low, low + step))) for low in lows]
        page.table(("Height (m)", *_COUNTS_HEADER), rows)
    if len(diameters.all_references):
        labels = {0.0: "all", **{low: f"over {low:g}" for low in classes}}
        rows = [(label, *_cells(diameters.counts(low))) for low, label in labels.items()]
        page.table(("Crown diameter (m)", *_COUNTS_HEADER), rows)
        page.table(
            ("Crown diameter (m)", "Error in density (%)", "In mean diameter (%)", "In mean height (%)"),
            [(label, *site_errors(assessment, low)) for low, label in labels.items()],
        )


def _measurements(page: Page, assessment: Assessment, classes: Sequence[float]) -> None:
    measures = {"Height": assessment.heights, "Crown diameter": assessment.diameters}
    errors = {
        name: SizeErrors.from_pairs(sizes.detected, sizes.reference) for name, sizes in measures.items()
    }
    measures = {name: sizes for name, sizes in measures.items() if errors[name].pairs}
    if not measures:
        return
    if assessment.rule.name == "staged_overlap":
        errors["Diameter, 1:1 matches"] = one_to_one_errors(assessment)
    page.heading("Measurements of the hits")
    page.table(
        ("", "Trees", "Bias (m)", "MAE (m)", "MAE (%)", "RMSE (m)", "RMSE (%)", "R²", "Slope", "Offset (m)"),
        [(name, *row) for name, row in errors.items() if row.pairs],
    )
    panels = [
        (sizes.reference, sizes.detected, f"Reference {name.lower()} (m)", f"Detected {name.lower()} (m)")
        for name, sizes in measures.items()
    ]
    add_agreement(page, panels, "Detected against reference sizes. On the line they agree.")
    if "Crown diameter" in measures:
        _class_agreement(page, assessment.diameters, classes)


def _class_agreement(page: Page, diameters: ScoredSizes, classes: Sequence[float]) -> None:
    rows = []
    for breaks in dict.fromkeys((FINE_CLASSES, COARSE_CLASSES, tuple(classes))):
        result = ClassAgreement.from_sizes(diameters, breaks)
        if result.chance < 1:
            name = f"at {', '.join(f'{metres:g}' for metres in breaks)} m"
            rows.append((name, result.agreement, result.chance, result.tau, result.standard_error))
    if rows:
        page.text("Tau is how often a hit's diameter falls in the right class: 0 is chance, and 1 is always.")
        page.table(("Classes break", "Agreement", "By chance", "Tau", "Standard error"), rows)


def _by_plot(page: Page, plots: Sequence[AssessedPlot]) -> None:
    page.heading("By plot")
    views = []
    for index in best_and_worst([-plot.result.counts.f1 for plot in plots]):
        plot = plots[index]
        title = f"{plot.name}: F1 {format_value(plot.result.counts.f1)}"
        views.append(PlotView(title, plot.reference.outline, plot.detected, plot.reference))
    several = len(plots) > 1
    caption = "The best plots first, and the worst last." if several else "All scored trees."
    add_plot_views(page, views, caption)
    observed = np.array([len(plot.reference.trees) for plot in plots])
    detected = np.array([plot.result.inside.sum() for plot in plots])
    if several:
        caption = (
            f"Trees per plot, of all heights. The RMSE is {format_value(rmse(observed, detected))} and the bias "
            f"{format_value(bias(observed, detected))}; the true counts have a standard deviation of "
            f"{format_value(observed.std())}."
        )
        add_agreement(page, [(observed, detected, "Reference trees", "Detected trees")], caption)
    rows = [
        (plot.name, observed[i], detected[i], *_cells(plot.result.counts)) for i, plot in enumerate(plots)
    ]
    page.table(("Plot", "Reference", "Detected", *_COUNTS_HEADER), rows)
