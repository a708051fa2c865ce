"""The report of a training run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..accuracy.pictures import PlotView, add_plot_views, best_and_worst
from ..accuracy.report import rule_text
from ..detectors.model import DetectorModel
from ..reports.agreement import draw_agreement
from ..reports.colours import BLUE, GREY
from ..reports.page import Page, format_value
from .combining import correlation
from .objectives import fit_biomass
from .options import COMBINATIONS
from .trainer import Training

_OPTIMIZER_NAMES = {"nelder_mead": "the modified Nelder–Mead search", "genetic": "the genetic algorithm"}
_BACKDROP_CELLS = 400


def write_report(training: Training, path: str | Path, warnings: Sequence[str]) -> None:
    model, first = training.model, training.validation.outcomes[0].example
    record = model.training
    page = Page(
        f"Trained detector: {model.detector.title}",
        f"{first.source.raster.name}, {record['plots']} plots with {record['trees']:,.0f} trees",
    )
    page.headlines(_headlines(training))
    page.warnings(warnings)
    page.text(
        f"All figures are cross-validated: the plots were split into {record['folds']} parts, keeping groups "
        "together, and each part was scored by a model that had not seen it. They are what to expect on new "
        "ground like these plots, in imagery like this."
    )
    if first.reference:
        has_heights = any(outcome.example.trees.knows("height_m") for outcome in training.validation.outcomes)
        page.text(rule_text(first.reference.rule, has_heights))
    _predictions(page, training)
    _standings(page, training)
    _search(page, training)
    _settings(page, model)
    if model.biomass:
        _equation(page, training)
    _plots(page, training)
    page.save(path)


def _headlines(training: Training) -> list[tuple[str, object, str]]:
    scores = training.model.scores
    cards = [
        (
            "F1",
            scores.f1,
            f"precision {format_value(scores.precision)}, recall {format_value(scores.recall)}",
        ),
        (
            "Count RMSE (trees a plot)",
            scores.count_rmse,
            f"guessing the mean: {format_value(scores.count_baseline_rmse)}",
        ),
        ("Count bias (trees a plot)", scores.count_bias, "detected less counted"),
        (
            "Biomass RMSE (t/ha)",
            scores.biomass_rmse,
            f"guessing the mean: {format_value(scores.biomass_baseline_rmse)}",
        ),
    ]
    return [card for card in cards if not math.isnan(card[1])]


def _predictions(page: Page, training: Training) -> None:
    validation = training.validation
    panels = [(*validation.counts, "Trees counted in the plot", "Trees detected")]
    if len(validation.biomass):
        weighed = np.array([outcome.example.biomass for outcome in validation.outcomes])
        panels.append((weighed, np.array(validation.biomass), "Plot biomass (t/ha)", "Predicted (t/ha)"))

    def draw(figure: Any) -> None:
        for place, panel in enumerate(panels, 1):
            draw_agreement(figure.add_subplot(1, len(panels), place), *panel)

    page.heading("Predicted against observed")
    varies = np.ptp(validation.counts, axis=1).all()
    r = f" The counts correlate with r = {correlation(validation.outcomes):.2f}." if varies else ""
    page.figure(
        draw, f"Each point is a held-out plot, and on the line it is right.{r}", (3.75 * len(panels), 3.5)
    )

    outcomes, has_trees = validation.outcomes, training.objective.name == "trees"
    faults = [-o.tally.f1 if has_trees else abs(o.detected - o.example.count) for o in outcomes]
    views = [_view(training, index) for index in best_and_worst(faults)]
    add_plot_views(page, views, "Held-out plots with their detections: the best first, and the worst last.")


def _view(training: Training, index: int) -> PlotView:
    outcome = training.validation.outcomes[index]
    example, width = outcome.example, 100 * math.sqrt(outcome.example.hectares)
    result = (
        f"F1 {outcome.tally.f1:.2f}"
        if example.reference
        else f"{outcome.detected} found, {example.count:g} counted"
    )
    backdrop = example.scene(max(example.source.grid.cell, width / _BACKDROP_CELLS), 0.1 * width)
    found = training.validation.found[index]
    return PlotView(f"{example.name}\n{result}", example.outline, found, example.reference, backdrop)


def _standings(page: Page, training: Training) -> None:
    if not training.standings:
        return
    name = training.objective.figure_name
    page.heading("The choice of method")
    page.text(
        "A quick trial on a few plots drops the weak methods, and the best cross-validated score wins. "
        "Where several come close, the winner's score is a little flattered by having been chosen."
    )
    page.table(
        ("Method", f"Trial {name}", f"Cross-validated {name}", ""),
        [
            (
                s.detector.name,
                s.trial,
                s.validated,
                "Chosen." if s.detector is training.model.detector else s.remark,
            )
            for s in training.standings
        ],
    )


def _search(page: Page, training: Training) -> None:
    final, record = training.final, training.model.training
    page.heading("The fit")
    page.text(f"Method: {training.model.detector.citation}")
    if final.notes:
        page.bullets(final.notes)
    searches = [search for search in final.searches if search.progress]
    if not searches:
        return
    runs = f"{len(searches)} runs" if searches[1:] else "one run"
    combination = f" Of these models, {COMBINATIONS[final.combination]}." if final.combination else ""
    page.text(
        f"The best random settings started {runs} of {_OPTIMIZER_NAMES[record['optimizer']]}, "
        f"with {record['evaluations']:,} evaluations in all.{combination} In cross-validation each part had one "
        "such run of its own."
    )

    def draw(figure: Any) -> None:
        axes = figure.add_subplot()
        for search in searches:
            shown = search.method is final.members[0]
            steps = np.arange(len(search.progress)) + 1
            axes.step(
                steps, search.progress, where="post", color=BLUE if shown else GREY, linewidth=1 + shown
            )
        axes.set(xlabel="Evaluations", ylabel=f"Best {training.objective.figure_name} so far")

    caption = (
        "Each search on the plots that it was fitted to, which flatters it. Blue is the model that is mapped."
    )
    page.figure(draw, caption, (7.5, 2.8))


def _settings(page: Page, model: DetectorModel) -> None:
    shown = model.members[0]
    page.heading("Settings")
    values = (
        (p, shown.settings.to_dict()[p.name]) for p in model.detector.parameters if p.applies_to(shown.kind)
    )
    page.table(
        ("Setting", "Name", "Value"),
        [
            (p.label, p.name.upper(), f"{value:.4g} {p.unit}" if isinstance(value, float) else str(value))
            for p, value in values
            if value is not None
        ],
    )


def _equation(page: Page, training: Training) -> None:
    constant, height, density = fit_biomass(training.final.outcomes).coefficients
    page.text(
        f"A tree's biomass in kg is exp({constant:.4g}) · H^{height:.4g} · D^{density:.4g}, with H its height in "
        "metres and D the detected trees per hectare. Do not use it beyond stands like these."
    )


def _plots(page: Page, training: Training) -> None:
    validation = training.validation
    header, rows = ["Plot", "Part", "Counted", "Detected"], []
    for outcome, fold in zip(validation.outcomes, validation.folds.tolist()):
        rows.append([outcome.example.name, fold + 1, f"{outcome.example.count:g}", outcome.detected])
        if outcome.example.reference:
            rows[-1] += [*outcome.tally, outcome.tally.f1]
    if training.objective.name == "trees":
        header += ["Hits", "Misses", "False", "F1"]
    if len(validation.biomass):
        header += ["Biomass (t/ha)", "Predicted (t/ha)"]
        for row, outcome, predicted in zip(rows, validation.outcomes, validation.biomass):
            row += [outcome.example.biomass, predicted]
    page.heading("Every plot, held out")
    page.table(header, sorted(rows, key=lambda row: str(row[0])))
