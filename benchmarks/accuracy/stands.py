"""Stems and biomass per hectare on the Vercors test plots, and how often the intervals hold the truth."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ... import api
from ...core.calibration.model import BiomassModel
from ...core.calibration.training import calibrate
from ...core.crowns.measuring import measure_trees
from ...core.data.quantities import BIOMASS, STEMS, Quantity
from ...core.data.scene import Scene
from ...core.detectors.registry import DETECTORS
from ...core.geometry.crs import MetricCRS
from ...core.geometry.shapes import Shapes
from ...core.metrics.plots.inputs import CanopyData, measure_stands
from ...core.metrics.plots.plot_metrics import PlotMetrics
from ...core.metrics.plots.stands import Stands
from ...core.runtime.job import Feedback, Job
from ...core.simulation.canopy import blocks, heights_block
from ...core.simulation.growing import simulate_stand
from ...core.stands.calibrated import estimate_stands
from ..harness import DATA, run, site_chm, table

VERCORS = DATA / "vercors"
POINTS, TRAIN, TEST = (
    VERCORS / "heights/*.laz",
    VERCORS / "train/plots.geojson",
    VERCORS / "test/plots.geojson",
)
_STEMS = "trees.geojson"
# The start of each quantity's fields, and its key in a model file.
QUANTITIES = {"agb": "biomass", "trees": "density", "basal": "basal_area", "vol": "volume"}

_STANDS, _TRIALS, _PLOTS, RADIUS = 16, 48, 30, 12.0
SIZE, _BORDER = 336.0, 10.0


def measure(work: Path) -> str:
    chm, crowns = site_chm("vercors", work), work / "stands_crowns.gpkg"
    run("detecttrees", INPUT=chm, OUTPUT=crowns)
    grouped = _with_predicted_group(crowns, work)
    inputs: dict[str, tuple[Path, dict[str, Path]]] = {
        "crowns": (crowns, {}),
        "crowns and CHM": (crowns, {"chm": chm}),
        "crowns and points": (crowns, {"points": POINTS}),
        "crowns with predicted group": (grouped, {}),
    }
    calibrated = {name: _calibrated(layer, extra, work) for name, (layer, extra) in inputs.items()}
    summed = {
        "`jucker_conifer`": _summed(crowns, "jucker_conifer", work),
        "predicted group": _summed(grouped, "auto", work),
    }
    errors = [
        *([f"Calibrated: {name}", *_errors(found)] for name, (found, _) in calibrated.items()),
        *([f"Uncalibrated: {name}", *_errors(found)] for name, found in summed.items()),
        ["Baseline: area-based", "50 (−30)", "212 (−32)", "", "", ""],
        ["Baseline: lidR crowns, counted", "53 (−23)", "512 (−415)", "", "", ""],
    ]
    header = ["Biomass, t/ha", "Stems/ha", "Basal area, m²/ha", "Volume, m³/ha"]
    intervals = [
        [name, *(f"{round(24 * found[f'{prefix}_covered'])} of 24" for prefix in QUANTITIES)]
        for name, (found, _) in calibrated.items()
    ]
    return "\n\n".join(
        [
            "RMSE, with the bias in brackets, on the 24 Vercors test plots. Trees are from `detecttrees` with no "
            "model, and `trainbiomass` runs with its defaults on the stems of the 48 training plots. "
            "Volume is by the form factor 0.5. The last column is the summed absolute error in the "
            "classes below 20, 20–30, 30–40, 40–50 and above 50 cm, as a share of all stems.",
            table(["", *header, "Classes"], errors),
            "The RMSE that training reports itself, by cross-validation.",
            table(["Input", *header], ([name, *own] for name, (_, own) in calibrated.items())),
            "The 90% intervals that hold on the test plots.",
            table(["Input", "Biomass", "Stems", "Basal area", "Volume"], intervals),
            f"On simulated stands: {_TRIALS} models, each trained on {_PLOTS} random plots in one of {_STANDS} "
            "stands of a kind, and applied to 10 ha of each other and to plots in it. The table gives the share "
            "of the true values that the intervals hold.",
            table(
                ["Scenario", "Biomass, plots", "Biomass, 10 ha", "Stems, plots", "Stems, 10 ha"],
                map(simulated_coverage, ("mixed", "overlapping")),
            ),
        ]
    )


def _with_predicted_group(crowns: Path, work: Path) -> Path:
    metrics, model, grouped = (
        work / f"stands_{name}" for name in ("metrics.gpkg", "group.json", "grouped.gpkg")
    )
    run("treemetrics", INPUT=crowns, POINTS=POINTS, OUTPUT=metrics)
    run("trainattribute", INPUT=metrics, TREES=VERCORS / "train/trees.geojson", FIELD="group", OUTPUT=model)
    run("predictattribute", INPUT=metrics, MODEL=model, OUTPUT=grouped)
    return grouped


def _calibrated(crowns: Path, extra: dict[str, Any], work: Path) -> tuple[dict[str, float], list[str]]:
    model = work / "stands_model.json"
    own = api.train_biomass(
        crowns, TRAIN, model, trees=TRAIN.with_name(_STEMS), group_field="cluster", **extra
    )
    found = api.assess_stands(crowns, TEST, model=model, trees=TEST.with_name(_STEMS), **extra)
    return found, [f"{own[f'{name}_rmse']:.1f}" for name in QUANTITIES.values()]


def _summed(crowns: Path, equation: str, work: Path) -> dict[str, float]:
    trees = work / "stands_trees.gpkg"
    api.estimate_biomass(crowns, trees, equation=equation)
    return api.assess_stands(trees, TEST, trees=TEST.with_name(_STEMS))


def _errors(found: dict[str, float]) -> list[str]:
    cells = [f"{found[f'{p}_rmse']:.1f} ({found[f'{p}_bias']:+.0f})".replace("-", "−") for p in QUANTITIES]
    return [*cells, f"{found['class_error']:.2f}"]


class Quiet(Feedback):
    def warn(self, message: str) -> None:
        self.info(message)


class Simulated:
    """A simulated stand, and the trees that the untrained detector finds in its canopy heights."""

    def __init__(self, scenario: str, seed: int) -> None:
        self.truth = simulate_stand(scenario, size=SIZE, seed=seed)
        self.grid = self.truth.grid(0.5)
        heights = np.empty(self.grid.extent.shape, np.float32)
        for window in blocks(self.grid):
            heights[window.within(self.grid.extent)] = heights_block(self.truth, self.grid, window)
        valid = np.isfinite(heights)
        scene = Scene(self.grid, self.grid.extent, valid, valid, {}, heights, heights)
        method = DETECTORS["height_network"].method("chm")
        found = measure_trees(method.detect(method.prepare(scene)), scene)
        self.trees = found.numbers_only()

    def interior(self) -> Shapes:
        return Shapes.boxes(np.array(self.grid.bounds) + _BORDER * np.array([1, 1, -1, -1]))

    def plots(self, count: int, rng: np.random.Generator) -> Shapes:
        x, y = rng.uniform(_BORDER + RADIUS, SIZE - _BORDER - RADIUS, (2, count))
        return Shapes.circles(self.grid.west + x, self.grid.north - y, RADIUS)

    def true_values(self, stands: Stands) -> dict[Quantity, np.ndarray]:
        tree, stand = stands.members(self.truth.x, self.truth.y)
        weights = {BIOMASS: self.truth.agb_kg[tree] / 1000, STEMS: None}
        return {
            name: np.bincount(stand, weight, len(stands)) / stands.hectares
            for name, weight in weights.items()
        }

    def train(self, rng: np.random.Generator, job: Job) -> BiomassModel:
        plots = unnamed_stands(self.plots(_PLOTS, rng))
        sample = PlotMetrics.from_trees(
            self.trees, plots.members(self.trees.x, self.trees.y), plots.hectares, {}
        )
        neighbours = np.argwhere(np.triu(np.ones((_PLOTS, _PLOTS)), 1))
        return calibrate(
            sample, self.true_values(plots), plots.names, np.arange(_PLOTS) % 5, neighbours, "auto", 1, job
        ).model

    def held(self, model: BiomassModel, shapes: Shapes, job: Job) -> list[float]:
        stands = unnamed_stands(shapes)
        measured = measure_stands(self.trees, CanopyData(), stands, model.plot_ha, (), job)
        found, truths = estimate_stands(model, measured, job).stands, self.true_values(stands)
        return [
            np.mean((found[name].low <= true) & (true <= found[name].high)) for name, true in truths.items()
        ]


def unnamed_stands(shapes: Shapes) -> Stands:
    return Stands([""] * len(shapes), shapes, MetricCRS())


def simulated_coverage(scenario: str) -> list[str]:
    rng, job = np.random.default_rng(1), Job(Quiet())
    forests = [Simulated(scenario, seed) for seed in range(_STANDS)]
    held = []
    for trial in range(_TRIALS):
        trained_in = forests[trial % _STANDS]
        model = trained_in.train(rng, job)
        for other in (forest for forest in forests if forest is not trained_in):
            held.append(
                [other.held(model, shapes, job) for shapes in (other.plots(2, rng), other.interior())]
            )
    return [scenario, *(f"{share:.0%}" for share in np.mean(held, axis=0).T.ravel())]
