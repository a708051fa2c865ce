"""The report of `trainattribute`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..metrics.trees.fields import LEAF_OFF, METRICS
from ..reports.colours import BLUE, GREY
from ..reports.page import Page, format_value
from ..runtime.arithmetic import ratio
from .scores import confusion
from .training import Training, method_title

_ALIASES = {
    "height_m": "Height (m)",
    "crown_m2": "Crown area (m²)",
    "crown_d_m": "Crown diameter (m)",
    **{field.name: field.alias for field in (*METRICS, *LEAF_OFF)},
}
_SCORE_NAMES = {
    "balanced_accuracy": "Balanced accuracy",
    "accuracy": "Accuracy",
    "rmse": "RMSE",
    "bias": "Bias",
    "r2": "R²",
}
_MOST_BARS = 12


def write_report(training: Training, path: str | Path, warnings: Sequence[str] = ()) -> None:
    examples, model = training.examples, training.model
    title = method_title(model.method, bool(model.classes))
    page = Page(f"Predicting {model.target}", f"{title.capitalize()} on {len(examples):,} paired trees")
    page.warnings(warnings)
    (_add_classes if model.classes else _add_numbers)(page, training)

    page.heading("How it was measured")
    page.text(
        f"{len(examples):,} of {examples.stems:,} stems were used. Trees pair when {examples.pairing}. They were "
        f"split into {examples.grouping}, and each tree was predicted by a model that had seen none of its "
        "group. The scores hold for crowns like the paired ones, which are mostly in the upper canopy, and "
        "for this survey's sensor and season."
    )
    shown = [name for name in _SCORE_NAMES if name in training.trials[0].scores]
    page.table(
        ["Method", *(_SCORE_NAMES[name] for name in shown)],
        [
            [method_title(trial.method, bool(model.classes)).capitalize(), *(trial.scores[n] for n in shown)]
            for trial in training.trials
        ],
    )
    _add_importance(page, training)
    page.save(path)


def _add_classes(page: Page, training: Training) -> None:
    classes, scores = training.model.classes, training.model.scores
    page.headlines(
        [
            ("Balanced accuracy", scores["balanced_accuracy"], f"guessing gives {1 / len(classes):.2f}"),
            ("Accuracy", scores["accuracy"], "of all held-out trees"),
            ("Classes", len(classes), "that can be predicted"),
        ]
    )
    page.heading("Confusion matrix")
    page.text("Rows are what the field crew recorded; columns are what was predicted.")
    counts = confusion(training.examples.values, training.trials[0].held_out.argmax(axis=1), len(classes))
    found, right = (ratio(np.diag(counts), counts.sum(axis=axis)) for axis in (1, 0))
    rows = [[name, *row.tolist(), share] for name, row, share in zip(classes, counts, found)]
    page.table(
        ["In the field", *classes, "Share found"], [*rows, ["Share of predictions right", *right, None]]
    )


def _add_numbers(page: Page, training: Training) -> None:
    scores, true = training.model.scores, training.examples.values
    page.headlines(
        [
            ("RMSE", scores["rmse"], f"the field values vary by {format_value(true.std())}"),
            ("Bias", scores["bias"], f"within ±{format_value(scores['equivalence'])} by an equivalence test"),
            ("R²", scores["r2"], "on held-out trees"),
        ]
    )
    page.figure(
        partial(_draw_scatter, training), "Held-out predictions against the field values.", (4.8, 4.4)
    )


def _draw_scatter(training: Training, figure: Any) -> None:
    true, predicted, axes = training.examples.values, training.trials[0].held_out, figure.subplots()
    ends = [min(true.min(), predicted.min()), max(true.max(), predicted.max())]
    axes.plot(ends, ends, color=GREY, linewidth=1)
    axes.scatter(true, predicted, s=12, color=BLUE, alpha=0.5, linewidths=0)
    axes.set(xlabel=f"{training.model.target} in the field", ylabel="Predicted", aspect="equal")


def _add_importance(page: Page, training: Training) -> None:
    order = np.argsort(-training.importance, kind="stable")
    columns, rises = [training.examples.columns[i] for i in order], 100 * training.importance[order]
    meanings = [_ALIASES.get(str(column), str(column)) for column in columns]

    def draw(figure: Any) -> None:
        axes, bars = figure.subplots(), range(min(_MOST_BARS, len(columns)))
        axes.barh(bars, rises[:_MOST_BARS], color=BLUE)
        axes.set(yticks=bars, yticklabels=meanings[:_MOST_BARS], xlabel="Rise in error (%)")
        axes.invert_yaxis()

    page.heading("Importance of each metric")
    page.text(
        "How much the held-out error grows when one metric is shuffled among the trees. "
        "Metrics that say the same thing share their importance."
    )
    page.figure(draw, "The metrics that matter most.")
    used = set(training.model.inputs.columns)
    page.table(
        ["Field", "Meaning", "In the model", "Rise in error (%)"],
        [
            [str(column), meaning, "yes" if column in used else "no", format_value(round(rise, 1) + 0.0, 1)]
            for column, meaning, rise in zip(columns, meanings, rises)
        ],
    )
