"""One detector in training: its cross-validation, and then its final fit."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.trees import Trees
from ..detectors.declaration import Detector
from ..detectors.method import Fit, Method
from ..detectors.training_plots import TrainingPlot
from ..detectors.training_set import TrainingSet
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

    members: Sequence[Method[Any]]
    outcomes: Sequence[Outcome] = ()
    searches: Sequence[Searched] = ()
    combination: str = ""
    notes: Sequence[str] = ()


class Contender:
    """`effort` is the share of a full search's work that each of its searches gets."""

    def __init__(self, detector: Detector, study: TrainingSet, options: Options, effort: float = 1.0) -> None:
        self.detector, self._study, self._options = detector, study, options
        self.objective = Objective.suiting(study.examples, options.biomass_weight)
        own = {parameter.name for parameter in detector.parameters}
        given = {"min_height": options.min_height, **options.fixed}
        self._base = detector.method(study.source.kind, {name: given[name] for name in given if name in own})
        self._fixed, self._effort, self._fit = tuple(given), effort, Fit(self._base)

    def validate(self, job: Job) -> Validation:
        """Fits without each fold in turn, and detects in it."""
        study = self._study
        share = 0.0 if type(self._base).fit is Method.fit else 0.7
        self._fit = self._base.fit(study, job.part(0, share))
        self._searcher = self._new_searcher(job)
        held_out = [(int(i), number) for number, fold in enumerate(study.folds) for i in np.flatnonzero(fold)]
        if self._fit.held_out is not None:
            found = [self._fit.held_out[index] for index, _ in held_out]
            found = [trees.take(~(trees.height < self._options.min_height)) for trees in found]
            equations: list[np.ndarray] = []
        else:
            found, equations = self._search_folds(job.part(share, 1))
        outcomes = [Outcome.of(study.examples[index], trees) for (index, _), trees in zip(held_out, found)]
        folds = np.array([number for _, number in held_out])
        if self.objective.name != "counts_and_biomass":
            return Validation(found, outcomes, folds)
        others = (
            [o for o, fold in zip(outcomes, folds) if fold != number] for number in range(len(study.folds))
        )
        equations = equations or [fit_biomass(rest or outcomes).coefficients for rest in others]
        return Validation(found, outcomes, folds, [o.biomass(equations[f]) for o, f in zip(outcomes, folds)])

    def finish(self, job: Job) -> Final:
        """Fits to all plots. It follows `validate`."""
        study, options = self._study, self._options
        if self._fit.held_out is not None:
            method = self._fit.method.adapted(study.source, job)
            weighed = self.objective.name == "counts_and_biomass"
            return Final([method], self._outcomes(method, job) if weighed else (), notes=self._fit.notes)
        rule = options.combination
        if rule == "auto":
            rule = "average" if self.objective.name == "counts" else "error_all"
        examples = study.without(study.folds[-1]).examples if rule.endswith("withheld") else study.examples
        starts = self._searcher.starts(self._fit.method, examples, options.members, job)
        searches = self._refine([(start, examples) for start in starts], len(study.folds), job.part(0, 0.95))
        methods = [search.method for search in searches]
        outcomes = list(run_tasks(functools.partial(self._outcomes, job=job), methods, job.part(0.95, 1)))
        kept = combine(rule, outcomes, [search.examples for search in searches], self.objective)
        members = [methods[i] for i in kept]
        return Final(members, outcomes[kept[0]], searches, rule if methods[1:] else "", self._fit.notes)

    def _new_searcher(self, job: Job) -> Searcher:
        source, reference = self._study.source, self._study.examples[0].reference
        idle = () if reference and reference.rule.needs_crowns else self.detector.crown_parameters
        space = Space(self.detector, source.kind, {*self._fixed, *idle})
        method = self._fit.method.adapted(source, quietly(job.part(0, 0)))
        chips = Chips(method.margin(method.cell_for(source.grid.cell)))
        return Searcher(spread(self._study), space, self.objective, self._options, chips, self._effort)

    def _search_folds(self, job: Job) -> tuple[list[Trees], list[np.ndarray]]:
        """The trees found in each held-out plot, and each fold's biomass equation if there is one."""
        study, tasks = self._study, []
        for number, fold in enumerate(study.folds):
            rest = study.without(fold)
            fitted = self._base.fit(rest, quietly(job.part(0, 0))).method
            tasks.append((self._searcher.starts(fitted, rest.examples, 1, job)[0], rest.examples))
            job.advance(0.2 * (number + 1) / len(study.folds))
        found, equations = [], []
        for search, fold in zip(self._refine(tasks, 0, job.part(0.2, 1)), study.folds):
            unseen = (study.examples[i] for i in np.flatnonzero(fold))
            found += [self._bench([example], job).trees(search.method)[0][0] for example in unseen]
            if self.objective.name == "counts_and_biomass":
                outcomes = self._bench(search.examples, job).outcomes(search.method)
                equations.append(fit_biomass(outcomes).coefficients)
        return found, equations

    def _refine(
        self, tasks: Sequence[tuple[Method[Any], Sequence[TrainingPlot]]], first_number: int, job: Job
    ) -> list[Searched]:
        def search(index: int) -> Searched:
            return self._searcher.refine(*tasks[index], first_number + index, job)

        return list(run_tasks(search, range(len(tasks)), job))

    def _outcomes(self, method: Method[Any], job: Job) -> list[Outcome]:
        return [self._bench([example], job).outcomes(method)[0] for example in self._study.examples]

    def _bench(self, examples: Sequence[TrainingPlot], job: Job) -> Bench:
        return Bench(examples, self._searcher.chips, self._options.min_height, job)


def spread(study: TrainingSet) -> list[TrainingPlot]:
    """The examples in a random order that takes from each fold in turn."""
    shuffled = np.random.default_rng(study.seed).permutation(len(study.examples))
    fold_of = np.array([np.zeros(len(shuffled), bool), *study.folds]).argmax(axis=0)[shuffled]
    turn = np.zeros(len(shuffled), int)
    for fold in np.unique(fold_of):
        turn[fold_of == fold] = np.arange((fold_of == fold).sum())
    return [study.examples[i] for i in shuffled[np.argsort(turn, kind="stable")]]
