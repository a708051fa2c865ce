"""Trains one method: cross-validates it, and then fits it to all plots and combines its searches."""

from __future__ import annotations

import threading
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.trees import Trees
from ..detectors.declaration import Detector
from ..detectors.method import Method
from ..detectors.training_plots import TrainingPlot
from ..ml.validation import cross_validate
from ..runtime.job import Job
from ..tiling.tiles import run_side_by_side, run_tasks
from .evaluator import PlotEvaluator, SceneCache
from .scoring import HeldOutPlots, PlotResult, TrainingObjective, count_correlation, fit_biomass
from .search import Searcher, SearchResult, SearchSpace
from .task import TrainingTask


class FinalFit(NamedTuple):
    """The `members` that are kept. The first has these `results` on the training plots, if it was searched.

    `combination` is empty where there was nothing to combine.
    """

    members: Sequence[Method]
    results: Sequence[PlotResult] = ()
    searches: Sequence[SearchResult] = ()
    combination: str = ""
    notes: Sequence[str] = ()


class _FoldModel(NamedTuple):
    """`equation` has the coefficients of biomass, where that is fitted."""

    method: Method
    scenes: SceneCache
    equation: np.ndarray | None = None


class MethodTrainer:
    """`effort` is the share of a full search's work that each of its searches gets."""

    def __init__(self, detector: Detector, task: TrainingTask, effort: float = 1.0) -> None:
        self.detector, self._task, self._effort = detector, task, effort
        given = {"min_height": task.min_height, **task.options.fixed}
        own = {p.name: given[p.name] for p in detector.parameters if p.name in given}
        self._base = detector.method(detector.kind_among(task.source.kinds), own)
        reference = task.plots[0].reference
        unscored = () if reference and reference.rule.needs_crowns else detector.crown_parameters
        self._space = SearchSpace(detector, self._base.kind, {*given, *unscored, *self._base.unsearched})
        self._needs_search = self._base.needs_search(task.training_set)
        self._base_searcher: Searcher | None = None
        self._lock = threading.Lock()

    @property
    def optimises(self) -> bool:
        """Whether there is anything for an optimiser to do."""
        return self._needs_search and bool(self._space.axes)

    def validate(self, job: Job) -> HeldOutPlots:
        """Trains without each fold, and detects in it."""
        task, fold_of_plot = self._task, self._task.fold_of_plot

        def fit(rows: np.ndarray, fold_job: Job) -> _FoldModel:
            return self._fit_fold(rows, int(fold_of_plot[~rows][0]), fold_job.silent(), job.workers)

        def predict(model: _FoldModel, fold: np.ndarray) -> Iterator[Trees]:
            for plot in task.training_set.take(fold).plots:
                yield PlotEvaluator([plot], model.scenes, task.min_height, job).detect(model.method)[0][0]

        validation = cross_validate(fit, predict, task.folds, job, run_side_by_side)
        trees_of = dict(zip(np.flatnonzero(fold_of_plot >= 0), validation.held_out))
        rows = sorted(trees_of, key=lambda row: fold_of_plot[row])
        results = [PlotResult.from_trees(task.plots[row], trees_of[row]) for row in rows]
        equations = [validation.models[fold].equation for fold in fold_of_plot[rows]]
        biomass = [result.biomass(each) for result, each in zip(results, equations) if each is not None]
        return HeldOutPlots([trees_of[row] for row in rows], results, fold_of_plot[rows], biomass)

    def fit(self, job: Job) -> FinalFit:
        """Trains on all plots."""
        task, training_set = self._task, replace(self._task.training_set, purpose="final")
        if not self._needs_search:
            fitted = self._base.fit(training_set, job.part(0, 0.95))
            return FinalFit([fitted.method.adapted(task.source, job.part(0.95, 1))], notes=fitted.notes)

        fitted, rule = self._base.fit(training_set, job.part(0, 0.05)), task.options.combination
        if rule == "auto":
            rule = "average" if task.objective.name == "counts" else "error_all"
        plots = training_set.take(~task.folds[-1]).plots if rule.endswith("withheld") else task.plots
        searcher = self._searcher(fitted.method, job)
        starts = searcher.starts(plots, task.options.members, job)

        def search(member: int) -> SearchResult:
            return searcher.optimise(starts[member], plots, len(task.folds) + member, job)

        def evaluate(search: SearchResult) -> list[PlotResult]:
            evaluators = (PlotEvaluator([plot], searcher.scenes, task.min_height, job) for plot in task.plots)
            return [evaluator.evaluate(search.method)[0] for evaluator in evaluators]

        searches = list(run_tasks(search, range(len(starts)), job.part(0.05, 0.95)))
        results = list(run_tasks(evaluate, searches, job.part(0.95, 1)))
        kept = combine(rule, results, [search.plots for search in searches], task.objective)
        members = [searches[i].method for i in kept]
        return FinalFit(members, results[kept[0]], searches, rule if searches[1:] else "", fitted.notes)

    def _fit_fold(self, rows: np.ndarray, number: int, job: Job, all_threads: int) -> _FoldModel:
        task, training_set = self._task, self._task.training_set.take(rows)
        method = self._base.fit(training_set, job).method
        if not self._needs_search:
            method = method.adapted(task.source, job)
            return _FoldModel(method, SceneCache(method.margin(method.cell_for(task.source.grid.cell))))
        searcher = self._searcher(method, job)
        # Folds that share a searcher wait for each other here, so the one at work takes all threads.
        start_job = job.local(all_threads) if method is self._base else job
        (start,) = searcher.starts(training_set.plots, 1, start_job)
        search = searcher.optimise(start, training_set.plots, number, job)
        if not task.objective.has_biomass:
            return _FoldModel(search.method, searcher.scenes)
        results = PlotEvaluator(search.plots, searcher.scenes, task.min_height, job).evaluate(search.method)
        return _FoldModel(search.method, searcher.scenes, fit_biomass(results).coefficients)

    def _searcher(self, method: Method, job: Job) -> Searcher:
        """A method that has learned nothing is the same in every fold, so those share one searcher."""
        if method is not self._base:
            return Searcher(method, self._space, self._task, self._effort, job)
        with self._lock:
            if self._base_searcher is None:
                self._base_searcher = Searcher(method, self._space, self._task, self._effort, job)
            return self._base_searcher


def combine(
    rule: str,
    results: Sequence[Sequence[PlotResult]],
    searched: Sequence[Collection[TrainingPlot]],
    objective: TrainingObjective,
) -> list[int]:
    """The members that one of Bortolot's six rules keeps, led by the one that the map shows.

    Each member has `results` on all plots, and the plots that it `searched`.
    """
    if rule == "average":
        counts = np.array([[result.detected for result in member] for member in results])
        distances = np.square(counts - counts.mean(axis=0)).sum(axis=1)
        return [int(member) for member in np.argsort(distances, kind="stable")]
    measure, scored_on = rule.split("_")
    searched_by_any = {plot for plots in searched for plot in plots}
    ranks = []
    for member, own_plots in zip(results, searched):
        if scored_on == "optimised":
            member = [result for result in member if result.plot in own_plots]
        elif scored_on == "withheld":
            member = [result for result in member if result.plot not in searched_by_any]
        error = objective.error(objective.score(objective.loss(member), len(member)))
        # The error also decides where no correlation can be had, as on a single plot.
        ranks.append((-count_correlation(member) if measure == "correlation" else 0.0, error))
    return [ranks.index(min(ranks))]
