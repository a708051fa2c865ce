from __future__ import annotations

import math
from typing import Any

from ...core.detectors.registry import DETECTORS
from ...core.training.options import COMBINATIONS, OPTIMIZERS, TrainingOptions, parse_settings
from ..assess.pairing import read_rule, rule_parameters
from ..detect.declared import source_parameters
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call

# The other rules intersect outlines, which is too slow to do thousands of times.
_RULES = ("auto", "distance", "distance_height", "box_iou", "top_inside")


class TrainDetector(Algorithm):
    id_ = "traindetector"
    title = "Train a detector"
    help_ = (
        "Learns how to find trees from your own field plots, so that you never guess a window size. Give "
        "plots with a count of trees each, or better, a layer of the trees in them. Then give the model to "
        "Detect trees or, if it was trained on points, to Layer stacking or Forest inventory.\n\n"
        "The report states the error to expect on new ground, measured on plots that were held out. Ten or "
        "more plots are best, and three are the least. Training takes a few minutes.\n\n"
        "Where many stems are hidden below the canopy, train on mapped trees or use no model, and calibrate "
        "the density with Train a biomass model."
    )
    citation = DETECTORS["adaptive_peaks"].citation
    keywords = ("train", "calibrate", "optimise", "tune", "plots", "cross-validation", "machine learning")

    def parameters(self) -> list[Any]:
        _input, *others = source_parameters()
        points, folder, _z_unit = p.survey(optional=True)
        trees_help = "Stems, tops, boxes or outlines of every tree in the plots."
        method_help = (
            "auto tries all that suit a raster, and keeps the best in cross-validation. On points it is "
            "layer_stacking."
        )
        return [
            p.raster("INPUT", "Canopy height model or aerial photo", "Give this, or points.", optional=True),
            points,
            folder,
            p.layer("PLOTS", "Field plots", "table", "Polygons, or points with a radius."),
            p.field("COUNT_FIELD", "Trees counted in each plot", "PLOTS", "Not per hectare."),
            p.layer("TREES", "Reference trees, instead of counts", "table", trees_help, optional=True),
            *p.plot_reading(),
            p.choice("METHOD", "Method", ("auto", *sorted(DETECTORS)), "auto", method_help),
            *others,
            *map(p.advanced, _search_parameters()),
            *map(p.advanced, _biomass_parameters()),
            *map(p.advanced, rule_parameters("TREES", _RULES)),
            *p.raster_reading(),
            *p.extent_and_crs("Only the plots that are centred within it are used."),
            p.advanced(p.number("THREADS", "Threads", 0, "0 uses every core.")),
            p.seed(),
            p.model_output("Detector model"),
            p.report_output(),
            p.number_output("F1", "Cross-validated F1"),
            p.number_output("COUNT_RMSE", "Cross-validated count RMSE (trees a plot)"),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.detectors.training_plots import read_training_plots
        from ...core.io.layer_parts import layer_within
        from ...core.training.report import write_report
        from ...core.training.trainer import train_detector
        from ...core.workflows.training import training_source

        options = TrainingOptions(
            method=call.value("METHOD"),
            optimizer=call.value("OPTIMIZER"),
            combination=call.value("COMBINE"),
            members=call.value("MEMBERS"),
            folds=call.value("FOLDS"),
            evaluations=call.value("EVALUATIONS"),
            min_height=call.value("MIN_HEIGHT"),
            biomass_weight=call.value("BIOMASS_WEIGHT"),
            fixed=parse_settings(call.value("SETTINGS") or ""),
            seed=call.value("SEED"),
        )
        raster, survey, layer = call.optional_raster("INPUT"), call.optional_survey(), call.plots("PLOTS")
        chm, mask = call.optional_raster("CHM", "chm"), call.optional_raster("MASK", "mask")
        loading, job = call.job.part(0, 0.3), call.job.part(0.3 if survey else 0, 1)
        with training_source(raster, survey, chm, mask, layer, call.value("PLOT_RADIUS"), loading) as source:
            plots = read_training_plots(
                source,
                layer_within(layer, call.extent(), source.frame, call.job),
                job.part(0, 0.02),
                trees=call.optional_trees("TREES"),
                count_field=call.value("COUNT_FIELD") or "",
                biomass_field=call.value("BIOMASS_FIELD") or "",
                height_field=call.value("HEIGHT_FIELD") or "",
                plot_radius=call.value("PLOT_RADIUS"),
                group_field=call.value("GROUP_FIELD") or "",
                rule=read_rule(call),
            )
            output, report = call.output("OUTPUT"), call.optional_output("REPORT")
            trained = train_detector(plots, options, job.part(0.02, 0.98))
            trained.model.save(output)
            if report:
                write_report(trained, report, call.job.warnings, call.job.readings)
        scores = trained.model.scores
        return {"F1": None if math.isnan(scores.f1) else scores.f1, "COUNT_RMSE": scores.count_rmse}


def _search_parameters() -> list[p.Definition]:
    height_help = "Left empty, it is 2 m where heights are measured."
    combine_help = (
        "How several searches become one model. auto averages their counts when training on counts alone, and "
        "otherwise keeps the one with the least error on all plots."
    )
    evaluations_help = "0 plans them so that training takes a few minutes. Any other number uses every plot."
    settings_help = (
        "Parameters of the method that are not to be searched, as in working_cell=0.25; index=ndvi."
    )
    return [
        p.number("MIN_HEIGHT", "Lowest tree (m)", None, height_help, high=100),
        p.choice("OPTIMIZER", "Optimiser", OPTIMIZERS, OPTIMIZERS[0], "Neither is always better."),
        p.choice("COMBINE", "Combine the searches by", ("auto", *COMBINATIONS), "auto", combine_help),
        p.number("MEMBERS", "Searches", TrainingOptions.members, low=1, high=20),
        p.number("FOLDS", "Cross-validation folds", TrainingOptions.folds, low=2, high=20),
        p.number("EVALUATIONS", "Evaluations in each search", 0, evaluations_help, high=100_000),
        p.text("SETTINGS", "Fixed settings", settings_help),
    ]


def _biomass_parameters() -> list[p.Definition]:
    field_help = "Fits a per-tree biomass equation together with the counts. It needs heights."
    weight = TrainingOptions.biomass_weight
    weight_help = "Against a weight of 1 for the counts. The published figures used 0.002."
    return [
        p.field("BIOMASS_FIELD", "Plot biomass (t/ha)", "PLOTS", field_help),
        p.number("BIOMASS_WEIGHT", "Weight of the biomass", weight, weight_help, high=1000),
    ]
