"""The inventory report: totals, a map, the stands, the trees' sizes, and how it was all made."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..allometry.equations import JUCKER
from ..allometry.wording import describe_source, describe_volume, equation_limits
from ..calibration.classes import CLASS_CM
from ..calibration.methods import AYREY
from ..calibration.sampling import MANDALLAZ
from ..calibration.wording import add_model
from ..data.quantities import BASAL_AREA, BIOMASS, CARBON, REPORTED, STEMS, VOLUME, Quantity
from ..data.units import Units
from ..reports.colours import BLUE, GREEN
from ..reports.diameters import draw_classes
from ..reports.page import Page, format_value
from ..runtime.job import Job
from . import report_tables as tables
from .map_figure import add_maps
from .report_sources import Sources, add_sources
from .summary import Summary

_SIZES = {"height_m": "Height", "crown_d_m": "Crown diameter"}


def write_inventory_report(
    summary: Summary, path: str | Path, job: Job, sources: Sources | None = None
) -> None:
    """Where nothing is known of the trees' wood, as in a photo, it is a report of trees and canopy."""
    sources, totals, origin = sources or Sources(), summary.totals, summary.sums.trees.origin
    units = summary.accounting.units
    has_wood = any(np.isfinite(summary.columns[q.field]).any() for q in (BIOMASS, BASAL_AREA, VOLUME))
    area = f"{format_value(units['ha'](totals['data_ha']))} {units['ha']}"
    page = Page(
        "Forest inventory" if has_wood else "Tree and canopy report",
        f"{sources.name or origin.name} · {area} · {datetime.date.today():%d %B %Y}",
    )
    page.headlines(_headlines(summary, has_wood, units))
    if summary.stands.shapes.areas().any():
        add_maps(page, summary, sources.backdrop, units)
        job.check()
    tables.add_totals(page, summary, units)
    if summary.sample:
        tables.add_sample(page, summary.sample, units)
    if summary.subtotals:
        tables.add_strata(page, summary, units)
    if len(summary.stands):
        tables.add_stands(page, summary, units)
    _diameters(page, summary, units, job)
    _tree_sizes(page, summary, units)
    tables.add_species(page, summary)
    by_equation = not (summary.model and BIOMASS in summary.model.quantities)
    if cautions := [*job.warnings, *(equation_limits(origin.equations) if by_equation else ())]:
        page.heading("Cautions")
        page.warnings(cautions)
    add_sources(page, sources, origin.frame)
    if job.repairs:
        page.heading("Repairs to the input")
        page.bullets(job.repairs)
    page.readings(job.readings)
    if summary.model:
        add_model(page, summary.model, units)
    page.heading("Method and sources")
    page.bullets([*(sources.steps or _detection(summary)), *_counting(summary, units), *_equations(summary)])
    if summary.model:
        page.bullets(_intervals(summary, units))
    page.signature()
    page.save(path)


def _headlines(summary: Summary, has_wood: bool, units: Units) -> Iterator[tuple[str, object, str]]:
    totals = summary.totals
    if not has_wood:
        yield "Trees", int(totals["detected"]), "counted"
    for quantity in REPORTED:
        unit = units[quantity.rate_unit]
        if np.isfinite(totals[quantity.field]):
            yield (
                f"{quantity.label} ({unit})",
                unit(totals[quantity.field]),
                _certainty(summary, quantity, units),
            )
    if not has_wood and np.isfinite(totals["cover_pct"]):
        yield "Canopy cover (%)", totals["cover_pct"], "of the mapped ground"
    if not has_wood and np.isfinite(crowns := summary.sums.column("crown_d_m")).any():
        yield f"Crown diameter ({units['m']})", units["m"](np.nanmedian(crowns)), "the median"


def _certainty(summary: Summary, quantity: Quantity, units: Units) -> str:
    _, low, high = (units[quantity.rate_unit](summary.totals[name]) for name in quantity.interval_fields)
    if np.isfinite(low):
        return f"90% interval {tables.span(low, high)}"
    return "from a field list" if summary.sums.trees.origin.from_field else "uncalibrated; no interval"


def _diameters(page: Page, summary: Summary, units: Units, job: Job) -> None:
    classes, totals = summary.classes, summary.totals
    if not (classes.are_known and totals[STEMS.field] > 0):
        return
    classes.warn_if_borrowed(job)
    mean = classes.mean().matched(*(np.array([totals[q.field]]) for q in (STEMS, BASAL_AREA)))
    if classes.are_calibrated:
        caption = "Estimated from the field plots that are most alike, with the stems under the canopy."
    elif summary.sums.trees.origin.from_field:
        caption = "The listed stems."
    else:
        caption = "Diameters of the detected trees; those hidden under the canopy are not shown."
    page.heading("Stand table")
    page.figure(
        lambda figure: draw_classes(figure.subplots(), {"": mean.stems[0]}, CLASS_CM, units),
        caption,
        (7.5, 2.6),
    )
    tables.add_stand_table(page, mean, totals["data_ha"], units)


def _tree_sizes(page: Page, summary: Summary, units: Units) -> None:
    sums = summary.sums
    sizes = [name for name in _SIZES if np.isfinite(sums.column(name)).any()]
    if not sizes or not sums.hectares.any():
        return

    def draw(figure: Any) -> None:
        for axes, name in zip(figure.subplots(1, len(sizes), squeeze=False)[0], sizes):
            values, colour = units["m"](sums.column(name)), GREEN if name == "height_m" else BLUE
            known, top = np.isfinite(values), np.nanmax(values)
            step = next((step for step in (0.1, 0.25, 0.5, 1, 2, 5, 10) if top / step <= 24), top / 24)
            edges = np.arange(0, top + 1.001 * step, step)
            counts, _ = np.histogram(values[known], edges, weights=sums.weight[known])
            axes.bar(
                edges[:-1], counts / units["ha"](sums.hectares.sum()), 0.9 * step, align="edge", color=colour
            )
            axes.set(xlabel=f"{_SIZES[name]} ({units['m']})", ylabel=f"Trees per {units.area_word}")

    page.heading("Tree sizes")
    page.figure(draw, f"The {'listed' if sums.trees.origin.from_field else 'detected'} trees.", (7.5, 2.6))


def _detection(summary: Summary) -> Iterator[str]:
    if record := summary.sums.trees.origin.detector:
        trained = ", trained on field plots" if record.model else ""
        yield f"The trees were found in {record.input_name} by the method {record.method}{trained}."


def _counting(summary: Summary, units: Units) -> Iterator[str]:
    counting, columns = summary.counting, summary.columns
    link = f"that its field {counting.plot_field} names" if counting.plot_field else "that holds its top"
    yield (
        f"A tree belongs to the stand {link}. Figures per {units.area_word} are for the part of a stand "
        "that has data."
    )
    if np.isfinite(columns["h_top_m"]).any():
        yield (
            f"Top height is the mean of the {units['per ha'](100):.0f} tallest trees on each "
            f"{units.area_word}."
        )
    if np.isfinite(columns["cover_pct"]).any():
        yield f"Cover is {summary.cover_basis}."
    if counting.count_field:
        yield f"The listed trees are a sample, expanded to each stand's stem count in {counting.count_field}."
    if counting.min_dbh:
        yield f"Stems thinner than {units['cm'](counting.min_dbh):.3g} {units['cm']} are left out."
    if counting.corrects:
        yield f"Sums are multiplied by 1 + omission − commission, after {AYREY}."


def _equations(summary: Summary) -> Iterator[str]:
    trees, totals, root_ratio = summary.sums.trees, summary.totals, summary.accounting.root_ratio
    calibrated = summary.model.quantities if summary.model else {}
    if BIOMASS not in calibrated:
        yield from (f"Tree biomass comes from {describe_source(name)}." for name in trees.origin.equations)
    if VOLUME not in calibrated:
        yield from (f"Stem volume comes from {describe_volume(name)}." for name in trees.origin.volumes)
    if trees.knows("dbh_cm") and not trees.origin.from_field and BASAL_AREA not in calibrated:
        yield f"Stem diameters that the tree layer did not already hold are estimated from the crown, after {JUCKER}."
    if totals[BIOMASS.field] > 0:
        if BIOMASS not in calibrated:
            yield (
                "H is height and CD crown diameter in m, DBH stem diameter in cm, and ρ wood density in "
                "g/cm³."
            )
        roots = "Roots, dead wood and soil are not included."
        if root_ratio is not None:
            roots = (
                f"Roots are {root_ratio:g} times the biomass, with no error of their own; dead wood and "
                "soil are left out."
            )
        yield (
            "Biomass is the dry mass above ground. Carbon is "
            f"{totals[CARBON.field] / totals[BIOMASS.field]:.2f} of it, and CO₂ is 44/12 of the carbon. {roots}"
        )


def _intervals(summary: Summary, units: Units) -> Iterator[str]:
    yield (
        "The model is applied in cells the size of its plots. The true value should lie within an "
        "interval nine times in ten, where the plots are typical of the forest. Uncertainty, ±, is half "
        "that interval as a share of the value. Intervals narrow with area, but keep the errors that "
        "cells have in common. They do not include any error in the equations by which the plots' own "
        "figures were worked out."
    )
    if summary.sample:
        yield (
            f"The total is the model-assisted estimate, after {MANDALLAZ}: the map's mean per "
            f"{units.area_word}, plus the plots' mean residual. Its variance is design-based, from the "
            "residuals of clusters that were held out."
        )
