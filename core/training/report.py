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
from ..reports.agreement import add_agreement
from ..reports.colours import BLUE, GREY
from ..reports.page import Page, format_value
from .options import COMBINATIONS
from .scoring import count_correlation, fit_biomass, observed_biomass, plot_counts
from .trainer import TrainedDetector

_OPTIMIZER_NAMES = {"nelder_mead": "the modified Nelder–Mead search", "genetic": "the genetic algorithm"}
_BACKDROP_CELLS = 400


def write_report(
    trained: TrainedDetector, path: str | Path, warnings: Sequence[str], readings: Sequence[str] = ()
) -> None:
    model, first = trained.model, trained.held_out.results[0].plot
    record = model.training
    page = Page(
        f"Trained detector: {model.detector.title}",
        f"{first.source.name}, {record['plots']} plots with {record['trees']:,.0f} trees",
    )
    page.headlines(_headlines(trained))
    page.warnings(warnings)
    page.text(
        f"All figures are cross-validated: the plots were split into {record['folds']} parts, keeping groups "
        "together, and each part was scored by a model that had not seen it. They are what to expect on new "
        "ground like these plots, in imagery like this."
    )
    if first.reference:
        has_heights = any(result.plot.trees.knows("height_m") for result in trained.held_out.results)
        page.text(rule_text(first.reference.rule, has_heights))
    _predictions(page, trained)
    _method_scores(page, trained)
    _search(page, trained)
    _settings(page, model)
    if model.biomass:
        _equation(page, trained)
    _plots(page, trained)
    page.readings(readings)
    page.save(path)


def _headlines(trained: TrainedDetector) -> list[tuple[str, object, str]]:
    scores = trained.model.scores
    f1_note = f"precision {format_value(scores.precision)}, recall {format_value(scores.recall)}"
    count_note = f"guessing the mean: {format_value(scores.count_baseline_rmse)}"
    biomass_note = f"guessing the mean: {format_value(scores.biomass_baseline_rmse)}"
    cards = [
        ("F1", scores.f1, f1_note),
        ("Count RMSE (trees a plot)", scores.count_rmse, count_note),
        ("Count bias (trees a plot)", scores.count_bias, "detected less counted"),
        ("Biomass RMSE (t/ha)", scores.biomass_rmse, biomass_note),
    ]
    return [card for card in cards if not math.isnan(card[1])]


def _predictions(page: Page, trained: TrainedDetector) -> None:
    held_out = trained.held_out
    counted, detected = plot_counts(held_out.results)
    panels = [(counted, detected, "Trees counted in the plot", "Trees detected")]
    if held_out.biomass:
        observed = observed_biomass(held_out.results)
        panels.append((observed, np.array(held_out.biomass), "Plot biomass (t/ha)", "Predicted (t/ha)"))

    page.heading("Predicted against observed")
    varies = np.ptp(counted) and np.ptp(detected)
    r = f" The counts correlate with r = {count_correlation(held_out.results):.2f}." if varies else ""
    add_agreement(page, panels, f"Each point is a held-out plot, and on the line it is right.{r}")

    results, has_trees = held_out.results, trained.objective.name == "trees"
    errors = [-r.matched.f1 if has_trees else abs(r.detected - r.plot.count) for r in results]
    views = [_view(trained, index) for index in best_and_worst(errors)]
    add_plot_views(page, views, "Held-out plots with their detections: the best first, and the worst last.")


def _view(trained: TrainedDetector, index: int) -> PlotView:
    result = trained.held_out.results[index]
    plot, width = result.plot, 100 * math.sqrt(result.plot.hectares)
    counts = f"{result.detected} found, {plot.count:g} counted"
    summary = f"F1 {result.matched.f1:.2f}" if plot.reference else counts
    backdrop = plot.scene(max(plot.source.grid.cell, width / _BACKDROP_CELLS), 0.1 * width)
    found = trained.held_out.trees[index]
    return PlotView(f"{plot.name}\n{summary}", plot.outline, found, plot.reference, backdrop)


def _method_scores(page: Page, trained: TrainedDetector) -> None:
    if not trained.method_scores:
        return
    name = trained.objective.score_name
    page.heading("The choice of method")
    page.text(
        "A quick trial on a few plots drops the weak methods, and the best cross-validated score wins. "
        "Where several come close, the winner's score is a little flattered by having been chosen."
    )
    rows = []
    for score in trained.method_scores:
        remark = "Chosen." if score.detector is trained.model.detector else score.remark
        rows.append((score.detector.name, score.trial, score.validated, remark))
    page.table(("Method", f"Trial {name}", f"Cross-validated {name}", ""), rows)


def _search(page: Page, trained: TrainedDetector) -> None:
    final, record = trained.final, trained.model.training
    page.heading("The fit")
    page.text(f"Method: {trained.model.detector.citation}")
    if final.notes:
        page.bullets(final.notes)
    searches = [search for search in final.searches if search.history]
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
            colour, width = (BLUE, 2) if search.method is final.members[0] else (GREY, 1)
            steps = np.arange(len(search.history)) + 1
            axes.step(steps, search.history, where="post", color=colour, linewidth=width)
        axes.set(xlabel="Evaluations", ylabel=f"Best {trained.objective.score_name} so far")

    caption = (
        "Each search on the plots that it was fitted to, which flatters it. Blue is the model that is mapped."
    )
    page.figure(draw, caption, (7.5, 2.8))


def _settings(page: Page, model: DetectorModel) -> None:
    mapped = model.members[0]
    settings = mapped.settings.to_dict()
    page.heading("Settings")
    rows = []
    for each in model.detector.parameters:
        if each.applies_to(mapped.kind) and (value := settings[each.name]) is not None:
            text = f"{value:.4g} {each.unit}" if isinstance(value, float) else str(value)
            rows.append((each.label, each.name.upper(), text))
    page.table(("Setting", "Name", "Value"), rows)


def _equation(page: Page, trained: TrainedDetector) -> None:
    constant, height, density = fit_biomass(trained.final.results).coefficients
    page.text(
        f"A tree's biomass in kg is exp({constant:.4g}) · H^{height:.4g} · D^{density:.4g}, with H its height in "
        "metres and D the detected trees per hectare. Do not use it beyond stands like these."
    )


def _plots(page: Page, trained: TrainedDetector) -> None:
    held_out = trained.held_out
    header, rows = ["Plot", "Part", "Counted", "Detected"], []
    for result, fold in zip(held_out.results, held_out.folds.tolist()):
        rows.append([result.plot.name, fold + 1, f"{result.plot.count:g}", result.detected])
        if result.plot.reference:
            rows[-1] += [*result.matched, result.matched.f1]
    if trained.objective.name == "trees":
        header += ["Hits", "Misses", "False", "F1"]
    if held_out.biomass:
        header += ["Biomass (t/ha)", "Predicted (t/ha)"]
        for row, result, predicted in zip(rows, held_out.results, held_out.biomass):
            row += [result.plot.biomass, predicted]
    page.heading("Every plot, held out")
    page.table(header, sorted(rows, key=lambda row: str(row[0])))
