"""Chooses among detectors: a quick trial drops the weak ones, and cross-validation decides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..detectors.declaration import Detector
from ..detectors.registry import DETECTORS
from ..detectors.training_set import TrainingSet
from ..ml.validation import grouped_folds
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .contender import Contender, spread
from .objectives import Objective
from .options import Options
from .quiet import quietly
from .validation import Validation

_TRIAL_PLOTS, _TRIAL_FOLDS = 24, 3
_TRIAL_EFFORT, _CONTEST_EFFORT = 0.15, 0.5
# A trial is noisy, so whatever comes close to its leader goes on. Large data make it surer, and a full run
# dearer. For small and large data: how many go on, how far behind in F1, and at what ratio of errors.
_SMALL_FINAL, _LARGE_FINAL = (3, 0.07, 1.3), (2, 0.04, 1.15)
_LARGE_HECTARES = 50
# A method that learns from single trees gains most from the plots that a trial lacks. This F1 makes up for it.
_HEAD_START = 0.04
# With fewer than this share of the trees that it needs, a method does not enter.
_HOPELESS_SHARE = 0.25


@dataclass
class Standing:
    """How one detector fared, in the objective's figure. `remark` says why it went no further."""

    detector: Detector
    trial: float | None = None
    validated: float | None = None
    remark: str = ""


class Winner(NamedTuple):
    contender: Contender
    validation: Validation
    standings: Sequence[Standing]


def hold_contest(study: TrainingSet, folds: Sequence[np.ndarray], options: Options, job: Job) -> Winner:
    """Cross-validates the chosen method or, for `auto`, the most promising of all that suit."""
    if options.method != "auto":
        contender = Contender(_chosen(study, options, job), study, folds, options)
        return Winner(contender, contender.validate(job), [])
    standings = [Standing(d) for d in DETECTORS.values() if study.source.kind in d.kinds]
    _check_fixed(options, [standing.detector for standing in standings])
    for standing in standings:
        standing.remark = _barred(standing.detector, study, job)
    running = [standing for standing in standings if not standing.remark]
    if len(running) > 2:
        running = _after_trial(running, study, folds, options, job.part(0, 0.2))

    objective, best = Objective.suiting(study.plots), None
    for place, standing in enumerate(running):
        part = job.part(0.2, 1).part(place / len(running), (place + 1) / len(running))
        job.info(f"Cross-validating {standing.detector.name}.")
        if result := _run(standing, study, folds, options, _CONTEST_EFFORT, part):
            standing.validated = figure = result[1].figure(objective)
            job.info(
                f"{standing.detector.name} has a cross-validated {objective.figure_name} of {figure:.3g}."
            )
            if best is None or objective.fault(figure) < objective.fault(best[0]):
                best = figure, result
    if best is None:
        reasons = " ".join(f"{standing.detector.name}: {standing.remark}" for standing in standings)
        raise CrownwiseError(f"No method could be trained on these plots. {reasons}")
    return Winner(*best[1], standings)


def _chosen(study: TrainingSet, options: Options, job: Job) -> Detector:
    if options.method not in DETECTORS:
        raise CrownwiseError(f"There is no method {options.method}. Choose auto, {listing(DETECTORS)}.")
    detector = DETECTORS[options.method]
    detector.require_kind(study.source.kind)
    _check_fixed(options, [detector])
    if detector.min_trees and not study.has_trees:
        raise CrownwiseError(
            f"The method {detector.name} learns from single trees. Give a layer of them as TREES, or choose "
            "a method that can train on counts, such as adaptive_peaks."
        )
    _warn_if_few(detector, study, job)
    return detector


def _check_fixed(options: Options, entrants: Sequence[Detector]) -> None:
    known = {parameter.name: parameter for detector in entrants for parameter in detector.parameters}
    if unknown := options.fixed.keys() - known.keys():
        raise CrownwiseError(f"SETTINGS names {min(unknown)}, which is none of: {', '.join(sorted(known))}.")
    for name, value in options.fixed.items():
        known[name].checked(value)


def _barred(detector: Detector, study: TrainingSet, job: Job) -> str:
    if detector.min_trees and not study.has_trees:
        return "It needs single trees, not counts."
    _warn_if_few(detector, study, job)
    return "There are too few trees." if _trees(study) < _HOPELESS_SHARE * detector.min_trees else ""


def _warn_if_few(detector: Detector, study: TrainingSet, job: Job) -> None:
    if _trees(study) < detector.min_trees:
        job.warn(
            f"There are too few trees for the method {detector.name} to learn from: {_trees(study)}, where it "
            f"needs about {detector.min_trees}. Map the trees of more plots."
        )


def _trees(study: TrainingSet) -> int:
    return sum(int(example.reference.scored.sum()) for example in study.plots if example.reference)


def _after_trial(
    entrants: Sequence[Standing], study: TrainingSet, folds: Sequence[np.ndarray], options: Options, job: Job
) -> list[Standing]:
    examples = spread(study, folds)[:_TRIAL_PLOTS]
    folds = grouped_folds(np.array([example.group for example in examples]), _TRIAL_FOLDS, study.seed)
    trial, objective = (
        replace(study, plots=examples, purpose="trial"),
        Objective.suiting(examples),
    )
    faults = {}
    for place, standing in enumerate(entrants):
        part = job.part(place / len(entrants), (place + 1) / len(entrants))
        if result := _run(
            standing, trial, [min(folds, key=sum)], replace(options, evaluations=0), _TRIAL_EFFORT, part
        ):
            standing.trial = result[1].figure(objective)
            faults[place] = objective.fault(standing.trial) - _HEAD_START * bool(standing.detector.min_trees)
            job.info(
                f"In a quick trial, {standing.detector.name} has {objective.figure_name} {standing.trial:.3g}."
            )
    is_large = sum(example.hectares for example in study.plots) > _LARGE_HECTARES
    most, f1_behind, error_ratio = _LARGE_FINAL if is_large else _SMALL_FINAL
    leader = min(faults.values(), default=0.0)
    limit = leader + f1_behind if study.has_trees else leader * error_ratio
    places = [place for place in sorted(faults, key=faults.__getitem__) if faults[place] <= limit][:most]
    for place in faults.keys() - set(places):
        entrants[place].remark = "It was dropped after the trial."
    return [entrants[place] for place in places]


def _run(
    standing: Standing,
    study: TrainingSet,
    folds: Sequence[np.ndarray],
    options: Options,
    effort: float,
    job: Job,
) -> tuple[Contender, Validation] | None:
    """None, with a remark, for a method that refuses these plots."""
    try:
        contender = Contender(standing.detector, study, folds, options, effort)
        return contender, contender.validate(quietly(job) if study.purpose == "trial" else job)
    except CrownwiseError as error:
        standing.remark = str(error)
        job.info(f"Passing over {standing.detector.name}. {error}")
        return None
