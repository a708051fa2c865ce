"""Trains a detector on plots, from the choice of method to the model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..calibration.training import height_density_model
from ..detectors.model import DetectorModel, photo_bands, value_ranges
from ..detectors.training_plots import TrainingPlot, TrainingSet
from ..imagery.index_rasters import held_index
from ..ml.validation import grouped_folds
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job, single_threaded_blas
from .advice import warn_of_scores, warn_of_unused_options
from .method_trainer import FinalFit
from .options import TrainingOptions
from .scoring import HeldOutPlots, TrainingObjective, fit_biomass
from .selection import MethodScore, select_method
from .task import TrainingTask

# The range of the training data is taken from this many plots.
_RANGE_PLOTS = 50


@dataclass(frozen=True)
class TrainedDetector:
    """A model, with all that its report tells."""

    model: DetectorModel
    objective: TrainingObjective
    held_out: HeldOutPlots
    final: FinalFit
    method_scores: Sequence[MethodScore]


@single_threaded_blas()
def train_detector(plots: Sequence[TrainingPlot], options: TrainingOptions, job: Job) -> TrainedDetector:
    """Cross-validates by plot or group, fits to all plots, and warns of what the scores reveal."""
    job = job.local()
    training_set = TrainingSet(plots, options.seed, frozenset(options.fixed), "validation")
    _check_reference(training_set, job)
    folds = grouped_folds(training_set.groups, options.folds, options.seed)
    task = TrainingTask(training_set, folds, options)
    (trainer, held_out), method_scores = select_method(task, job.part(0, 0.65))
    warn_of_unused_options(task, trainer, held_out, job)
    job.info(f"Fitting {trainer.detector.name} to all {len(plots)} plots.")
    final = trainer.fit(job.part(0.65, 0.98))
    final.members[0].warn_of_unused(options.fixed.keys() - {"min_height"}, task.source, job)
    warn_of_scores(task, held_out, job)

    cell = final.members[0].cell_for(task.source.grid.cell)
    if not math.isclose(wanted := options.fixed.get("working_cell", cell), cell, rel_tol=1e-3):
        job.warn(f"The method has no use for a working_cell of {wanted:g} m here, and works in {cell:.3g} m.")
    model = DetectorModel(
        # Finer input is later averaged to the cells that were trained on.
        members=[member.with_params(working_cell=round(cell, 6)) for member in final.members],
        cell_size=round(max(cell, task.source.grid.cell), 6),
        bands=photo_bands(task.source),
        index=held_index(task.source.raster),
        min_height=task.min_height,
        ranges=value_ranges([plot.scene(cell, 0.0) for plot in task.shuffled_plots()[:_RANGE_PLOTS]]),
        scores=held_out.scores,
        training=_training_record(task, final),
        biomass=_biomass_model(final, held_out) if held_out.biomass else None,
    )
    _log_scores(model, job)
    return TrainedDetector(model, task.objective, held_out, final, method_scores)


def _check_reference(training_set: TrainingSet, job: Job) -> None:
    first = training_set.plots[0]
    if not any(plot.count for plot in training_set.plots):
        raise CrownwiseError("Every plot has a count of 0, so there is nothing to learn. Check COUNT_FIELD.")
    if first.reference and first.reference.rule.name == "distance_height" and not training_set.has_heights:
        job.warn(
            "The photo has no heights to compare, so trees pair by distance alone. Give a CHM if there is one."
        )
    if math.isnan(first.biomass):
        return
    if first.reference:
        raise CrownwiseError(
            "BIOMASS_FIELD is fitted together with plot counts, not with TREES. Give COUNT_FIELD instead, or "
            "train on TREES alone and then run trainbiomass on the crowns."
        )
    if not training_set.has_heights:
        raise CrownwiseError("BIOMASS_FIELD needs tree heights. Give a canopy height model as CHM.")


def _training_record(task: TrainingTask, final: FinalFit) -> Mapping[str, Any]:
    reference = task.plots[0].reference
    return {
        "objective": task.objective.name,
        "rule": asdict(reference.rule) if reference else None,
        "plots": len(task.plots),
        "plot_ha": round(float(np.mean([plot.hectares for plot in task.plots])), 6),
        "trees": sum(plot.count for plot in task.plots),
        "folds": len(task.folds),
        "optimizer": task.options.optimizer if final.searches else None,
        "evaluations": sum(len(search.history) for search in final.searches),
        "combination": final.combination or None,
        "seed": task.options.seed,
    }


def _biomass_model(final: FinalFit, held_out: HeldOutPlots) -> Mapping[str, Any]:
    """The equation as a biomass model, whose intervals come from the held-out estimates."""
    plots = [result.plot for result in final.results]
    estimates = {result.plot: t_ha for result, t_ha in zip(held_out.results, held_out.biomass)}
    return height_density_model(
        list(fit_biomass(final.results).coefficients),
        [result.heights for result in final.results],
        np.array([plot.hectares for plot in plots]),
        np.array([plot.biomass for plot in plots]),
        np.array([estimates[plot] for plot in plots]),
        np.array([plot.group for plot in plots]),
    )


def _log_scores(model: DetectorModel, job: Job) -> None:
    scores = model.scores
    f1 = "" if math.isnan(scores.f1) else f"F1 {scores.f1:.3f}, "
    job.info(
        f"The model is {model.detector.name}. Cross-validated: {f1}count RMSE {scores.count_rmse:.3g} trees a "
        f"plot (guessing the mean: {scores.count_baseline_rmse:.3g})."
    )
