"""Stochastic selection on simulated stands with branch bumps, beside tuned local maxima."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...core.accuracy.rules import Rule
from ...core.accuracy.scoring import ReferencePlot
from ...core.crowns.measuring import to_trees
from ...core.data.scene import Detection
from ...core.data.trees import Trees
from ...core.detectors.method import Method
from ...core.detectors.registry import DETECTORS
from ...core.detectors.training_plots import TrainingPlot, TrainingSet
from ...core.geometry.shapes import Shapes
from ...core.io.raster_opening import open_raster
from ...core.io.source import Source
from ...core.runtime.job import Job
from ...core.simulation.files import write_chm
from ...core.simulation.growing import simulate_stand
from ..harness import table

REPORTED_SEEDS, TUNING_SEEDS = (1, 2, 3, 4, 5), (101, 102, 103)
PUBLISHED_QUALITY = {"separate": 96.8, "touching": 91.9, "overlapping": 85.8}
PUBLISHED = {"window_share": 0.2, "smoothing": 0.0, "max_radius": 6.0, "schedule": "thorough"}
MAXIMA_GRID = {
    "smoothing": (0.0, 0.3, 0.45, 0.6),
    "window": (0.0, 1.5, 3.0),
    "window_growth": (0.04, 0.1, 0.2),
}


def measure(work: Path) -> str:
    job = Job()
    columns = [_qualities(scenario, work, job) for scenario in PUBLISHED_QUALITY]
    rows = [(name, *(_summary(column[name]) for column in columns)) for name in columns[0]]
    rows.append(("Published", *map(str, PUBLISHED_QUALITY.values())))
    gains = np.array([column["**Selection, untrained**"] - column["Its candidates"] for column in columns])
    return (
        "Overall quality in percent on simulated hectares: the mean of five seeds, with the lowest in brackets. "
        "A top is right when it lies in a true crown, one to one. Tops on the raster's rim are dropped, as in "
        "mapping, so the trees there count as missed. Local maxima are tuned, and the supervised "
        "energy is fitted, on three other seeds of each scenario. The published stands were built from scanned "
        f"trees, so ours are not the same test.\n\n{table(('Method', *PUBLISHED_QUALITY), rows)}\n\n"
        f"Untrained selection beats its own candidates on {np.count_nonzero(gains > 0)} of {gains.size} stands."
    )


def _qualities(scenario: str, work: Path, job: Job) -> dict[str, np.ndarray]:
    reported, tuning = (
        [_example(scenario, s, work, job) for s in seeds] for seeds in (REPORTED_SEEDS, TUNING_SEEDS)
    )
    selection, maxima = (DETECTORS[name].method("chm") for name in ("stochastic_selection", "local_maxima"))
    published, self_fitting = selection.with_params(**PUBLISHED), selection.with_params(self_fit=True)
    grid = (
        maxima.with_params(**dict(zip(MAXIMA_GRID, values)))
        for values in itertools.product(*MAXIMA_GRID.values())
    )
    return {
        "Its candidates": _quality(selection, reported, candidates=True),
        "**Selection, untrained**": _quality(selection, reported),
        "Selection, fitted without field data": np.concatenate(
            [_quality(self_fitting.adapted(example.source, job), [example]) for example in reported]
        ),
        "Selection, fitted to reference trees": _quality(
            selection.fit(TrainingSet(tuning), job).method, reported
        ),
        "Candidates with the published settings": _quality(published, reported, candidates=True),
        "Selection with the published settings": _quality(published, reported),
        "Local maxima, untuned": _quality(maxima, reported),
        "Local maxima, the best of 36 settings": _quality(
            max(grid, key=lambda m: _quality(m, tuning).mean()), reported
        ),
    }


def _example(scenario: str, seed: int, work: Path, job: Job) -> TrainingPlot:
    stand, path = simulate_stand(scenario, seed=seed), work / f"{scenario}_{seed}.tif"
    write_chm(stand, path, job)
    source = Source(open_raster(path, "chm", job))
    trees = Trees.from_tops(stand.x, stand.y, outlines=Shapes.circles(stand.x, stand.y, stand.crown_d_m / 2))
    reference = ReferencePlot(Shapes.boxes(np.array(source.grid.bounds)), trees, Rule("top_inside"))
    return TrainingPlot(path.stem, source, reference.outline, len(stand), reference)


def _quality(method: Method, examples: Sequence[TrainingPlot], candidates: bool = False) -> np.ndarray:
    qualities = []
    for example in examples:
        scene = example.scene(example.source.grid.cell, 0)
        prepared = method.prepare(scene)
        found = (
            Detection(prepared.basins.rows, prepared.basins.cols)
            if candidates
            else method.detect(prepared, False)
        )
        if example.reference:
            qualities.append(100 * example.reference.match(to_trees(found, scene)[0]).counts.quality)
    return np.array(qualities)


def _summary(qualities: np.ndarray) -> str:
    return f"{qualities.mean():.1f} ({qualities.min():.1f})"
