"""Warnings after cross-validation: of options that had no effect, and of what the scores reveal."""

from __future__ import annotations

import numpy as np

from ..detectors.choosing import choose_method
from ..detectors.model import DetectorScores
from ..runtime.errors import listing
from ..runtime.job import Job
from .evaluator import PlotEvaluator, SceneCache
from .method_trainer import MethodTrainer
from .options import TrainingOptions
from .scoring import HeldOutPlots, plot_counts
from .task import TrainingTask

_FEW_PLOTS = 10
_POOR_F1 = 0.3
_FAR_TOO_FEW = 0.6
# Tops are probably invented where there are this many times those of the untrained method.
_INVENTED_RATIO = 1.3
# A stand with this share of its tops below this height has no room for a hidden layer.
_LOW_SHARE, _LAYERED_M = 0.8, 12.0
_SAMPLE_PLOTS = 20


def warn_of_unused_options(
    task: TrainingTask, trainer: MethodTrainer, held_out: HeldOutPlots, job: Job
) -> None:
    """Names each option that the user moved from its default, and that the chosen method could not obey."""
    options, default, method = task.options, TrainingOptions(), trainer.detector.name
    is_set = {
        "OPTIMIZER": options.optimizer != default.optimizer,
        "COMBINE": options.combination != default.combination,
        "MEMBERS": options.members != default.members,
        "EVALUATIONS": options.evaluations != default.evaluations,
    }
    if not trainer.optimises and (unused := [name for name in is_set if is_set[name]]):
        job.warn(f"The method {method} needs no search here, so it has no use for {listing(unused)}.")
    elif is_set["COMBINE"] and options.members == 1:
        job.warn("With MEMBERS at 1 there is nothing to combine, so training has no use for COMBINE.")
    own = {parameter.name for parameter in trainer.detector.parameters}
    if unused := sorted(options.fixed.keys() - own - {"min_height"}):
        job.warn(f"On this input, the method {method} has no use for these SETTINGS: {listing(unused)}.")
    has_heights = task.training_set.has_heights or any(trees.knows("height_m") for trees in held_out.trees)
    if task.min_height and not has_heights:
        job.warn("The photo's trees have no heights, so training has no use for MIN_HEIGHT. Give a CHM.")
    if options.biomass_weight != default.biomass_weight and not task.objective.has_biomass:
        job.warn("Without BIOMASS_FIELD, training has no use for BIOMASS_WEIGHT.")
    if options.folds != default.folds and len(task.folds) < options.folds:
        job.warn(
            f"FOLDS is {options.folds}, but the plots or their groups make only {len(task.folds)} folds."
        )


def warn_of_scores(task: TrainingTask, held_out: HeldOutPlots, job: Job) -> None:
    scores = held_out.scores
    if len(task.plots) < _FEW_PLOTS:
        job.warn(
            f"With only {len(task.plots)} plots, the cross-validated error is itself uncertain. "
            f"{_FEW_PLOTS} or more give a firmer figure."
        )
    if scores.biomass_rmse >= scores.biomass_baseline_rmse:
        job.warn(
            f"The biomass equation does no better than guessing the mean: its RMSE is {scores.biomass_rmse:.3g} "
            f"t/ha, against {scores.biomass_baseline_rmse:.3g}. Use trainbiomass on this model's crowns instead."
        )
    if task.training_set.has_trees:
        _warn_of_matched_trees(scores, job)
        return
    if scores.count_rmse >= scores.count_baseline_rmse:
        job.warn(
            f"The model does no better than guessing the mean count: its RMSE is {scores.count_rmse:.3g} trees "
            f"a plot, against {scores.count_baseline_rmse:.3g}. Do not rely on it. Check the plots' positions, add "
            "plots of other densities, or train on mapped trees."
        )
    counted, detected = plot_counts(held_out.results)
    if detected.sum() < _FAR_TOO_FEW * counted.sum():
        job.warn(
            f"The model finds only {detected.sum() / counted.sum():.0%} of the counted trees. Check that COUNT_FIELD "
            "holds trees per plot, not per hectare, and that the cells are fine enough to show them."
        )
    if (ratio := _ratio_to_untrained(task, held_out, job)) > _INVENTED_RATIO:
        job.warn(
            f"To match the counts, the model finds {ratio:.1f} times as many tops as the untrained method sees. "
            "It is likely inventing tops to stand in for stems hidden below the canopy, so its map is not one "
            "of real trees. Map the visible trees with detecttrees, and calibrate the density with "
            "trainbiomass and DENSITY_FIELD: that gives a truer map and better counts."
        )


def _warn_of_matched_trees(scores: DetectorScores, job: Job) -> None:
    if not scores.f1 >= _POOR_F1:
        job.warn(
            f"The cross-validated F1 is only {scores.f1:.2f}. Check that the reference trees line up with the "
            "raster, and that every tree in the plots is mapped."
        )
    if scores.count_rmse >= scores.count_baseline_rmse:
        job.warn(
            f"As a count of all stems, the model does no better than guessing the mean (RMSE {scores.count_rmse:.3g} "
            f"trees a plot, against {scores.count_baseline_rmse:.3g}). That is usual where stems are hidden below "
            "the canopy. For stems per hectare, calibrate with trainbiomass and DENSITY_FIELD."
        )


def _ratio_to_untrained(task: TrainingTask, held_out: HeldOutPlots, job: Job) -> float:
    """The model's count over the untrained method's on a sample of plots; 1 in stands too low for layers."""
    sample = held_out.results[:: len(held_out.results) // _SAMPLE_PLOTS + 1]
    method, _ = choose_method(task.source, None, job.part(0, 0).silent(), task.min_height)
    evaluator = PlotEvaluator([result.plot for result in sample], SceneCache(), task.min_height, job)
    heights = np.concatenate([result.heights for result in evaluator.evaluate(method)])
    if not len(heights) or (heights < _LAYERED_M).mean() > _LOW_SHARE:
        return 1.0
    return sum(result.detected for result in sample) / len(heights)
