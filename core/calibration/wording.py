"""A model, and how it did on plots, in the words and charts that several reports share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..data.quantities import Quantity
from ..data.units import Units
from ..reports.agreement import add_agreement
from ..reports.diameters import draw_classes
from ..reports.page import Page, format_value
from .classes import CLASS_CM, ClassTally, class_error
from .methods import METHODS
from .model import BiomassModel


def add_model(page: Page, model: BiomassModel, units: Units) -> None:
    """What an auditor needs to know of a model: its plots, its equations, its errors and its cautions."""
    page.heading("The model")
    record, area = model.field, units["ha"]
    source = f" from {record.name}" if record else ""
    page.text(
        f"{model.name} was fitted to {model.plots} field plots{source}, of {area(model.plot_ha):.3g} "
        f"{area} on average. {least_diameter(record.min_dbh if record else None, units)} Its errors are "
        "those on plots that were held out."
    )
    rows = []
    for quantity, (estimator, uncertainty, scores) in model.quantities.items():
        unit = units[quantity.full_rate_unit]
        figures = map(unit, (uncertainty.mean, scores.rmse, scores.bias))
        share = f"{scores.rmse / uncertainty.mean:.0%}"
        rows.append([f"{quantity.label} ({unit})", ", ".join(estimator.members), *figures, share])
    page.table(["", "Method", "Plots' mean", "RMSE", "Bias", "RMSE / mean"], rows)
    page.bullets([*(record.sources if record else ()), *_equations(model)])
    if record and record.cautions:
        page.text("Its training gave these cautions:")
        page.warnings(record.cautions)


def least_diameter(min_dbh: float | None, units: Units) -> str:
    if not min_dbh:
        return "The least diameter that was counted on them is not on record."
    return (
        f"The least diameter counted is {units['cm'](min_dbh):.3g} {units['cm']}, and no figure includes "
        "thinner stems."
    )


def add_agreements(
    page: Page, pairs: Mapping[Quantity, tuple[np.ndarray, np.ndarray]], caption: str, units: Units
) -> None:
    """Estimated against observed, two quantities to a row."""
    panels = []
    for quantity, (observed, estimated) in pairs.items():
        unit = units[quantity.full_rate_unit]
        panels.append(
            (unit(observed), unit(estimated), f"{quantity.label} in the field ({unit})", "Estimated")
        )
    for start in range(0, len(panels), 2):
        add_agreement(page, panels[start : start + 2], caption)


def add_classes(page: Page, observed: ClassTally, estimated: ClassTally, units: Units) -> None:
    series = {"Field": observed.stems.mean(axis=0), "Estimated": estimated.stems.mean(axis=0)}
    low, step, high = (format_value(units["cm"](cm), int(units.is_us)) for cm in (20, 10, 50))

    def draw(figure: Any) -> None:
        draw_classes(figure.subplots(), series, CLASS_CM, units)

    page.heading("Diameter classes")
    page.text(
        f"Plot by plot, in the classes under {low} {units['cm']}, in steps of {step} up to {high}, and "
        f"above, the errors add up to {class_error(observed.stems, estimated.stems):.0%} of the stems."
    )
    page.figure(draw, "The mean of all plots.", (7.5, 2.8))


def _equations(model: BiomassModel) -> Iterator[str]:
    for quantity, (estimator, _, _) in model.quantities.items():
        forms = "; and ".join(member.describe() for member in estimator.members.values())
        several = "the mean of " if len(estimator.members) > 1 else ""
        yield f"{quantity.title}, in {quantity.full_rate_unit}, is {several}{forms}."
    used = dict.fromkeys(name for fitted in model.quantities.values() for name in fitted.estimator.members)
    methods = (
        f"{n} is {METHODS[n].title}" + (METHODS[n].citation and f", after {METHODS[n].citation}")
        for n in used
    )
    yield (
        "H is height and CD crown diameter in m, and T or D detected trees per hectare. The method "
        f"{'; '.join(methods)}. The model file holds every coefficient."
    )
