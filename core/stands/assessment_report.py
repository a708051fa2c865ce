"""The report on checking stand figures against field plots."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..calibration.uncertainty import LEVEL
from ..calibration.wording import add_agreements, add_classes, add_model, least_diameter
from ..data.units import Units
from ..ml.metrics import r2
from ..reports.page import Page, format_value
from ..runtime.job import Job
from .assessment import StandAssessment

# A finding is stated where chance alone would give it less often than this.
_SIGNIFICANCE = 0.05


def write_assessment_report(assessment: StandAssessment, path: str | Path, units: Units, job: Job) -> None:
    measured, checks = assessment.measured, assessment.checks
    count = len(measured.plots)
    page = Page(
        "Check of stand figures", f"{measured.trees.origin.name} on {count} plots of {assessment.layer.name}"
    )
    cards, rows = [], []
    for quantity, check in checks.items():
        unit, mean = units[quantity.full_rate_unit], check.observed.mean()
        cards.append(
            (f"{quantity.label}, RMSE ({unit})", unit(check.rmse), f"{check.rmse / mean:.0%} of the mean")
        )
        held = f"{check.held.sum():.0f} / {count}" if np.isfinite(check.held).all() else None
        explained = r2(check.observed, check.estimated.value) if np.ptp(check.observed) else None
        figures = map(unit, (mean, mean + check.bias, check.rmse, check.bias))
        rows.append([f"{quantity.label} ({unit})", *figures, explained, held])
    page.headlines(cards)
    page.table(["", "Field", "Estimated", "RMSE", "Bias", "R²", "90% intervals that held"], rows)
    page.text(
        f"A bias above 0 is an estimate that is too high. {' '.join(_findings(assessment))} "
        "Neighbouring plots err alike, so plots in clusters say less than their number suggests."
    )
    page.warnings(job.warnings)
    page.heading("Estimated against observed")
    pairs = {quantity: (check.observed, check.estimated.value) for quantity, check in checks.items()}
    add_agreements(page, pairs, "Each plot. The line is a perfect estimate.", units)
    if assessment.classes:
        add_classes(page, *assessment.classes, units)
    page.heading("Plots")
    page.text(f"{least_diameter(measured.min_dbh, units)} A * marks a plot that lies outside its interval.")
    page.bullets(measured.sources)
    header, columns = ["Plot"], []
    for quantity, check in checks.items():
        unit = units[quantity.full_rate_unit]
        header += [f"{quantity.label} ({unit})", "Estimated"]
        marked = [
            format_value(unit(v)) + "*" * bool(held == 0)
            for v, held in zip(check.estimated.value, check.held)
        ]
        columns += [unit(check.observed), marked]
    page.table(header, zip(measured.plots.names, *columns))
    if assessment.model:
        add_model(page, assessment.model, units)
    page.readings(job.readings)
    page.save(path)


def _findings(assessment: StandAssessment) -> Iterator[str]:
    from scipy.special import bdtr, stdtrit

    for quantity, check in assessment.checks.items():
        errors, name = check.estimated.value - check.observed, quantity.label.lower()
        limit = stdtrit(len(errors) - 1, 1 - _SIGNIFICANCE / 2) * errors.std(ddof=1) / np.sqrt(len(errors))
        if abs(check.bias) > limit + 1e-6:
            yield (
                f"The estimates of {name} are too {'high' if check.bias > 0 else 'low'}, by more than "
                "chance explains."
            )
        if np.isfinite(check.held).all() and bdtr(int(check.held.sum()), len(errors), LEVEL) < _SIGNIFICANCE:
            yield f"The intervals of {name} are too narrow for these plots."
