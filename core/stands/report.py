"""The inventory report: totals, a map, the stands, the trees' sizes, and how it was all made."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..allometry.equations import JUCKER
from ..allometry.estimator import describe_source
from ..calibration.methods import AYREY, METHODS
from ..calibration.model import BiomassModel
from ..data.quantities import BASAL_AREA, BIOMASS, CARBON, HEADLINE, OPTIONAL, STEMS, Quantity
from ..reports.colours import BLUE, GREEN
from ..reports.page import Page, format_value
from ..runtime.job import Job
from . import cautions
from .fields import DEAD_STEMS
from .map_figure import draw_map
from .summary import Summary, describe_dead
from .sums import StandSums

_MAX_ROWS = 300
_SIZES = {"height_m": "Height (m)", "dbh_cm": "Stem diameter (cm)", "crown_d_m": "Crown diameter (m)"}
_MARKS = {
    cautions.NO_DATA: "∅",
    cautions.PARTLY_NO_DATA: "*",
    cautions.OUTSIDE_RANGE: "†",
    cautions.SMALL: "‡",
}


def write_inventory_report(
    summary: Summary, path: str | Path, job: Job, source: str = "", steps: Sequence[str] = ()
) -> None:
    """`source` names the data, and `steps` say how the trees were found in it, where that is known."""
    totals = summary.totals
    area = f"{format_value(totals['data_ha'])} ha"
    name = source or summary.sums.trees.origin.name
    page = Page("Forest inventory", f"{name} · {area} · {datetime.date.today():%d %B %Y}")
    page.headlines((f"{_name(q)} ({q.rate_unit})", totals[q.field], _certainty(summary, q)) for q in HEADLINE)
    if summary.stands.shapes.areas().any():
        page.heading("Map")
        unknown = np.isnan(summary.columns["trees_ha"]).any()
        caption = "North is up. Hatched ground has no estimate." if unknown else "North is up."
        page.figure(partial(draw_map, summary), caption, (7.5, 5.5))
        job.check()
    _totals(page, summary)
    if len(summary.stands):
        _stand_table(page, summary)
    _distributions(page, summary.sums)
    _species(page, summary)
    if job.warnings:
        page.heading("Cautions")
        page.warnings(job.warnings)
    if job.repairs:
        page.heading("Repairs to the input")
        page.bullets(job.repairs)
    page.readings(job.readings)
    page.heading("Method and sources")
    page.bullets([*steps, *_method(summary)])
    page.save(path)


def _name(quantity: Quantity) -> str:
    """ "Stems" rather than "Stem density", since the name also stands beside the total."""
    return quantity.title if quantity.unit else quantity.label


def _certainty(summary: Summary, quantity: Quantity) -> str:
    value, low, high = (summary.totals[name] for name in quantity.interval_fields)
    if np.isfinite(low):
        return f"90% interval {_span(low, high)}"
    if np.isnan(value):
        return "not estimated"
    return "from a field list" if summary.sums.trees.origin.from_field else "uncalibrated; no interval"


def _span(low: float, high: float) -> str:
    decimals = int(high < 100)
    return f"{format_value(low, decimals)}–{format_value(high, decimals)}" if np.isfinite(low) else "–"


def _totals(page: Page, summary: Summary) -> None:
    totals, hectares = summary.totals, summary.totals["data_ha"]
    page.heading("Totals")
    whole = f" of the {format_value(totals['area_ha'])} ha" if hectares < 0.999 * totals["area_ha"] else ""
    page.text(
        f"{totals['detected']:,.0f} trees were counted on the {format_value(hectares)} ha{whole} that have data."
    )
    rows = []
    for quantity in (*HEADLINE, *OPTIONAL):
        value, low, high = (totals.get(name, np.nan) for name in quantity.interval_fields)
        if np.isfinite(value):
            unit = f" ({quantity.unit})" if quantity.unit else ""
            note = ", uncalibrated" if summary.model and np.isnan(low) else ""
            in_all = value * hectares, _span(low * hectares, high * hectares)
            rows.append([_name(quantity) + unit + note, value, _span(low, high), *in_all])
    _table(page, ["", "Per hectare", "90% interval", "In all", "90% interval"], rows)
    if DEAD_STEMS.name in totals:
        page.text(f"Standing dead trees are in none of these figures. They come to {describe_dead(totals)}.")


def _stand_table(page: Page, summary: Summary) -> None:
    columns, count = summary.columns, len(summary.stands)
    page.heading("Stands")
    if count > _MAX_ROWS:
        page.text(f"The {count:,} stands are too many to list. The stand layer has them all.")
        return
    marks = [
        "".join(mark for flag, mark in _MARKS.items() if flag in (flags or "").split("; "))
        for flags in columns["flags"]
    ]
    rows = [
        [
            f"{summary.stands.names[i]} {marks[i]}".strip(),
            columns["area_ha"][i],
            format_value(columns["trees_ha"][i], 0),
            _span(columns["trees_lo"][i], columns["trees_hi"][i]),
            format_value(columns["h_top_m"][i], 1),
            format_value(columns["cover_pct"][i], 0),
            format_value(columns["agb_t_ha"][i], 1),
            _span(columns["agb_lo"][i], columns["agb_hi"][i]),
            format_value(columns["carb_t_ha"][i], 1),
        ]
        for i in range(count)
    ]
    header = ["Stand", "Area (ha)", "Stems per ha", "90% interval", "Top height (m)", "Cover (%)"]
    _table(page, [*header, "Biomass (t/ha)", "90% interval", "Carbon (t/ha)"], rows)
    if legend := [f"{mark} {flag}" for flag, mark in _MARKS.items() if mark in "".join(marks)]:
        page.text("; ".join(legend) + ".")


def _table(page: Page, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """A table without the columns that hold nothing."""
    used = [i for i in range(len(header)) if any(format_value(row[i]) not in ("–", "") for row in rows)]
    page.table([header[i] for i in used], [[row[i] for i in used] for row in rows])


def _distributions(page: Page, sums: StandSums) -> None:
    sizes = [name for name in _SIZES if np.isfinite(sums.column(name)).any()][:2]
    if not sizes or not sums.hectares.any():
        return

    def draw(figure: Any) -> None:
        for axes, name in zip(figure.subplots(1, len(sizes), squeeze=False)[0], sizes):
            values, colour = sums.column(name), GREEN if name == "height_m" else BLUE
            known, top = np.isfinite(values), np.nanmax(values)
            step = next((step for step in (0.1, 0.25, 0.5, 1, 2, 5, 10) if top / step <= 24), top / 24)
            edges = np.arange(0, top + 1.001 * step, step)
            counts, _ = np.histogram(values[known], edges, weights=sums.weight[known])
            axes.bar(edges[:-1], counts / sums.hectares.sum(), 0.9 * step, align="edge", color=colour)
            axes.set(xlabel=_SIZES[name], ylabel="Trees per hectare")

    page.heading("Tree sizes")
    detected = "detected trees; those hidden under the canopy are not shown"
    seen = "listed trees" if sums.trees.origin.from_field else detected
    page.figure(draw, f"The sizes of the {seen}.", (7.5, 2.8))


def _species(page: Page, summary: Summary) -> None:
    if not summary.species:
        return
    basis = BASAL_AREA if BASAL_AREA.field in summary.columns else STEMS
    amounts = np.nan_to_num(summary.columns[basis.field]) * summary.sums.hectares
    if amounts.any():
        page.heading("Species")
        shares = [
            [name, field, np.average(np.nan_to_num(summary.columns[field]), weights=amounts)]
            for field, name in summary.species.items()
        ]
        page.table(["Species", "Field", f"Share of {basis.label.lower()} (%)"], shares)


def _method(summary: Summary) -> Iterable[str]:
    model, trees, counting = summary.model, summary.sums.trees, summary.counting
    link = f"that its field {counting.plot_field} names" if counting.plot_field else "that holds its top"
    yield (
        f"A tree belongs to the stand {link}. Figures per hectare are for the part of a stand that has data. "
        "Top height is the mean of the 100 tallest trees on each hectare."
    )
    if counting.count_field:
        yield f"The listed trees are a sample, expanded to each stand's stem count in {counting.count_field}."
    if counting.min_dbh:
        yield f"Stems thinner than {counting.min_dbh:g} cm are left out."
    if counting.corrects:
        yield f"Sums are multiplied by 1 + omission − commission, after {AYREY}."
    if model:
        yield from _calibration(model)
    if not (model and BIOMASS in model.quantities):
        yield from (f"Tree biomass comes from {describe_source(name)}." for name in trees.origin.equations)
    if trees.knows("dbh_cm") and not trees.origin.from_field:
        yield f"Stem diameters that the tree layer did not already hold are estimated from the crown, after {JUCKER}."
    if summary.totals[BIOMASS.field] > 0:
        fraction = summary.totals[CARBON.field] / summary.totals[BIOMASS.field]
        yield (
            f"Biomass is the dry mass above ground; roots, dead wood and soil are not included. Carbon is "
            f"{fraction:.2f} of it, and CO₂ is 44/12 of the carbon."
        )


def _calibration(model: BiomassModel) -> Iterable[str]:
    for quantity, (estimator, _, scores) in model.quantities.items():
        methods = (METHODS[name] for name in estimator.members)
        titles = "; and ".join(m.title + (f", after {m.citation}" if m.citation else "") for m in methods)
        yield (
            f"{quantity.title} is calibrated on {model.plots} field plots, by "
            f"{'the mean of ' if len(estimator.members) > 1 else ''}{titles}. On plots that it had not seen, it was "
            f"typically off by {format_value(scores.rmse)} {quantity.full_rate_unit} (RMSE)."
        )
    yield (
        f"The model is applied in cells of about {model.plot_ha:.3g} ha, the size of the plots. The true value "
        "should lie within an interval nine times in ten, where the plots are typical of the forest. Intervals "
        "narrow with area, but keep the errors that cells have in common. They do not include any error in the "
        "equations by which the plots' own biomass was worked out."
    )
