"""One detector in training: its cross-validation, and then its final fit."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..data.trees import Trees
from ..detectors.declaration import Detector
from ..detectors.method import Method
from ..detectors.training_plots import TrainingPlot
from ..detectors.training_set import TrainingSet
from ..ml.validation import cross_validate
from ..runtime.job import Job
from ..tiling.tiles import run_tasks
from .bench import Bench, Chips
from .combining import combine
from .objectives import Objective, Outcome, fit_biomass
from .options import Options
from .quiet import quietly
from .search import Searched, Searcher
from .space import Space
from .validation import Validation


class Final(NamedTuple):
    """The `members` that are kept, the first of which has these `outcomes` on the training plots.

    `combination` is empty where there was nothing to combine.
    """

    members: Sequence[Method]
    outcomes: Sequence[Outcome] = ()
    searches: Sequence[Searched] = ()
    combination: str = ""
    notes: Sequence[str] = ()


class _FoldModel(NamedTuple):
    method: Method
    chips: Chips
    equation: np.ndarray | None


class Contender:
    """`effort` is the share of a full search's work that each of its searches gets."""

    def __init__(
        self,
        detector: Detector,
        study: TrainingSet,
        folds: Sequence[np.ndarray],
        options: Options,
        effort: float = 1.0,
    ) -> None:
        self.detector, self._study, self._folds, self._options = detector, study, folds, options
        self.objective = Objective.suiting(study.plots, options.biomass_weight)
        own = {parameter.name for parameter in detector.parameters}
        given = {"min_height": options.min_height, **options.fixed}
        self._base = detector.method(study.source.kind, {name: given[name] for name in given if name in own})
        self._fixed, self._effort = tuple(given), effort
        self.searches = self._base.needs_search(study)
        self._searchers: dict[Method, Searcher] = {}
        self._lock = threading.Lock()

    def validate(self, job: Job) -> Validation:
        """Fits without each fold in turn, and detects in it."""
        plots, fold_of = self._study.plots, np.argmax(self._folds, axis=0)

        def fit(rows: np.ndarray, job: Job) -> _FoldModel:
            return self._fit_fold(self._study.take(rows), int(fold_of[~rows][0]), quietly(job))

        def predict(model: _FoldModel, fold: np.ndarray) -> Iterator[Trees]:
            for i in np.flatnonzero(fold):
                yield Bench([plots[i]], model.chips, self._options.min_height, job).trees(model.method)[0][0]

        result = cross_validate(fit, predict, self._folds, job, _side_by_side)
        rows = np.flatnonzero(np.any(self._folds, axis=0))
        order = np.argsort(fold_of[rows], kind="stable")
        found, folds = [result.held_out[i] for i in order], fold_of[rows[order]]
        outcomes = [Outcome.of(plots[row], trees) for row, trees in zip(rows[order], found)]
        equations = (result.models[fold].equation for fold in folds)
        return Validation(
            found, outcomes, folds, [o.biomass(e) for o, e in zip(outcomes, equations) if e is not None]
        )

    def finish(self, job: Job) -> Final:
        """Fits to all plots."""
        study, options = replace(self._study, purpose="final"), self._options
        fitted = self._base.fit(study, job.part(0, 0 if self.searches else 0.95))
        if not self.searches:
            method = fitted.method.adapted(study.source, job.part(0.95, 1))
            weighed = self.objective.name == "counts_and_biomass"
            outcomes = self._outcomes(method, _chips(method, study), job) if weighed else ()
            return Final([method], outcomes, notes=fitted.notes)
        rule = options.combination
        if rule == "auto":
            rule = "average" if self.objective.name == "counts" else "error_all"
        examples = study.take(~self._folds[-1]).plots if rule.endswith("withheld") else study.plots
        searcher = self._searcher(fitted.method, job)
        starts = searcher.starts(fitted.method, examples, options.members, job)

        def refine(i: int) -> Searched:
            return searcher.refine(starts[i], examples, len(self._folds) + i, job)

        searches = list(run_tasks(refine, range(len(starts)), job.part(0, 0.95)))
        methods = [search.method for search in searches]
        each = list(run_tasks(lambda m: self._outcomes(m, searcher.chips, job), methods, job.part(0.95, 1)))
        kept = combine(rule, each, [search.examples for search in searches], self.objective)
        members = [methods[i] for i in kept]
        return Final(members, each[kept[0]], searches, rule if methods[1:] else "", fitted.notes)

    def _fit_fold(self, study: TrainingSet, number: int, job: Job) -> _FoldModel:
        method, plots = self._base.fit(study, job).method, study.plots
        if self.searches:
            with self._lock:
                searcher = self._searcher(method, job)
                (start,) = searcher.starts(method, plots, 1, job)
            (method, plots, _), chips = searcher.refine(start, plots, number, job), searcher.chips
        else:
            method = method.adapted(study.source, job)
            chips = _chips(method, study)
        if self.objective.name != "counts_and_biomass":
            return _FoldModel(method, chips, None)
        outcomes = Bench(plots, chips, self._options.min_height, job).outcomes(method)
        return _FoldModel(method, chips, fit_biomass(outcomes).coefficients)

    def _searcher(self, method: Method, job: Job) -> Searcher:
        if method not in self._searchers:
            source, reference = self._study.source, self._study.plots[0].reference
            idle = () if reference and reference.rule.needs_crowns else self.detector.crown_parameters
            space = Space(self.detector, source.kind, {*self._fixed, *idle})
            chips = _chips(method.adapted(source, quietly(job.part(0, 0))), self._study)
            plots = spread(self._study, self._folds)
            self._searchers[method] = Searcher(
                plots, space, self.objective, self._options, chips, self._effort
            )
        return self._searchers[method]

    def _outcomes(self, method: Method, chips: Chips, job: Job) -> list[Outcome]:
        return [
            Bench([plot], chips, self._options.min_height, job).outcomes(method)[0]
            for plot in self._study.plots
        ]


def _chips(method: Method, study: TrainingSet) -> Chips:
    return Chips(method.margin(method.cell_for(study.source.grid.cell)))


def _side_by_side(task: Callable[[int, Job], Any], count: int, job: Job) -> Iterator[Any]:
    """Runs the folds at once, each with its share of the threads."""
    share = job.part(0, 0).local(math.ceil(job.workers / count))
    return run_tasks(lambda number: task(number, share), range(count), job)


def spread(study: TrainingSet, folds: Sequence[np.ndarray]) -> list[TrainingPlot]:
    """The examples in a random order that takes from each fold in turn."""
    shuffled = np.random.default_rng(study.seed).permutation(len(study.plots))
    fold_of = np.array([np.zeros(len(shuffled), bool), *folds]).argmax(axis=0)[shuffled]
    turn = np.zeros(len(shuffled), int)
    for fold in np.unique(fold_of):
        turn[fold_of == fold] = np.arange((fold_of == fold).sum())
    return [study.plots[i] for i in shuffled[np.argsort(turn, kind="stable")]]
