"""The tables of the inventory report. A column that would hold nothing is left out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..calibration.classes import CLASS_CM, ClassTally
from ..calibration.uncertainty import Interval
from ..data.quantities import (
    BASAL_AREA,
    BIOMASS,
    CALIBRATED,
    CARBON,
    CO2,
    REPORTED,
    STEMS,
    TOTAL_CO2,
    VOLUME,
    WITH_ROOTS,
    Quantity,
)
from ..data.units import Unit, Units
from ..reports.page import Page, format_value
from . import cautions
from .fields import DEAD_STEMS
from .sampled import SampleEstimates
from .summary import Summary
from .totals import describe_dead

_MAX_ROWS = 300
_MARKS = {
    cautions.NO_DATA: "∅",
    cautions.PARTLY_NO_DATA: "*",
    cautions.OUTSIDE_RANGE: "†",
    cautions.SMALL: "‡",
}
Figures = Mapping[str, float]


def name_of(quantity: Quantity) -> str:
    """ "Stems" rather than "Stem density", since the name also stands beside the total."""
    return quantity.title if quantity.unit else quantity.label


def span(low: float, high: float) -> str:
    decimals = int(high < 100)
    return f"{format_value(low, decimals)}–{format_value(high, decimals)}" if np.isfinite(low) else "–"


def add_totals(page: Page, summary: Summary, units: Units) -> None:
    totals, hectares, area = summary.totals, summary.totals["data_ha"], units["ha"]
    page.heading("Totals")
    whole = f" of the {format_value(area(totals['area_ha']))}" if hectares < 0.999 * totals["area_ha"] else ""
    cover = (
        f" The canopy covers {totals['cover_pct']:.0f}% of that ground." if totals["cover_pct"] >= 0 else ""
    )
    page.text(
        f"{totals['detected']:,.0f} trees were counted on the {format_value(area(hectares))}{whole} {area} "
        f"that have data.{cover}"
    )
    rows = []
    for quantity in (*REPORTED, *WITH_ROOTS):
        figures = np.array([totals.get(name, np.nan) for name in quantity.interval_fields])
        if np.isfinite(figures[0]):
            unit = units[quantity.unit]
            label = name_of(quantity) + (f" ({unit})" if quantity.unit else "")
            label += ", uncalibrated" if summary.model and np.isnan(figures[1]) else ""
            rate, in_all = units[quantity.rate_unit](figures), unit(figures * hectares)
            rows.append(
                [
                    label,
                    rate[0],
                    span(*rate[1:]),
                    format_value(in_all[0], None if quantity.unit else 0),
                    span(*in_all[1:]),
                    _percent(*figures),
                ]
            )
    per_area = f"Per {units.area_word}"
    _table(page, ["", per_area, "90% interval", "In all", "90% interval", "Uncertainty"], rows)
    if DEAD_STEMS.name in totals:
        page.text(
            f"Standing dead trees are in none of these figures. They come to {describe_dead(totals, units)}."
        )


def add_sample(page: Page, sample: SampleEstimates, units: Units) -> None:
    page.heading("With and without the survey")
    clusters = f" in {sample.clusters} clusters" if sample.clusters < sample.plots else ""
    page.text(
        f"The {sample.plots} plots{clusters} are taken as a random or systematic sample of this ground"
        f"{', within each stratum' if sample.strata else ''}. The totals are the model's map, corrected by "
        "what it misses on those plots, so they differ a little from the sum of the stands."
    )
    rows = []
    for quantity in filter(sample.assisted.__contains__, REPORTED):
        unit = units[quantity.rate_unit]
        cells = (
            cell
            for found in (sample.assisted, sample.alone)
            for cell in _interval_cells(found[quantity], unit)
        )
        rows.append([f"{quantity.label} ({unit})", unit(sample.mapped[quantity].value[0]), *cells])
    page.table(["", "Map", "Map and plots", "90% interval", "±", "Plots alone", "90% interval", "±"], rows)


def add_strata(page: Page, summary: Summary, units: Units) -> None:
    page.heading("Strata")
    named = [*summary.subtotals.items(), ("Total", summary.totals)]
    _rates(page, "Stratum", named, units)
    _amounts(page, "Stratum", named, units)


def add_stands(page: Page, summary: Summary, units: Units) -> None:
    columns, count = summary.columns, len(summary.stands)
    page.heading("Stands")
    if count > _MAX_ROWS:
        page.text(f"The {count:,} stands are too many to list. The stand layer has them all.")
        return
    marks = [
        "".join(mark for flag, mark in _MARKS.items() if flag in (flags or "").split("; "))
        for flags in columns["flags"]
    ]
    names = (f"{name} {mark}".strip() for name, mark in zip(summary.stands.names, marks))
    named = [(name, {key: values[i] for key, values in columns.items()}) for i, name in enumerate(names)]
    _rates(page, "Stand", named, units)
    if legend := [f"{mark} {flag}" for flag, mark in _MARKS.items() if mark in "".join(marks)]:
        page.text("; ".join(legend) + ".")
    if count > 1:
        _amounts(page, "Stand", [*named, ("Total", summary.totals)], units)


def add_stand_table(page: Page, classes: ClassTally, hectares: float, units: Units) -> None:
    """The forester's stand table: stems and basal area in each class of diameter."""
    (stems,), (basal,) = classes
    size, per_area, basal_unit = units["cm"], units[STEMS.rate_unit], units[BASAL_AREA.rate_unit]
    labels = [
        "–".join(format_value(size(CLASS_CM * edge), int(units.is_us)) for edge in (i, i + 1))
        for i in range(len(stems))
    ]
    listed = [
        *((labels[i], stems[i], basal[i]) for i in np.flatnonzero(stems > 0)),
        ("All", stems.sum(), basal.sum()),
    ]
    rows = [
        [
            label,
            format_value(per_area(count), 1),
            format_value(count * hectares, 0),
            format_value(basal_unit(area), 2),
        ]
        for label, count, area in listed
    ]
    page.table(
        [f"Diameter ({size})", f"Stems {per_area}", "Stems in all", f"Basal area ({basal_unit})"], rows
    )


def add_species(page: Page, summary: Summary) -> None:
    basis = BASAL_AREA if summary.sums.trees.knows("dbh_cm") else STEMS
    amounts = np.nan_to_num(summary.columns[basis.field]) * summary.sums.hectares
    if summary.species and amounts.any():
        page.heading("Species")
        shares = [
            [name, field, np.average(np.nan_to_num(summary.columns[field]), weights=amounts)]
            for field, name in summary.species.items()
        ]
        page.table(["Species", "Field", f"Share of {basis.label.lower()} (%)"], shares)


def _rates(page: Page, kind: str, named: Sequence[tuple[str, Figures]], units: Units) -> None:
    area, height, shown = units["ha"], units["m"], [q for q in REPORTED if q in CALIBRATED]
    header = [kind, f"Area ({area})", "Cover (%)", f"Top height ({height})"]
    header += [text for q in shown for text in (f"{q.label} ({units[q.rate_unit]})", "±")]
    rows = []
    for name, figures in named:
        top = format_value(height(figures.get("h_top_m", np.nan)), 1)
        rows.append([name, area(figures["area_ha"]), format_value(figures["cover_pct"], 0), top])
        for quantity in shown:
            value, low, high = (figures[field] for field in quantity.interval_fields)
            decimals = 1 if quantity in (BASAL_AREA, BIOMASS) else 0
            rows[-1] += [format_value(units[quantity.rate_unit](value), decimals), _percent(value, low, high)]
    _table(page, header, rows)


def _amounts(page: Page, kind: str, named: Sequence[tuple[str, Figures]], units: Units) -> None:
    area, shown = units["ha"], (STEMS, VOLUME, BIOMASS, CARBON, CO2, TOTAL_CO2)
    header = [
        kind,
        f"With data ({area})",
        *(q.label + (f" ({units[q.unit]})" if q.unit else "") for q in shown),
    ]
    rows = []
    for name, figures in named:
        amounts = (units[q.unit](figures.get(q.field, np.nan) * figures["data_ha"]) for q in shown)
        cells = (format_value(amount, None if q.unit else 0) for q, amount in zip(shown, amounts))
        rows.append([name, area(figures["data_ha"]), *cells])
    page.text(f"In all, for each {kind.lower()}:")
    _table(page, header, rows)


def _interval_cells(interval: Interval, unit: Unit) -> list[object]:
    value, low, high = (unit(end[0]) for end in interval)
    return [value, span(low, high), _percent(value, low, high)]


def _percent(value: float, low: float, high: float) -> str:
    if not (value > 0 and low >= 0):
        return "–"
    percent = 100 * (high - value) / value
    return f"±{percent:,.{int(percent < 10)}f}%"


def _table(page: Page, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    used = [i for i in range(len(header)) if any(format_value(row[i]) not in ("–", "") for row in rows)]
    page.table([header[i] for i in used], [[row[i] for i in used] for row in rows])
