"""Selects the method: a quick trial drops the weak ones, and cross-validation on common folds decides."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..detectors.declaration import Detector
from ..detectors.photo_network.inputs import suits_network
from ..detectors.registry import DETECTORS
from ..ml.validation import grouped_folds
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .method_trainer import MethodTrainer
from .scoring import HeldOutPlots
from .task import TrainingTask

_TRIAL_PLOTS, _TRIAL_FOLDS = 24, 3
_TRIAL_EFFORT, _FINALIST_EFFORT = 0.15, 0.5
# A trial is noisy, so whatever comes close to its leader goes on. Large data make it surer, and a full run
# dearer. For small and large data: how many go on, how far behind in F1, and at what ratio of errors.
_SMALL_FINAL, _LARGE_FINAL = (3, 0.07, 1.3), (2, 0.04, 1.15)
_LARGE_HECTARES = 50
# A method that learns from single trees gains most from the plots that a trial lacks. This F1 makes up for it.
_HEAD_START = 0.04
# With fewer than this share of the trees that it needs, a method is not tried.
_MIN_TREE_SHARE = 0.25


@dataclass
class MethodScore:
    """How one detector fared, in the objective's score. `remark` says why it went no further."""

    detector: Detector
    trial: float | None = None
    validated: float | None = None
    remark: str = ""


class ValidatedTrainer(NamedTuple):
    trainer: MethodTrainer
    held_out: HeldOutPlots


def select_method(task: TrainingTask, job: Job) -> tuple[ValidatedTrainer, list[MethodScore]]:
    """Cross-validates the named method or, for `auto`, the most promising of all that suit."""
    if task.options.method != "auto":
        trainer = MethodTrainer(_named_detector(task, job), task)
        return ValidatedTrainer(trainer, trainer.validate(job)), []
    scores = [
        MethodScore(detector) for detector in DETECTORS.values() if task.source.kinds[0] in detector.kinds
    ]
    _check_fixed(task, [score.detector for score in scores])
    for score in scores:
        score.remark = _why_unsuited(score.detector, task, job)
    finalists = [score for score in scores if not score.remark]
    if len(finalists) > 2:
        finalists = _run_trial(finalists, task, job.part(0, 0.2))

    objective, best, best_error = task.objective, None, math.inf
    for i, finalist in enumerate(finalists):
        name = finalist.detector.name
        part = job.part(0.2, 1).part(i / len(finalists), (i + 1) / len(finalists))
        job.info(f"Cross-validating {name}.")
        if validated := _validate(finalist, task, _FINALIST_EFFORT, part):
            finalist.validated = validated.held_out.score(objective)
            job.info(f"{name} has a cross-validated {objective.score_name} of {finalist.validated:.3g}.")
            if best is None or objective.error(finalist.validated) < best_error:
                best, best_error = validated, objective.error(finalist.validated)
    if best is None:
        reasons = " ".join(f"{score.detector.name}: {score.remark}" for score in scores)
        raise CrownwiseError(f"No method could be trained on these plots. {reasons}")
    return best, scores


def _named_detector(task: TrainingTask, job: Job) -> Detector:
    detector = DETECTORS[task.options.method]
    detector.require_kind(detector.kind_among(task.source.kinds))
    _check_fixed(task, [detector])
    if detector.min_trees and not task.training_set.has_trees:
        raise CrownwiseError(
            f"The method {detector.name} learns from single trees. Give a layer of them as TREES, or choose "
            "a method that can train on counts, such as adaptive_peaks."
        )
    _warn_if_few_trees(detector, task, job)
    return detector


def _check_fixed(task: TrainingTask, detectors: Sequence[Detector]) -> None:
    known = {parameter.name: parameter for detector in detectors for parameter in detector.parameters}
    if unknown := task.options.fixed.keys() - known.keys():
        raise CrownwiseError(f"SETTINGS names {min(unknown)}, which is none of: {', '.join(sorted(known))}.")
    for name, value in task.options.fixed.items():
        known[name].checked(value)


def _why_unsuited(detector: Detector, task: TrainingTask, job: Job) -> str:
    if detector.min_trees and not task.training_set.has_trees:
        return "It needs single trees, not counts."
    _warn_if_few_trees(detector, task, job)
    return (
        "There are too few trees."
        if _scored_trees(task) < _MIN_TREE_SHARE * _min_trees(detector, task)
        else ""
    )


def _warn_if_few_trees(detector: Detector, task: TrainingTask, job: Job) -> None:
    if (trees := _scored_trees(task)) < (needed := _min_trees(detector, task)):
        job.warn(
            f"There are too few trees for the method {detector.name} to learn from: {trees}, where it "
            f"needs about {needed}. Map the trees of more plots."
        )


def _min_trees(detector: Detector, task: TrainingTask) -> int:
    return (suits_network(task.source) and detector.min_trees_on_photo) or detector.min_trees


def _scored_trees(task: TrainingTask) -> int:
    return sum(int(plot.reference.scored.sum()) for plot in task.plots if plot.reference)


def _run_trial(entrants: Sequence[MethodScore], task: TrainingTask, job: Job) -> list[MethodScore]:
    """The entrants that deserve cross-validation, best first. Nothing else is kept from a trial."""
    sample = replace(task.training_set, plots=task.shuffled_plots()[:_TRIAL_PLOTS], purpose="trial")
    smallest_fold = min(grouped_folds(sample.groups, _TRIAL_FOLDS, sample.seed), key=sum)
    trial = TrainingTask(sample, [smallest_fold], replace(task.options, evaluations=0))
    objective = task.objective
    errors = {}
    for i, entrant in enumerate(entrants):
        name = entrant.detector.name
        part = job.part(i / len(entrants), (i + 1) / len(entrants))
        if validated := _validate(entrant, trial, _TRIAL_EFFORT, part):
            entrant.trial = validated.held_out.score(objective)
            errors[i] = objective.error(entrant.trial) - (_HEAD_START if entrant.detector.min_trees else 0.0)
            job.info(f"In a quick trial, {name} has {objective.score_name} {entrant.trial:.3g}.")
    is_large = sum(plot.hectares for plot in task.plots) > _LARGE_HECTARES
    max_finalists, f1_behind, error_ratio = _LARGE_FINAL if is_large else _SMALL_FINAL
    leader = min(errors.values(), default=0.0)
    limit = leader + f1_behind if sample.has_trees else leader * error_ratio
    kept = [i for i in sorted(errors, key=lambda i: errors[i]) if errors[i] <= limit][:max_finalists]
    for i in errors.keys() - set(kept):
        entrants[i].remark = "It was dropped after the trial."
    return [entrants[i] for i in kept]


def _validate(entrant: MethodScore, task: TrainingTask, effort: float, job: Job) -> ValidatedTrainer | None:
    """None, with a remark, for a method that refuses these plots."""
    try:
        trainer = MethodTrainer(entrant.detector, task, effort)
        return ValidatedTrainer(trainer, trainer.validate(job))
    except CrownwiseError as error:
        entrant.remark = str(error)
        job.info(f"Passing over {entrant.detector.name}. {error}")
        return None
