"""The report on training a biomass model."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..reports.colours import BLUE, GREY
from ..reports.page import Page, format_value
from ..runtime.job import Job
from .methods import AUTO, BIOMASS, METHODS, UNITS
from .model import RANGE_METRICS
from .training import Training

_NEEDS = {
    "height": "tree heights",
    "crown_d": "crown sizes",
    "broadleaf": "each tree's group",
    "chm": "the canopy height model (CHM)",
    "points": "the point cloud (POINTS)",
}


def write_training_report(training: Training, path: str | Path, job: Job) -> None:
    model = training.model
    page = Page("Biomass model", f"Fitted to {model.plots} plots of {model.plot_ha:.3g} ha")
    page.text(
        f"Every error here is that of plots which were held out, in {training.folds} turns. "
        + "The choice of method was made afresh in each turn, so its cost is included. "
        * (model.method == AUTO)
        + f"To be applied, the model needs {', '.join(_NEEDS[name] for name in sorted(model.needs)) or 'only tops'}, "
        "with trees detected in the same way as here."
    )
    page.warnings(job.warnings)
    for quantity in model.quantities:
        _quantity(page, training, quantity)
    page.heading("Training range")
    page.text("Stands are flagged where more than a quarter of their area lies well outside these ranges.")
    page.table(
        ["Metric", "Lowest", "Highest"], [[RANGE_METRICS[name], *ends] for name, ends in model.ranges.items()]
    )
    page.heading("Plots")
    header, columns = ["Plot"], []
    for quantity, observed in training.observed.items():
        header += [f"Field ({UNITS[quantity]})", f"Held out ({UNITS[quantity]})"]
        columns += [observed, training.selections[quantity].held_out]
    page.table(header, list(zip(training.names, *columns)))
    page.save(path)


def _quantity(page: Page, training: Training, quantity: str) -> None:
    estimator, uncertainty, scores = training.model.quantities[quantity]
    observed, selection, unit = training.observed[quantity], training.selections[quantity], UNITS[quantity]
    page.heading("Biomass" if quantity == BIOMASS else "Stem density")
    page.headlines(
        [
            (f"RMSE ({unit})", scores.rmse, f"{scores.rmse / observed.mean():.0%} of the mean"),
            (f"Bias ({unit})", scores.bias, "above 0 is too high"),
            (f"Guessing the mean ({unit})", scores.guess_rmse, "the RMSE to beat"),
        ]
    )
    page.figure(
        partial(_scatter, observed, selection.held_out, unit),
        "Each plot, held out. The line is a perfect estimate.",
        (4.2, 4.0),
    )
    several = "the mean of these" if len(estimator.members) > 1 else "this"
    page.text(
        f"With height H and crown diameter CD in m, and T or D trees per hectare, the estimate is {several}:"
    )
    page.bullets(f"{name}, in {unit}: {member.describe()}" for name, member in estimator.members.items())
    ranked = sorted(selection.errors.items(), key=lambda item: item[1])
    rows = [[name, _titled(name), error, "yes" * (name in estimator.members)] for name, error in ranked]
    page.table(["Method", "What it is", f"RMSE ({unit})", "Used"], rows)
    if training.model.method == AUTO and ranked[0][0] not in estimator.members:
        page.text("The plots cannot tell errors this close apart, so the steadier method is used.")
    margins = [
        f"±{format_value(uncertainty.typical_margin(ha, training.model.plot_ha))} for {ha:.3g} ha"
        for ha in (training.model.plot_ha, 1, 10)
    ]
    source = (
        "as neighbouring plots show"
        if uncertainty.stand_share_measured
        else "by assumption, since too few plots are neighbours"
    )
    page.text(
        f"At the plots' mean, the 90% interval in {unit} is {', '.join(margins)}. A stand's cells have "
        f"{uncertainty.stand_share:.0%} of their error variance in common, {source}."
    )


def _titled(name: str) -> str:
    method = METHODS[name]
    return method.title.capitalize() + (f"; {method.citation}" if method.citation else "")


def _scatter(observed: np.ndarray, held_out: np.ndarray, unit: str, figure: Any) -> None:
    axes, top = figure.subplots(), 1.05 * max(observed.max(), held_out.max())
    axes.plot([0, top], [0, top], color=GREY, linewidth=1)
    axes.scatter(held_out, observed, 22, BLUE, alpha=0.8, linewidths=0)
    axes.set(
        xlim=(0, top), ylim=(0, top), xlabel=f"Estimated ({unit})", ylabel=f"Field ({unit})", aspect="equal"
    )
