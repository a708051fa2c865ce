"""Searches a method's declared parameters: discrete choices first, then random starts, then an optimiser.

Work is planned from the number of cells and the method's stated cost, never from a clock, so that the
same seed gives the same model on every machine.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..detectors.method import Method
from ..detectors.training_plots import TrainingPlot
from ..ml.genetic import POPULATION, evolve
from ..ml.simplex import nelder_mead
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..tiling.tiles import run_tasks
from .bench import Bench, Chips, draws_crowns
from .objectives import Objective, Outcome
from .options import Options
from .quiet import quietly
from .space import Space

_DRAWS, _DRAWS_PER_CHOICE = 50, 10
# A choice is judged by the mean of this many of its best draws, since the very best is partly luck.
_BEST_DRAWS = 3
# Nominal nanoseconds: for one search at full effort, for scoring a plot, and for a cell of crown.
_WORK, _PLOT_COST, _CROWN_COST = 12e9, 200e3, 50.0
# Evaluations for each parameter. Rather than make fewer than the least, a search takes fewer plots.
_LEAST_EVALUATIONS, _MOST_EVALUATIONS = 12, 40
_LEAST_PLOTS = 6


class Searched(NamedTuple):
    """`progress` is the best figure after each evaluation, on the `examples` that were searched."""

    method: Method
    examples: Sequence[TrainingPlot]
    progress: Sequence[float]


@dataclass
class Searcher:
    """The searches of one detector on one study. `examples` are in an order of which any first few will do."""

    examples: Sequence[TrainingPlot]
    space: Space
    objective: Objective
    options: Options
    chips: Chips
    effort: float = 1.0

    def __post_init__(self) -> None:
        self._adapted: dict[object, Method] = {}
        self._screened: dict[object, Sequence[Outcome] | None] = {}
        self._panel: Sequence[TrainingPlot] = ()

    def starts(self, base: Method, examples: Sequence[TrainingPlot], count: int, job: Job) -> list[Method]:
        """The best random draws on `examples`. They share their discrete choices, such as the cell size."""
        if not self._panel:
            draws = _DRAWS + _DRAWS_PER_CHOICE * sum(map(len, self.space.choices.values()))
            self._panel = self._affordable(self._adapt(base, job), self.examples, self._scaled(draws), job)
        for name, options in self.space.choices.items():
            variants = self._variants(base, name, options, job)
            scores = [self._ranked(v, self._scaled(_DRAWS_PER_CHOICE), examples, job)[1] for v in variants]
            base = variants[int(np.argmin([losses[:_BEST_DRAWS].mean() for losses in scores]))]
        return self._ranked(base, max(self._scaled(_DRAWS), count), examples, job)[0][:count]

    def refine(self, start: Method, examples: Sequence[TrainingPlot], number: int, job: Job) -> Searched:
        """Optimises from a start. Where not all plots can be afforded, each `number` takes other ones."""
        axes = len(self.space.axes)
        if not axes:
            return Searched(start, examples, [])
        rng, least = (
            np.random.default_rng([self.options.seed, number]),
            self._scaled(_LEAST_EVALUATIONS) * axes,
        )
        shuffled = [examples[i] for i in rng.permutation(len(examples))]
        examples = self._affordable(start, shuffled, least, job)
        affordable = int(self.effort * _WORK / sum(self._cost(start, example) for example in examples))
        planned = min(max(affordable, least), _MOST_EVALUATIONS * axes)
        budget = self.options.evaluations or planned

        point = self.space.point_of(start)
        if self.options.optimizer == "genetic":
            proposals = evolve(
                point, self.space.low, self.space.widths, rng, min(POPULATION, budget // 10 + 4)
            )
        else:
            proposals = nelder_mead(point, self.space.widths)
        bench = Bench(examples, self.chips, self.options.min_height, job)
        best, losses = start, [self._loss(bench, start)]
        with contextlib.suppress(StopIteration):
            point = next(proposals)
            while len(losses) < budget:
                method = self.space.method_at(point, start)
                loss = self._loss(bench, method)
                best = method if loss < losses[-1] else best
                losses.append(min(loss, losses[-1]))
                point = proposals.send(loss)
        best = self._without_idle_changes(best, losses[-1], bench)
        return Searched(best, examples, [self.objective.figure(loss, len(examples)) for loss in losses])

    def _without_idle_changes(self, best: Method, loss: float, bench: Bench) -> Method:
        """Puts back the default of each setting that gains nothing, since its value is then mere chance."""
        for parameter in self.space.axes:
            if (default := parameter.default_for(best.kind)) is not None:
                plain = best.with_params(**{parameter.name: default})
                if (plain_loss := self._loss(bench, plain)) <= loss:
                    best, loss = plain, plain_loss
        return best

    def _loss(self, bench: Bench, method: Method) -> float:
        outcomes = _attempt(bench, method)
        return math.inf if outcomes is None else self.objective.loss(outcomes)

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
        key = _key(method)
        if key not in self._adapted:
            self._adapted[key] = method.adapted(self.examples[0].source, quietly(job.part(0, 0)))
        return self._adapted[key]

    def _ranked(
        self, base: Method, count: int, examples: Sequence[TrainingPlot], job: Job
    ) -> tuple[list[Method], np.ndarray]:
        """The method's own settings and `count` draws, best first, with their losses.

        All folds see the same draws, so each is run on the panel once, and scored on a fold's own plots.
        """
        base = self._adapt(base, job)
        points = self.space.draws(count if self.space.axes else 0, np.random.default_rng(self.options.seed))
        methods = [self.space.method_at(point, base) for point in (self.space.point_of(base), *points)]
        new = [method for method in methods if _key(method) not in self._screened]
        shares = [share for worker in range(job.workers) if (share := new[worker :: job.workers])]
        for share, results in zip(
            shares, run_tasks(functools.partial(self._screen, job), shares, job.part(0, 0))
        ):
            self._screened.update(zip(map(_key, share), results))
        wanted = set(examples)
        own = ([o for o in self._screened[_key(m)] or () if o.example in wanted] for m in methods)
        losses = np.array([self.objective.loss(outcomes) if outcomes else math.inf for outcomes in own])
        order = np.argsort(losses, kind="stable")
        return [methods[i] for i in order], losses[order]

    def _screen(self, job: Job, methods: Sequence[Method]) -> list[Sequence[Outcome] | None]:
        bench = Bench(self._panel, self.chips, self.options.min_height, job)
        return [_attempt(bench, method) for method in methods]

    def _affordable(
        self, method: Method, examples: Sequence[TrainingPlot], evaluations: int, job: Job
    ) -> Sequence[TrainingPlot]:
        """As many of the first examples as one search's work allows."""
        left = math.inf if self.options.evaluations else self.effort * _WORK / evaluations
        for count, example in enumerate(examples):
            job.check()
            left -= self._cost(method, example)
            if left < 0 and count >= _LEAST_PLOTS:
                return examples[:count]
        return examples

    def _cost(self, method: Method, example: TrainingPlot) -> float:
        cells = self.chips.read(example, self._cell(method)).inside.size
        return cells * (method.cost + _CROWN_COST * draws_crowns(example)) + _PLOT_COST

    def _cell(self, method: Method) -> float:
        return method.cell_for(self.examples[0].source.grid.cell)

    def _scaled(self, count: int) -> int:
        """A number of tries, cut down for a trial."""
        return math.ceil(count * min(2 * self.effort, 1))


def _attempt(bench: Bench, method: Method) -> Sequence[Outcome] | None:
    """None for settings that the method refuses. If it refuses all, the final run says why."""
    try:
        return bench.outcomes(method)
    except CrownwiseError:
        return None


def _key(method: Method) -> object:
    return id(method.learned), method.settings
