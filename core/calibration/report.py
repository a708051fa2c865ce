"""The report on training a biomass model."""

from __future__ import annotations

from pathlib import Path

from ..data.quantities import Quantity
from ..data.units import METRIC, Units
from ..reports.page import Page, format_value
from ..runtime.job import Job
from .methods import AUTO, METHODS
from .model import RANGE_METRICS
from .training import BiomassTraining
from .wording import add_agreements, add_classes, least_diameter

_NEEDS = {
    "height_m": "tree heights",
    "crown_d_m": "crown sizes",
    "broadleaf": "each tree's group",
    "chm": "the canopy height model (CHM)",
    "points": "the point cloud (POINTS)",
}


def write_training_report(
    training: BiomassTraining, path: str | Path, job: Job, units: Units = METRIC
) -> None:
    model = training.model
    page = Page(
        "Biomass model", f"Fitted to {model.plots} plots of {units['ha'](model.plot_ha):.3g} {units['ha']}"
    )
    chosen = "The choice of method was made afresh in each turn, so its cost is included. "
    needs = ", ".join(_NEEDS[name] for name in sorted(model.needs)) or "only tops"
    page.text(
        f"Every error here is that of plots which were held out, in {len(training.folds)} turns. "
        f"{chosen if model.method == AUTO else ''}"
        f"To be applied, the model needs {needs}, with trees detected in the same way as here."
    )
    if record := model.field:
        page.bullets(
            [
                f"The plots are those of {record.name}. {least_diameter(record.min_dbh, units)}",
                *record.sources,
            ]
        )
    page.warnings(job.warnings)
    for quantity in model.quantities:
        _quantity(page, training, quantity, units)
    if training.classes:
        add_classes(page, *training.classes, units)
    page.heading("Training range")
    page.text("Stands are flagged where more than a quarter of their area lies well outside these ranges.")
    ranges = [[RANGE_METRICS[name], *ends] for name, ends in model.ranges.items()]
    page.table(["Metric", "Lowest", "Highest"], ranges)
    page.readings(job.readings)
    page.heading("Plots")
    header, columns = ["Plot"], []
    for quantity, observed in training.observed.items():
        unit = units[quantity.full_rate_unit]
        header += [f"{quantity.label} ({unit})", "Held out"]
        columns += [unit(observed), unit(training.choices[quantity].held_out)]
    page.table(header, zip(training.names, *columns))
    page.save(path)


def _quantity(page: Page, training: BiomassTraining, quantity: Quantity, units: Units) -> None:
    estimator, uncertainty, scores = training.model.quantities[quantity]
    observed, choice, unit = (
        training.observed[quantity],
        training.choices[quantity],
        units[quantity.full_rate_unit],
    )
    page.heading(quantity.title)
    page.headlines(
        [
            (f"RMSE ({unit})", unit(scores.rmse), f"{scores.rmse / observed.mean():.0%} of the mean"),
            (f"Bias ({unit})", unit(scores.bias), "above 0 is too high"),
            (f"Guessing the mean ({unit})", unit(scores.baseline_rmse), "the RMSE to beat"),
        ]
    )
    add_agreements(
        page,
        {quantity: (observed, choice.held_out)},
        "Each plot, held out. The line is a perfect estimate.",
        units,
    )
    several = "the mean of these" if len(estimator.members) > 1 else "this"
    page.text(
        f"With height H and crown diameter CD in m, and T or D trees per hectare, the estimate is {several}:"
    )
    page.bullets(
        f"{name}, in {quantity.full_rate_unit}: {member.describe()}"
        for name, member in estimator.members.items()
    )
    ranked = sorted(choice.errors.items(), key=lambda item: item[1])
    rows = [
        [name, _title(name), unit(error), "yes" if name in estimator.members else ""]
        for name, error in ranked
    ]
    page.table(["Method", "What it is", f"RMSE ({unit})", "Used"], rows)
    if training.model.method == AUTO and ranked[0][0] not in estimator.members:
        page.text("The plots cannot tell errors this close apart, so the steadier method is used.")
    area, plot_ha = units["ha"], training.model.plot_ha
    margins = [
        f"±{format_value(unit(uncertainty.typical_margin(ha, plot_ha)))} for {area(ha):.3g} {area}"
        for ha in (plot_ha, 1, 10)
    ]
    assumed = "by assumption, since too few plots are neighbours"
    source = "as neighbouring plots show" if uncertainty.stand_share_measured else assumed
    page.text(
        f"At the plots' mean, the 90% interval in {unit} is {', '.join(margins)}. A stand's cells have "
        f"{uncertainty.stand_share:.0%} of their error variance in common, {source}."
    )


def _title(name: str) -> str:
    method = METHODS[name]
    return method.title.capitalize() + (f"; {method.citation}" if method.citation else "")
