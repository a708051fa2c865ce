"""How often the interval of a total holds the truth with SAMPLED, and how wide it is beside that of the plots."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...core.calibration.field_record import PlotValues
from ...core.calibration.sampling import Sample
from ...core.calibration.training import calibrate
from ...core.data.quantities import BIOMASS, STEMS, Quantity
from ...core.data.trees import Trees
from ...core.geometry.shapes import Shapes
from ...core.metrics.plots.inputs import CanopyData, measure_stands
from ...core.metrics.plots.plot_metrics import PlotMetrics
from ...core.metrics.plots.stands import Stands
from ...core.runtime.job import Job, single_threaded_blas
from ..harness import table
from .stands import RADIUS, SIZE, Quiet, Simulated, unnamed_stands

_SCENARIOS = ("mixed", "overlapping") * 3
# Plots reach this far beyond the box in which their cluster is centred.
_MARGIN = 40.0
_SINGLE, _SQUARE = np.zeros((1, 2)), 17.0 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
# The quantity, the method, how many clusters, their plots, and how many samples are drawn.
_DESIGNS = (
    (BIOMASS, "auto", 8, _SQUARE, 200),
    (BIOMASS, "power_law", 12, _SQUARE, 300),
    (BIOMASS, "power_law", 30, _SINGLE, 300),
    (STEMS, "combined", 30, _SINGLE, 200),
)


class _Estate:
    """Simulated stands side by side, with their true and their detected trees."""

    def __init__(self, job: Job) -> None:
        forests = [Simulated(scenario, seed) for seed, scenario in enumerate(_SCENARIOS)]
        found, true = [], []
        for place, forest in enumerate(forests):
            east, north = place * SIZE - forest.grid.west, SIZE - forest.grid.north
            found.append(forest.trees.with_columns(x=forest.trees.x + east, y=forest.trees.y + north))
            true.append(
                Trees({"x": forest.truth.x + east, "y": forest.truth.y + north, "kg": forest.truth.agb_kg})
            )
        self.trees, self._true = Trees.join(found), Trees.join(true)
        inner = np.array([_MARGIN, _MARGIN, SIZE - _MARGIN, SIZE - _MARGIN])
        self._boxes = inner + SIZE * np.arange(len(forests))[:, None] * [1, 0, 1, 0]
        self.stands = unnamed_stands(Shapes.boxes(self._boxes))
        plot_ha = np.pi * RADIUS**2 / 10_000
        self.cells = measure_stands(self.trees, CanopyData(), self.stands, plot_ha, (), job).cell_metrics()

    def true_values(self, stands: Stands, quantity: Quantity) -> np.ndarray:
        tree, stand = stands.members(self._true.x, self._true.y)
        weights = self._true["kg"][tree] / 1000 if quantity is BIOMASS else None
        return np.bincount(stand, weights, len(stands)) / stands.hectares

    def sample(self, clusters: int, pattern: np.ndarray, rng: np.random.Generator) -> Stands:
        boxes = self._boxes[rng.integers(len(self._boxes), size=clusters)]
        x, y = (rng.uniform(boxes[:, :2], boxes[:, 2:])[:, None] + pattern).reshape(-1, 2).T
        return unnamed_stands(Shapes.circles(x, y, RADIUS))


def measure(_work: Path) -> str:
    job = Job(Quiet())
    estate = _Estate(job)
    with single_threaded_blas():
        rows = [_trials(estate, *design, job) for design in _DESIGNS]
    header = [
        "Total",
        "Plots",
        "`METHOD`",
        "Samples",
        "Held",
        "Held, plots alone",
        "Width / that of plots alone",
    ]
    return "\n\n".join(
        [
            f"Random samples of plots of {RADIUS:g} m radius from {estate.stands.hectares.sum():.0f} ha of "
            "simulated stands, half `mixed` and half `overlapping`. Each sample trains a model of its own.",
            table(header, rows),
        ]
    )


def _trials(
    estate: _Estate, quantity: Quantity, method: str, count: int, pattern: np.ndarray, samples: int, job: Job
) -> list[object]:
    rng, truth, ends = np.random.default_rng(1), estate.true_values(estate.stands, quantity).mean(), []
    clusters = np.repeat(np.arange(count), len(pattern))
    sample = Sample(clusters, np.zeros_like(clusters), np.ones(1))
    for _ in range(samples):
        plots = estate.sample(count, pattern, rng)
        members, observed = plots.members(estate.trees.x, estate.trees.y), estate.true_values(plots, quantity)
        metrics = PlotMetrics.from_trees(estate.trees, members, plots.hectares, {})
        training = calibrate(
            metrics, {quantity: observed}, plots.names, clusters, np.empty((0, 2), int), method, 1, job
        )
        estimator, held_out, _ = training.choices[quantity]
        mapped = np.average(estimator.predict(estate.cells), weights=estate.cells.hectares)
        assisted = sample.model_assisted(mapped, PlotValues(observed, estimator.predict(metrics), held_out))
        ends.append([assisted[1:], sample.plots_alone(observed)[1:]])
    low, high = np.array(ends)[..., 0].T
    held, widths = np.mean((low <= truth) & (truth <= high), axis=1), np.mean(high - low, axis=1)
    design = f"{count} clusters of {len(pattern)}" if len(pattern) > 1 else f"{count} single"
    return [
        quantity.label,
        design,
        f"`{method}`",
        samples,
        *(f"{share:.1%}" for share in held),
        widths[0] / widths[1],
    ]
