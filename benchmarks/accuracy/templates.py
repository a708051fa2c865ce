"""Template matching: the sun found in simulated photos, and the objectives of conflict resolution."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...core.crowns.measuring import to_trees
from ...core.detectors.template_matching.declaration import TEMPLATE_MATCHING
from ...core.detectors.template_matching.render.renderer import Light
from ...core.detectors.template_matching.render.views import Direction
from ...core.detectors.template_matching.sun import estimate_azimuth
from ...core.detectors.template_matching.sun_view import sample_scenes
from ...core.detectors.training_plots import TrainingPlot, TrainingSet, read_training_plots
from ...core.io.layers import open_layer
from ...core.io.raster_opening import open_raster
from ...core.io.source import Source
from ...core.ml.metrics import ConfusionCounts
from ...core.runtime.job import Job
from ...core.simulation import files
from ...core.simulation.growing import simulate_stand
from ...core.simulation.scenarios import Sun
from ..harness import DATA, table

_SCENARIOS = ("mixed", "separate", "touching", "overlapping")
_PHOTOS = 6
# Each site, and the step between the training plots that are used.
_SITES = {"teakettle": 1, "california": 4}
_THRESHOLDS = (0.12, 0.16, 0.2, 0.24, 0.28, 0.33, 0.4)
_OBJECTIVES: dict[str, dict[str, Any]] = {
    "`additive` (the default)": {},
    "`additive`, plain scores and an overlap cost of 1": {"emphasis": 1.0, "overlap_penalty": 1.0},
    "`published`, weights 10, 1, 5": {"objective": "published"},
    "`published`, the thesis's 10, 5, 1": {
        "objective": "published",
        "probability_weight": 5.0,
        "cover_weight": 1.0,
    },
}


def measure(work: Path) -> str:
    suns = [_sun_errors(scenario, work) for scenario in _SCENARIOS]
    scores = [_objective_scores(site, step) for site, step in _SITES.items()]
    return (
        f"The sun's azimuth is estimated in {_PHOTOS} simulated photos of 1 ha for each kind of stand, with the sun "
        "from all sides and 30° to 65° high.\n\n"
        + table(("Simulated stand", "Mean error (°)", "Largest (°)"), suns)
        + "\n\nThe objectives choose among the same candidates, each at its own best threshold. Figures are F1 on "
        "`train`, with each half of the plots scored by a model of the other. California uses every fourth plot.\n\n"
        + table(("Objective", *_SITES), zip(_OBJECTIVES, *scores))
    )


def _sun_errors(scenario: str, work: Path) -> tuple[str, str, str]:
    rng, job, errors = np.random.default_rng(list(scenario.encode())), Job(), []
    spec = TEMPLATE_MATCHING.method("photo").library_spec(0.4)._replace(light=Light(Direction(45.0)))
    for number in range(_PHOTOS):
        sun, path = (
            Sun(360 * (number + rng.random()) / _PHOTOS, rng.uniform(30, 65)),
            work / f"sun_{number}.tif",
        )
        files.write_photo(simulate_stand(scenario, 100, seed=100 + number), path, job, 0.4, sun)
        found = estimate_azimuth(sample_scenes(Source(open_raster(path, "photo", job))), spec, job).azimuth
        errors.append(abs((found - sun.azimuth + 180) % 360 - 180))
    return scenario, f"{np.mean(errors):.1f}", f"{max(errors):.1f}"


def _objective_scores(site: str, step: int) -> list[float]:
    job = Job()
    source = Source(open_raster(DATA / site / "photo.vrt", "photo", job))
    plots = open_layer(DATA / site / "train/plots.geojson", job)
    trees = open_layer(DATA / site / "train/trees.geojson", job)
    training_plots = read_training_plots(source, plots, job, trees=trees)[::step]
    confusion = _confusion(training_plots[::2], training_plots[1::2], job) + _confusion(
        training_plots[1::2], training_plots[::2], job
    )
    return [
        max(ConfusionCounts(*counts).f1 for counts in by_threshold) for by_threshold in confusion.tolist()
    ]


def _confusion(train: Sequence[TrainingPlot], held_out: Sequence[TrainingPlot], job: Job) -> np.ndarray:
    """Hits, misses and false trees, by objective and threshold."""
    method: Any = (
        TEMPLATE_MATCHING.method("photo", {"min_probability": 0.3})
        .fit(TrainingSet(train, fixed=frozenset({"min_probability"})), job)
        .method
    )
    confusion = np.zeros((len(_OBJECTIVES), len(_THRESHOLDS), 3), int)
    for plot in held_out:
        prepared = method.prepare(plot.scene(method.cell_for(plot.source.grid.cell), 10))
        probability = method.classify(prepared.candidates)
        for row, settings in zip(confusion, _OBJECTIVES.values()):
            for counts, threshold in zip(row, _THRESHOLDS):
                option = method.with_params(min_probability=threshold, **settings)
                found, _ = to_trees(option.detect_from(prepared, probability), prepared.scene)
                counts += plot.reference.match(found).counts if plot.reference else 0
    return confusion
