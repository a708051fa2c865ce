"""Trains template matching on reference trees."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ...accuracy.scoring import ReferencePlot
from ...crowns.measuring import to_trees
from ...data.trees import Trees
from ...imagery.indices import possible_indices
from ...ml.metrics import ConfusionCounts
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..method import FittedMethod
from ..training_plots import TrainingPlot
from ..training_set import TrainingSet
from .features import feature_names
from .judge import LEAST_EXAMPLES, Judge, Labelled, Screen, blend
from .labelling import label_candidates
from .method import Matches, TemplateMatching

_BANDS = ("nir", "green", "nir_minus_red", "excess_green")
# Bands are compared on about this many cells, and thresholds on about the second.
_BAND_CELLS, _TUNING_CELLS = 600_000, 4_000_000
# Another band must beat the usual one by this much F1.
_BAND_GAIN = 0.02
_TUNING_SPLITS = {"trial": 2, "validation": 2, "final": 5}
_THRESHOLDS = (0.12, 0.16, 0.2, 0.24, 0.28, 0.33, 0.4, 0.5)
_SCREEN_SHARES = (0.5, 0.8)
# Derived labels are noisier than a person's marks, and far more plentiful.
_NEIGHBOURS = 40
_CELLS_PER_RADIUS = 3.6


class _Plot(NamedTuple):
    reference: ReferencePlot
    matches: Matches
    known: Labelled


def fit_to_trees(method: TemplateMatching, training_set: TrainingSet, job: Job) -> FittedMethod:
    """Settings that the user fixed are kept; the others are learned."""
    job, source = job.local(), training_set.source
    free = {p.name for p in method.detector.parameters} - training_set.fixed
    sizes = _sizes(training_set.plots)
    method = method.with_params(seed=training_set.seed, **{name: sizes[name] for name in sizes.keys() & free})
    method = method.adapted(source, job.part(0, 0.05))
    cells = np.array(
        [e.hectares * 10_000 / method.cell_for(source.grid.cell) ** 2 for e in training_set.plots]
    )
    if "band" in free and training_set.purpose != "trial":
        some = [training_set.plots[i] for i in _some(cells, _BAND_CELLS, training_set.seed)]
        method = _with_best_band(method, some, job.part(0.05, 0.2))
    plots = _plots(method, training_set.plots, job.part(0.2, 0.45))

    folds = [*training_set.tuning_splits(_TUNING_SPLITS[training_set.purpose]), np.zeros(len(plots), bool)]
    judged = list(run_tasks(partial(_judge_fold, method, plots, job), folds, job.part(0.45, 0.8)))
    opinions = {index: own for _, held_out in judged for index, own in held_out.items()}
    if not opinions:
        opinions = {i: judged[-1][0].opinions(plot.matches.found) for i, plot in enumerate(plots)}

    options = [
        method.with_params(judged[-1][0], min_probability=threshold, screen_share=share)
        for share in (_SCREEN_SHARES if "screen_share" in free else [method.settings.screen_share])
        for threshold in (_THRESHOLDS if "min_probability" in free else [method.settings.min_probability])
    ]
    indices = np.array(sorted(opinions))
    tuned_on = indices[_some(cells[indices], _TUNING_CELLS, training_set.seed)]
    tally = partial(_tallies, options)
    tallies = np.array(
        list(run_tasks(tally, [(plots[i], opinions[i]) for i in tuned_on], job.part(0.8, 0.95)))
    )

    final = options[_best(tallies)]
    return FittedMethod(final, _notes(final, judged[-1][0]))


def _sizes(examples: Sequence[TrainingPlot]) -> dict[str, Any]:
    """The radii and the cell size that suit the reference crowns, if their sizes are known."""
    radii = np.concatenate([example.trees.crown_diameter for example in examples]) / 2
    radii = radii[radii > 0]
    if len(radii) < LEAST_EXAMPLES:
        return {"neighbours": _NEIGHBOURS}
    small, middle, large = np.percentile(radii, [5, 50, 99]).clip(0.05, 20)
    cell = float(f"{middle / _CELLS_PER_RADIUS:.2g}")
    # A little over the least that the cells allow, so that the user is not warned of a choice that is ours.
    smallest, largest = max(small, 1.7 * max(cell, examples[0].source.grid.cell)), 1.25 * large
    return {
        "neighbours": _NEIGHBOURS,
        "working_cell": cell,
        "min_radius": round(float(min(smallest, largest)), 2),
        "max_radius": round(float(largest), 2),
    }


def _some(cells: np.ndarray, budget: float, seed: int) -> np.ndarray:
    """The indices of at least three examples, drawn at random until they hold `budget` cells."""
    order = np.random.default_rng(seed).permutation(len(cells))
    return np.sort(order[: max(int(np.searchsorted(np.cumsum(cells[order]), budget)), 3)])


def _plots(method: TemplateMatching, examples: Sequence[TrainingPlot], job: Job) -> list[_Plot]:
    return list(run_tasks(partial(_plot, method), examples, job))


def _plot(method: TemplateMatching, example: TrainingPlot) -> _Plot:
    cell = method.cell_for(example.source.grid.cell)
    matches = method.prepare(example.scene(cell, 2 * method.rim(cell) * cell))
    scene, reference = matches.scene, cast(ReferencePlot, example.reference)
    known = label_candidates(
        matches.found, feature_names(scene.bands, scene.heights is not None), scene.grid, reference
    )
    return _Plot(reference, matches._replace(scene=replace(scene, bands={}, heights=None)), known)


def _with_best_band(method: TemplateMatching, examples: Sequence[TrainingPlot], job: Job) -> TemplateMatching:
    """Compares bands by the F1 that the screen alone reaches on each half of the plots from the other."""
    usual, possible = method.settings.band, possible_indices(examples[0].source.raster.bands)
    bands = [usual, *[band for band in _BANDS if band in possible and band != usual][:2]]
    scores = []
    for number, band in enumerate(bands if bands[1:] else []):
        trial = method.with_params(band=band)
        plots = _plots(trial, examples, job.part(number / len(bands), (number + 1) / len(bands)))
        options = [trial.with_params(min_probability=least, screen_share=1.0) for least in _THRESHOLDS[1::2]]
        tallies = [np.zeros((len(options), 3), int)]
        for learning, tested in itertools.permutations((plots[::2], plots[1::2])):
            job.check()
            known = Labelled.join([plot.known for plot in learning]) if learning else None
            if known is not None and known.labels.sum() >= LEAST_EXAMPLES:
                screen = Screen.fitted(known, np.random.default_rng(method.settings.seed), products=False)
                chances = (screen.probability(plot.matches.found.table(screen.features)) for plot in tested)
                tallies += [_tallies(options, (plot, np.array([p, p]))) for plot, p in zip(tested, chances)]
        scores.append(_f1(np.array(tallies)).max() + _BAND_GAIN * (band == usual))
    return method.with_params(band=bands[int(np.argmax(scores or [0]))])


def _judge_fold(
    method: TemplateMatching, plots: Sequence[_Plot], job: Job, fold: np.ndarray
) -> tuple[Judge, dict[int, np.ndarray]]:
    """The judge that learns without a fold, and its opinions of that fold's candidates."""
    s, known = method.settings, Labelled.join([plot.known for plot, out in zip(plots, fold) if not out])
    known.require_both_classes(
        "Check that TREES line up with the photo and that the radii suit them, or add plots.",
        "Add plots with open ground.",
    )
    judge = Judge.fitted(known, s.neighbours, s.seed, s.screen_share > 0, job.check)
    return judge, {i: judge.opinions(plots[i].matches.found) for i in np.flatnonzero(fold).tolist()}


def _trees(method: TemplateMatching, matches: Matches, opinions: np.ndarray) -> Trees:
    probability = blend(opinions, method.settings.screen_share)
    return to_trees(method.drawn(matches, probability, method.choose(matches, probability)), matches.scene)[0]


def _tallies(options: Sequence[TemplateMatching], case: tuple[_Plot, np.ndarray]) -> np.ndarray:
    plot, opinions = case
    return np.array(
        [plot.reference.match(_trees(option, plot.matches, opinions)).counts for option in options]
    )


def _f1(tallies: np.ndarray) -> np.ndarray:
    """The F1 of each option, from tallies as (plot, option, count)."""
    return np.nan_to_num([ConfusionCounts(*counts).f1 for counts in tallies.sum(axis=0).tolist()])


def _best(tallies: np.ndarray) -> int:
    return int(_f1(tallies).argmax())


def _notes(method: TemplateMatching, judge: Judge) -> list[str]:
    classifier, seen = judge.classifier, method.seen
    by_weight = [classifier.features[i] for i in np.argsort(-classifier.importance)]
    return [
        f"Templates are matched against {method.settings.band}, with the sun at an azimuth of "
        f"{seen.true_azimuth:.0f}° ({seen.origin}).",
        f"The classifier keeps {len(by_weight)} of {len(judge.screen.features)} features. "
        f"From the heaviest down: {', '.join(by_weight)}.",
    ]
