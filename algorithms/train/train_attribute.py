from __future__ import annotations

from typing import Any

from ...core.accuracy.rules import DEFAULT_STEM_DISTANCE
from ..assess.pairing import max_height_difference
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class TrainAttribute(Algorithm):
    id_ = "trainattribute"
    title = "Train a model of species or diameter"
    help_ = (
        "Learns any field of your mapped stems, such as conifer or broadleaf, species, health or diameter, "
        "from the crowns above them. Use it after Tree metrics, from points, a photo or both, and apply the "
        "model with Predict species or diameter.\n\n"
        "Crowns are paired with stems by position, and by height if they have one. A linear model and a "
        "random forest are "
        "tried on neighbourhoods that they have not seen, and the better is kept. Name the fields group, "
        "species and dbh_cm for Estimate biomass to use the predictions.\n\n"
        "Intensity and colour differ between sensors and seasons, so train on the survey that you will predict."
    )
    citation = "Ayrey (2015), MSc thesis, University of Maine."
    keywords = ("species", "health", "dbh", "diameter", "classification", "random forest", "regression")

    def parameters(self) -> list[Any]:
        group_help = (
            "Stems that share a value, such as a plot cluster, are held out together when the error is "
            "measured. Left empty, groups are formed from the stems' positions."
        )
        further_help = "Such as a predicted species or a vegetation index. Sizes and metrics are always used."
        further = p.field("FURTHER_FIELDS", "Further fields to learn from", "INPUT", further_help)
        further.setAllowMultiple(True)
        kind_help = "Text, and up to 12 whole-number codes, are taken as classes."
        method_help = "Linear is logistic regression for classes, and least squares for numbers."
        balance_help = "Finds rare classes as often as common ones, but then overstates their share."
        brightness_help = "Turn it off for a model that must serve on lighter or darker photos than this one."
        distance_label = "Greatest distance from top to stem (m)"
        rare = [
            further,
            p.choice("KIND", "The field holds", ("auto", "class", "number"), "auto", kind_help),
            p.choice("METHOD", "Method", ("auto", "linear", "forest"), "auto", method_help),
            p.switch("BALANCE", "Balance unequal classes", True, balance_help),
            p.added_later(
                p.switch("USE_BRIGHTNESS", "Learn from the photo's brightness", True, brightness_help)
            ),
            p.number("MAX_DISTANCE", distance_label, DEFAULT_STEM_DISTANCE, low=0.01, high=20),
            max_height_difference(low=0.01),
        ]
        return [
            p.layer("INPUT", "Crowns with metrics", "any"),
            p.layer("TREES", "Field stems", "table"),
            p.field("FIELD", "Field to learn", "TREES", required=True),
            p.field("HEIGHT_FIELD", "Height of the stems (m)", "TREES", "Left empty: height_m."),
            p.field("GROUP_FIELD", "Group of neighbouring stems", "TREES", group_help),
            p.columns(),
            *map(p.advanced, rare),
            p.seed(),
            p.model_output("Attribute model"),
            p.report_output(),
            p.number_output("PAIRS", "Paired trees"),
            p.number_output("BALANCED_ACCURACY", "Cross-validated balanced accuracy"),
            p.number_output("RMSE", "Cross-validated RMSE"),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.attributes.pairs import AttributeOptions, read_paired_trees
        from ...core.attributes.report import write_report
        from ...core.attributes.training import train_attribute

        crowns, trees, job = call.layer("INPUT"), call.trees("TREES"), call.job
        output, report = call.output("OUTPUT"), call.optional_output("REPORT")
        options = AttributeOptions(
            field=call.value("FIELD"),
            kind=call.value("KIND"),
            group_field=call.value("GROUP_FIELD") or "",
            height_field=call.value("HEIGHT_FIELD") or "",
            further_fields=call.value("FURTHER_FIELDS") or (),
            max_distance=call.value("MAX_DISTANCE"),
            max_height_difference=call.value("MAX_HEIGHT_DIFFERENCE"),
            brightness=call.value("USE_BRIGHTNESS"),
        )
        pairs = read_paired_trees(crowns, trees, options, job)
        training = train_attribute(
            pairs, job.part(0.1, 0.95), call.value("METHOD"), call.value("BALANCE"), call.value("SEED")
        )
        training.model.save(output)
        if report:
            write_report(training, report, job.warnings, job.readings)
        scores = training.model.scores
        return {
            "PAIRS": len(pairs),
            "BALANCED_ACCURACY": scores.get("balanced_accuracy"),
            "RMSE": scores.get("rmse"),
        }
