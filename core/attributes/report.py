"""The report of `trainattribute`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..data.fields import TREE_FIELDS
from ..metrics.trees.fields import ALL_METRICS
from ..ml.metrics import confusion_matrix
from ..reports.agreement import add_agreement
from ..reports.colours import BLUE
from ..reports.page import Page, format_value
from ..runtime.arithmetic import ratio
from .training import AttributeTraining

_ALIASES = {field.name: field.alias for field in (*TREE_FIELDS, *ALL_METRICS)}
_SCORE_NAMES = {
    "balanced_accuracy": "Balanced accuracy",
    "accuracy": "Accuracy",
    "rmse": "RMSE",
    "bias": "Bias",
    "r2": "R²",
}
_MAX_BARS = 12


def write_report(
    training: AttributeTraining, path: str | Path, warnings: Sequence[str] = (), readings: Sequence[str] = ()
) -> None:
    pairs, model = training.pairs, training.model
    page = Page(f"Predicting {model.target}", f"{model.title.capitalize()} on {len(pairs):,} paired trees")
    page.warnings(warnings)
    if model.classes:
        _add_classes(page, training)
    else:
        _add_numbers(page, training)

    page.heading("How it was measured")
    page.text(
        f"{len(pairs):,} of {pairs.stem_count:,} stems were used. Trees pair when {pairs.rule}. They were "
        f"split into {pairs.grouping}, and each tree was predicted by a model that had seen none of its "
        "group. The scores hold for crowns like the paired ones, which are mostly in the upper canopy, and "
        "for this survey's sensor and season."
    )
    shown = [name for name in _SCORE_NAMES if name in training.methods[0].scores]
    rows = [[tried.models[0].title.capitalize(), *map(tried.scores.get, shown)] for tried in training.methods]
    page.table(["Method", *(_SCORE_NAMES[name] for name in shown)], rows)
    _add_importance(page, training)
    page.readings(readings)
    page.save(path)


def _add_classes(page: Page, training: AttributeTraining) -> None:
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
    predicted = training.methods[0].held_out.argmax(axis=1)
    counts = confusion_matrix(training.pairs.observed, predicted, len(classes))
    recall, precision = (ratio(np.diag(counts), counts.sum(axis=axis)) for axis in (1, 0))
    rows = [[name, *row.tolist(), share] for name, row, share in zip(classes, counts, recall)]
    rows.append(["Share of predictions right", *precision, None])
    page.table(["In the field", *classes, "Share found"], rows)


def _add_numbers(page: Page, training: AttributeTraining) -> None:
    scores, observed = training.model.scores, training.pairs.observed
    page.headlines(
        [
            ("RMSE", scores["rmse"], f"the field values vary by {format_value(observed.std())}"),
            ("Bias", scores["bias"], f"within ±{format_value(scores['equivalence'])} by an equivalence test"),
            ("R²", scores["r2"], "on held-out trees"),
        ]
    )
    panel = observed, training.methods[0].held_out, f"{training.model.target} in the field", "Predicted"
    add_agreement(page, [panel], "Held-out predictions against the field values.", from_zero=False)


def _add_importance(page: Page, training: AttributeTraining) -> None:
    columns = sorted(training.importance, key=lambda column: -training.importance[column])
    rises = 100 * np.array([training.importance[column] for column in columns])
    meanings = [_ALIASES.get(str(column), str(column)) for column in columns]

    def draw(figure: Any) -> None:
        axes, bars = figure.subplots(), range(min(_MAX_BARS, len(columns)))
        axes.barh(bars, rises[:_MAX_BARS], color=BLUE)
        axes.set(yticks=bars, yticklabels=meanings[:_MAX_BARS], xlabel="Rise in error (%)")
        axes.invert_yaxis()

    page.heading("Importance of each metric")
    page.text(
        "How much the held-out error grows when one metric is shuffled among the trees. "
        "Metrics that say the same thing share their importance."
    )
    page.figure(draw, "The metrics that matter most.")
    used = set(training.model.inputs.columns)
    rows = [
        [str(column), meaning, "yes" if column in used else "no", format_value(round(rise, 1) + 0.0, 1)]
        for column, meaning, rise in zip(columns, meanings, rises)
    ]
    page.table(["Field", "Meaning", "In the model", "Rise in error (%)"], rows)
