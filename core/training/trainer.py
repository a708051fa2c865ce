"""Trains a detector on plots, from the choice of method to the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..calibration.training import height_density_model
from ..detectors.model import DetectorModel, photo_bands
from ..detectors.training_plots import TrainingPlot
from ..detectors.training_set import TrainingSet
from ..detectors.value_ranges import value_ranges
from ..ml.validation import grouped_folds
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job, single_threaded_blas
from .advice import advise
from .contender import Final, spread
from .contest import Standing, hold_contest
from .objectives import Objective, fit_biomass
from .options import Options
from .validation import Validation

_RANGE_PLOTS = 50


@dataclass(frozen=True)
class Training:
    """A model, with all that its report tells."""

    model: DetectorModel
    objective: Objective
    validation: Validation
    final: Final
    standings: Sequence[Standing]


@single_threaded_blas()
def train_detector(examples: Sequence[TrainingPlot], options: Options, job: Job) -> Training:
    """Cross-validates by plot or group, fits to all examples, and warns of what the scores reveal."""
    job = job.local()
    _check_reference(examples, job)
    folds = grouped_folds(np.array([example.group for example in examples]), options.folds, options.seed)
    study = TrainingSet(examples, options.seed, frozenset(options.fixed), "validation")
    contender, validation, standings = hold_contest(study, folds, options, job.part(0, 0.65))
    if not contender.searches and (unused := options.changed_search_options):
        job.warn(
            f"The method {contender.detector.name} needs no search here, so it has no use for {listing(unused)}."
        )
    job.info(f"Fitting {contender.detector.name} to all {len(examples)} plots.")
    final = contender.finish(job.part(0.65, 0.98))
    advise(validation, options.min_height, job)

    cell = final.members[0].cell_for(study.source.grid.cell)
    # Finer input is later averaged to the cells that were trained on.
    model = DetectorModel(
        [member.with_params(working_cell=round(cell, 6)) for member in final.members],
        round(max(cell, study.source.grid.cell), 6),
        photo_bands(study.source),
        options.min_height,
        value_ranges([example.scene(cell, 0.0) for example in spread(study, folds)[:_RANGE_PLOTS]]),
        validation.scores,
        _record(study, len(folds), options, contender.objective, final),
        _biomass_model(final, validation) if len(validation.biomass) else None,
    )
    job.info(summary(model))
    return Training(model, contender.objective, validation, final, standings)


def summary(model: DetectorModel) -> str:
    scores = model.scores
    counts = f"count RMSE {scores.count_rmse:.3g} trees a plot (guessing the mean: {scores.count_baseline_rmse:.3g})"
    f1 = "" if np.isnan(scores.f1) else f"F1 {scores.f1:.3f}, "
    return f"The model is {model.detector.name}. Cross-validated: {f1}{counts}."


def _check_reference(examples: Sequence[TrainingPlot], job: Job) -> None:
    first = examples[0]
    if not any(example.count for example in examples):
        raise CrownwiseError("Every plot has a count of 0, so there is nothing to learn. Check COUNT_FIELD.")
    has_heights = first.source.kind == "chm" or first.source.chm
    if first.reference and first.reference.rule.name == "distance_height" and not has_heights:
        job.warn(
            "The photo has no heights to compare, so trees pair by distance alone. Give a CHM if there is one."
        )
    if np.isnan(first.biomass):
        return
    if first.reference:
        raise CrownwiseError(
            "BIOMASS_FIELD is fitted together with plot counts, not with TREES. Give COUNT_FIELD instead, or "
            "train on TREES alone and then run trainbiomass on the crowns."
        )
    if not has_heights:
        raise CrownwiseError("BIOMASS_FIELD needs tree heights. Give a canopy height model as CHM.")


def _record(
    study: TrainingSet, folds: int, options: Options, objective: Objective, final: Final
) -> Mapping[str, Any]:
    reference = study.plots[0].reference
    return {
        "objective": objective.name,
        "rule": asdict(reference.rule) if reference else None,
        "plots": len(study.plots),
        "plot_ha": round(float(np.mean([example.hectares for example in study.plots])), 6),
        "trees": sum(example.count for example in study.plots),
        "folds": folds,
        "optimizer": options.optimizer if final.searches else None,
        "evaluations": sum(len(search.progress) for search in final.searches),
        "combination": final.combination or None,
        "seed": options.seed,
    }


def _biomass_model(final: Final, validation: Validation) -> Mapping[str, Any]:
    """The equation as a biomass model, whose intervals come from the held-out predictions."""
    examples = [outcome.example for outcome in final.outcomes]
    held_out = {outcome.example: t_ha for outcome, t_ha in zip(validation.outcomes, validation.biomass)}
    return height_density_model(
        fit_biomass(final.outcomes).coefficients.tolist(),
        [outcome.heights for outcome in final.outcomes],
        np.array([example.hectares for example in examples]),
        np.array([example.biomass for example in examples]),
        np.array([held_out[example] for example in examples]),
        np.array([example.group for example in examples]),
    )
