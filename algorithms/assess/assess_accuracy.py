from __future__ import annotations

import math
import re
from typing import Any

from ...core.runtime.errors import CrownwiseError
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call
from .pairing import read_rule, rule_parameters

_SCORES = {
    "F1": "F1",
    "PRECISION": "Precision",
    "RECALL": "Recall",
    "QUALITY": "Overall quality",
    "ACCURACY_INDEX": "Accuracy index (%)",
    "BLIND_F1": "F1 of a blind grid",
    "HEIGHT_RMSE": "Height RMSE (m)",
    "DIAMETER_RMSE": "Crown diameter RMSE (m)",
    "DIAMETER_MAE": "Crown diameter MAE (m)",
    "TAU": "Tau of the crown diameter classes",
}


class AssessAccuracy(Algorithm):
    id_ = "assessaccuracy"
    title = "Assess accuracy"
    help_ = (
        "Compares detected trees with trees that you mapped in the field or drew on the photo. Use it on "
        "plots that the detector was not trained on.\n\n"
        "Each tree is marked as a hit, a miss or false. The report gives precision, recall and F1 by plot "
        "and size, the errors in height and crown width, and the score that blind guessing would get."
    )
    citation = (
        "Pouliot, King and Pitt (2005), Canadian Journal of Forest Research 35, for staged overlap and the "
        "accuracy index."
    )
    keywords = ("accuracy", "validate", "match", "precision", "recall", "f1", "omission", "commission")

    def parameters(self) -> list[Any]:
        plots_help = "The areas in which every tree was mapped. Without them, every detection is judged."
        width_help = (
            "Left empty, it is the field crown_d_m if there is one, or else the width of the polygon."
        )
        second_help = "With this, the first width is the north–south one, and a stem's crown is an ellipse."
        classes_help = (
            "Scores are repeated for crowns wider than each, as in 0.3; 0.6. They are also Tau's classes."
        )
        sizes = [
            p.field("WIDTH_FIELD", "Reference crown width (m)", "REFERENCE", width_help),
            p.field("EAST_WEST_FIELD", "Reference crown width, east–west (m)", "REFERENCE", second_help),
            p.text("SIZE_CLASSES", "Crown diameter classes (m)", classes_help),
        ]
        return [
            p.layer("INPUT", "Detected crowns or tops", "any"),
            p.layer("REFERENCE", "Reference trees", "table", "Stems, tops, boxes or outlines."),
            p.layer("PLOTS", "Plots", "table", plots_help, optional=True),
            p.plot_radius(),
            p.columns(),
            *rule_parameters("REFERENCE"),
            *map(p.advanced, sizes),
            p.layer_output("OUTPUT", "Hits, misses and false trees", "point"),
            p.report_output(),
            *(p.number_output(name, label) for name, label in _SCORES.items()),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.accuracy.reading import SizeFields
        from ...core.accuracy.workflow import MARK_FIELDS, assess_layers

        scores = assess_layers(
            call.trees("INPUT"),
            call.trees("REFERENCE"),
            call.job,
            plots=call.optional_plots("PLOTS"),
            plot_radius=call.value("PLOT_RADIUS"),
            rule=read_rule(call),
            fields=SizeFields(
                height=call.value("HEIGHT_FIELD") or "",
                width=call.value("WIDTH_FIELD") or "",
                east_west_width=call.value("EAST_WEST_FIELD") or "",
            ),
            size_classes=_size_classes(call.value("SIZE_CLASSES") or ""),
            marks=call.output("OUTPUT", "assessment", MARK_FIELDS),
            report=call.optional_output("REPORT"),
        )
        return {name.upper(): None if math.isnan(score) else score for name, score in scores.items()}


def _size_classes(text: str) -> list[float]:
    # A comma between digits is a decimal one, unless the text has decimal points.
    items = re.split(r"[;,\s]" if "." in text else r";|,?\s", text)
    if not all(re.fullmatch(r"\d*[.,]?\d+", item) for item in items if item):
        raise CrownwiseError(
            f"SIZE_CLASSES cannot be read from '{text}'. Give diameters in metres, as in 0.3; 0.6."
        )
    return sorted({float(item.replace(",", ".")) for item in items if item})
