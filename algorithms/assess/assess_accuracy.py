from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any

from ...core.accuracy.rules import REFERENCE_CROWN_RULES
from ...core.runtime.errors import CrownwiseError
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call
from .pairing import read_rule, rule_parameters

if TYPE_CHECKING:
    from ...core.accuracy.assessment import Assessment

_FIGURES = {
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
        rare = {"optional": True, "advanced": True}
        return [
            p.layer("INPUT", "Detected crowns or tops", "any"),
            p.layer("REFERENCE", "Reference trees", "table", "Stems, tops, boxes or outlines."),
            p.layer("PLOTS", "Plots", "table", plots_help, optional=True),
            p.plot_radius(),
            *rule_parameters("REFERENCE"),
            p.field("WIDTH_FIELD", "Reference crown width (m)", "REFERENCE", width_help, **rare),
            p.field(
                "EAST_WEST_FIELD", "Reference crown width, east–west (m)", "REFERENCE", second_help, **rare
            ),
            p.text("SIZE_CLASSES", "Crown diameter classes (m)", classes_help, advanced=True),
            p.layer_output("OUTPUT", "Hits, misses and false trees", "point"),
            p.report_output(),
            *(p.number_output(name, label) for name, label in _FIGURES.items()),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.accuracy.assessment import assess
        from ...core.accuracy.marking import MARK_FIELDS, write_marks
        from ...core.accuracy.reading import SizeFields, read_for_pairing
        from ...core.accuracy.report import write_report
        from ...core.io.plots import read_plots

        job, rule, classes = call.job, read_rule(call), _size_classes(call.value("SIZE_CLASSES") or "")
        detected, mapped, plot_layer = (
            call.layer("INPUT"),
            call.layer("REFERENCE"),
            call.optional_layer("PLOTS"),
        )
        output, report = call.output("OUTPUT", "assessment", MARK_FIELDS), call.optional_output("REPORT")
        frame = (detected if detected.count else mapped).frame(job)
        plots = read_plots(plot_layer, frame, job, radius=call.value("PLOT_RADIUS")) if plot_layer else None
        fields = SizeFields(*(call.value(f"{name}_FIELD") or "" for name in ("HEIGHT", "WIDTH", "EAST_WEST")))
        reference = read_for_pairing(
            mapped, frame, job, fields, plots=plots, draw_crowns=rule.name in REFERENCE_CROWN_RULES
        )
        found = read_for_pairing(detected, frame, job, plots=plots, draw_crowns=rule.needs_crowns)

        assessment = assess(found, reference, plots, rule, job.part(0.3, 0.9))
        write_marks(assessment, frame, output)
        if report:
            write_report(assessment, report, f"{detected.name} against {mapped.name}", job.warnings, classes)
        tally = assessment.counts
        job.info(
            f"F1 is {tally.f1:.3f}: {tally.true_positives:,} hits, {tally.false_negatives:,} misses and "
            f"{tally.false_positives:,} false trees."
        )
        figures = zip(_FIGURES, _figures(assessment, classes))
        return {name: None if math.isnan(value) else value for name, value in figures}


def _figures(assessment: Assessment, classes: list[float]) -> list[float]:
    """In the order of `_FIGURES`."""
    from ...core.accuracy.size_errors import FINE_CLASSES, ClassAgreement, SizeErrors

    tally, diameters = assessment.counts, assessment.diameters
    height, diameter = (
        SizeErrors.from_pairs(sizes.found, sizes.true) for sizes in (assessment.heights, diameters)
    )
    scores = [
        tally.f1,
        tally.precision,
        tally.recall,
        tally.quality,
        tally.accuracy_index,
        assessment.blind.f1,
    ]
    return [
        *scores,
        height.rmse,
        diameter.rmse,
        diameter.mae,
        ClassAgreement.of(diameters, classes or FINE_CLASSES).tau,
    ]


def _size_classes(text: str) -> list[float]:
    # A comma between digits is a decimal one, unless the text has decimal points.
    items = re.split(r"[;,\s]" if "." in text else r";|,?\s", text)
    if not all(re.fullmatch(r"\d*[.,]?\d+", item) for item in items if item):
        raise CrownwiseError(
            f"SIZE_CLASSES cannot be read from '{text}'. Give diameters in metres, as in 0.3; 0.6."
        )
    return sorted({float(item.replace(",", ".")) for item in items if item})
