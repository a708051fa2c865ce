"""How fast training can try settings of adaptive peaks."""

from __future__ import annotations

import functools
import time
from pathlib import Path

import numpy as np

from ...core.detectors.method import Method
from ...core.detectors.registry import DETECTORS
from ...core.detectors.training_plots import TrainingPlot, read_training_plots
from ...core.io.layers import open_layer
from ...core.io.raster_opening import open_raster
from ...core.io.source import Source
from ...core.runtime.job import Job
from ...core.tiling.tiles import run_tasks
from ...core.training.evaluator import PlotEvaluator, SceneCache
from ...core.training.scoring import TrainingObjective
from ...core.training.search import SearchSpace
from ..harness import DATA, site_chm, table

_EVALUATIONS, _THREADS = 5000, 2


def measure(work: Path) -> str:
    job = Job(threads=_THREADS)
    source = Source(open_raster(site_chm("vercors", work), "chm", job))
    layer = open_layer(DATA / "vercors/train/plots.geojson", job)
    plots = read_training_plots(source, layer, job, count_field="count")
    detector = DETECTORS["adaptive_peaks"]
    space, base = SearchSpace(detector, "chm", detector.crown_parameters), detector.method("chm")
    methods = [space.method_at(point, base) for point in space.draws(_EVALUATIONS, np.random.default_rng(1))]
    _losses(plots[:1], SceneCache(), job, methods[:1])

    wall, cpu = time.perf_counter(), time.process_time()
    shares = [methods[thread::_THREADS] for thread in range(_THREADS)]
    done = sum(map(len, run_tasks(functools.partial(_losses, plots, SceneCache(), job), shares, job)))
    row = [
        f"{done:,}",
        f"{time.perf_counter() - wall:.0f}",
        f"{time.process_time() - cpu:.0f}",
    ]
    return (
        f"Each evaluation runs adaptive peaks with random settings on all {len(plots)} vercors training plots, "
        "in cells of 0.5 m, and scores the counts. Reading the plots is included, and compiling is not.\n\n"
        + table(("Evaluations", "Seconds on two cores", "Processor seconds"), [row])
    )


def _losses(plots: list[TrainingPlot], scenes: SceneCache, job: Job, methods: list[Method]) -> list[float]:
    evaluator = PlotEvaluator(plots, scenes, 2.0, job)
    return [TrainingObjective("counts").loss(evaluator.evaluate(method)) for method in methods]
