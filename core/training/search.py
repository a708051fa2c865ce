"""Searches a method's settings: discrete choices first, then random starts, then an optimiser.

Work is planned from the number of cells and the method's stated cost, never from a clock, so that the
same seed gives the same model on every machine.
"""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..detectors.declaration import Detector
from ..detectors.method import Method
from ..detectors.training_plots import TrainingPlot
from ..ml.genetic import POPULATION, evolve
from ..ml.simplex import nelder_mead
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.parameters import Parameter
from ..tiling.tiles import run_tasks
from .evaluator import PlotEvaluator, SceneCache, needs_crowns
from .scoring import PlotResult
from .task import TrainingTask

# Ranges only say where to start. A search may go this many widths beyond them, within the hard limits.
_OVERSHOOT = 2.0
_DRAWS, _DRAWS_PER_CHOICE = 50, 10
# A choice is scored by the mean of this many of its best draws, since the very best is partly luck.
_BEST_DRAWS = 3
# Nominal nanoseconds: for one search at full effort, for scoring a plot, and for a cell of crown.
_WORK, _PLOT_COST, _CROWN_COST = 12e9, 200e3, 50.0
# Evaluations for each axis. Rather than make fewer than the minimum, a search takes fewer plots.
_MIN_EVALUATIONS, _MAX_EVALUATIONS = 12, 40
_MIN_PLOTS = 6


class SearchSpace:
    """`choices` lists the options of each discrete setting. The other settings are the `axes` of a point."""

    def __init__(self, detector: Detector, kind: str, skipped: Collection[str] = ()) -> None:
        searched = [p for p in detector.parameters if p.search_for(kind) and p.name not in skipped]
        self.choices = {p.name: tuple(p.search_for(kind)) for p in searched if _is_discrete(p)}
        self.axes = [p for p in searched if not _is_discrete(p)]
        self.low, high = np.array([p.search_for(kind) for p in self.axes], float).reshape(-1, 2).T
        self.widths = high - self.low
        lower_limits, upper_limits = np.array([p.limits for p in self.axes], float).reshape(-1, 2).T
        self._min = np.maximum(lower_limits, self.low - _OVERSHOOT * self.widths)
        self._max = np.minimum(upper_limits, high + _OVERSHOOT * self.widths)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.low + self.widths * rng.random((count, len(self.axes)))

    def point_of(self, method: Method) -> np.ndarray:
        """A method's own settings, with the middle of the range for any that it leaves empty."""
        settings = method.settings.to_dict()
        point = np.array([settings[p.name] for p in self.axes], float)
        return np.where(np.isnan(point), self.low + self.widths / 2, point)

    def method_at(self, point: np.ndarray, base: Method) -> Method:
        """Values are kept to four digits, so that a model file can be read and typed into a dialog."""
        rounded = [round(v) if p.type is int else float(f"{v:.4g}") for p, v in zip(self.axes, point)]
        values = np.clip(rounded, self._min, self._max)
        return base.with_params(**{p.name: float(value) for p, value in zip(self.axes, values)})


class SearchResult(NamedTuple):
    """`history` is the best score after each evaluation, on the `plots` that were searched."""

    method: Method
    plots: Sequence[TrainingPlot]
    history: Sequence[float]


class Searcher:
    """The searches that start from one `base` method, each on the plots that it is given.

    `effort` is the share of a full search's work that each gets. Threads may share it.
    """

    def __init__(self, base: Method, space: SearchSpace, task: TrainingTask, effort: float, job: Job) -> None:
        self._base, self._space, self._task, self._effort = base, space, task, effort
        self._adapted: dict[object, Method] = {}
        self._screened: dict[object, Sequence[PlotResult]] = {}
        self._lock = threading.Lock()
        adapted = self._adapt(base, job)
        self.scenes = SceneCache(adapted.margin(self._cell(adapted)))
        draws = _DRAWS + _DRAWS_PER_CHOICE * sum(map(len, space.choices.values()))
        self._screening_plots = self._affordable(adapted, task.shuffled_plots(), self._scaled(draws), job)

    def starts(self, plots: Sequence[TrainingPlot], count: int, job: Job) -> list[Method]:
        """The best random draws on `plots`. They share their discrete choices, such as the cell size."""
        base, draws = self._base, self._scaled(_DRAWS_PER_CHOICE)
        with self._lock:
            for name, options in self._space.choices.items():
                variants = self._variants(base, name, options, job)
                losses = [self._ranked(each, draws, plots, job)[1][:_BEST_DRAWS].mean() for each in variants]
                base = variants[int(np.argmin(losses))]
            return self._ranked(base, max(self._scaled(_DRAWS), count), plots, job)[0][:count]

    def optimise(self, start: Method, plots: Sequence[TrainingPlot], number: int, job: Job) -> SearchResult:
        """One search. Where not all plots can be afforded, each `number` takes other ones."""
        space, options = self._space, self._task.options
        if not space.axes:
            return SearchResult(start, plots, [])
        rng = np.random.default_rng([options.seed, number])
        min_budget = self._scaled(_MIN_EVALUATIONS) * len(space.axes)
        plots = self._affordable(start, [plots[i] for i in rng.permutation(len(plots))], min_budget, job)
        affordable = int(self._effort * _WORK / sum(self._cost(start, plot) for plot in plots))
        budget = options.evaluations or min(max(affordable, min_budget), _MAX_EVALUATIONS * len(space.axes))

        point = space.point_of(start)
        if options.optimizer == "genetic":
            proposals = evolve(point, space.low, space.widths, rng, min(POPULATION, budget // 10 + 4))
        else:
            proposals = nelder_mead(point, space.widths)
        evaluator = PlotEvaluator(plots, self.scenes, self._task.min_height, job)
        best, losses = start, [self._loss(_try(evaluator, start))]
        with contextlib.suppress(StopIteration):
            point = next(proposals)
            while len(losses) < budget:
                method = space.method_at(point, start)
                loss = self._loss(_try(evaluator, method))
                best = method if loss < losses[-1] else best
                losses.append(min(loss, losses[-1]))
                point = proposals.send(loss)
        best = self._with_defaults_restored(best, losses[-1], evaluator)
        return SearchResult(best, plots, [self._task.objective.score(loss, len(plots)) for loss in losses])

    def _with_defaults_restored(self, best: Method, loss: float, evaluator: PlotEvaluator) -> Method:
        """Puts back the default of each setting that gains nothing, since its value is then mere chance."""
        for parameter in self._space.axes:
            if (default := parameter.default_for(best.kind)) is not None:
                plain = best.with_params(**{parameter.name: default})
                if (plain_loss := self._loss(_try(evaluator, plain))) <= loss:
                    best, loss = plain, plain_loss
        return best

    def _loss(self, results: Sequence[PlotResult]) -> float:
        return self._task.objective.loss(results) if results else math.inf

    def _variants(self, base: Method, name: str, options: Sequence[Any], job: Job) -> list[Method]:
        """The method with each option that the input allows, once for each that makes a difference."""
        variants: dict[object, Method] = {}
        for option in options:
            with contextlib.suppress(CrownwiseError):
                variant = base.with_params(**{name: option})
                cell = self._cell(self._adapt(variant, job))
                variants.setdefault(cell if name == "working_cell" else option, variant)
        return list(variants.values()) or [base]

    def _adapt(self, method: Method, job: Job) -> Method:
        if method.settings not in self._adapted:
            self._adapted[method.settings] = method.adapted(self._task.source, job.part(0, 0).silent())
        return self._adapted[method.settings]

    def _ranked(
        self, base: Method, count: int, plots: Sequence[TrainingPlot], job: Job
    ) -> tuple[list[Method], np.ndarray]:
        """The method's own settings and `count` draws, best first, with their losses on `plots`.

        All folds rank the same draws, so each draw runs once, and a fold takes the results of its own plots.
        """
        space, base = self._space, self._adapt(base, job)
        points = space.draws(count if space.axes else 0, np.random.default_rng(self._task.options.seed))
        methods = [space.method_at(point, base) for point in (space.point_of(base), *points)]
        new = [method for method in methods if method.settings not in self._screened]
        shares = [share for worker in range(job.workers) if (share := new[worker :: job.workers])]
        for screened in run_tasks(functools.partial(self._screen, job), shares, job.part(0, 0)):
            self._screened.update(screened)
        own = set(plots)
        results = (self._screened[method.settings] for method in methods)
        losses = np.array([self._loss([each for each in part if each.plot in own]) for part in results])
        order = np.argsort(losses, kind="stable")
        return [methods[i] for i in order], losses[order]

    def _screen(self, job: Job, methods: Sequence[Method]) -> dict[object, Sequence[PlotResult]]:
        evaluator = PlotEvaluator(self._screening_plots, self.scenes, self._task.min_height, job)
        return {method.settings: _try(evaluator, method) for method in methods}

    def _affordable(
        self, method: Method, plots: Sequence[TrainingPlot], evaluations: int, job: Job
    ) -> Sequence[TrainingPlot]:
        """As many of the first plots as one search's work allows."""
        left = math.inf if self._task.options.evaluations else self._effort * _WORK / evaluations
        for count, plot in enumerate(plots):
            job.check()
            left -= self._cost(method, plot)
            if left < 0 and count >= _MIN_PLOTS:
                return plots[:count]
        return plots

    def _cost(self, method: Method, plot: TrainingPlot) -> float:
        cells = self.scenes.read(plot, self._cell(method)).inside.size
        return cells * (method.cost + (_CROWN_COST if needs_crowns(plot) else 0.0)) + _PLOT_COST

    def _cell(self, method: Method) -> float:
        return method.cell_for(self._task.source.grid.cell)

    def _scaled(self, count: int) -> int:
        """A number of tries, cut down for a trial."""
        return math.ceil(count * min(2 * self._effort, 1))


def _is_discrete(parameter: Parameter) -> bool:
    return parameter.type in (str, bool) or parameter.name == "working_cell"


def _try(evaluator: PlotEvaluator, method: Method) -> Sequence[PlotResult]:
    """No results for settings that the method refuses. If it refuses all, the held-out plots will say why."""
    try:
        return evaluator.evaluate(method)
    except CrownwiseError:
        return []
