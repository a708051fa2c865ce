"""Stems and biomass per hectare on the Vercors test plots, and how often the intervals hold the truth."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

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
from ..harness import DATA, run, score, site_chm, table

VERCORS = DATA / "vercors"
POINTS, TRAIN, TEST = (
    VERCORS / "heights/*.laz",
    VERCORS / "train/plots.geojson",
    VERCORS / "test/plots.geojson",
)
QUANTITIES = {"biomass": "agb", "density": "trees"}

_STANDS, _TRIALS, _PLOTS, _RADIUS = 16, 48, 30, 12.0
_SIZE, _BORDER = 336.0, 10.0


def measure(work: Path) -> str:
    chm, crowns = site_chm("vercors", work), work / "stands_crowns.gpkg"
    run("detecttrees", INPUT=chm, OUTPUT=crowns)
    grouped = _with_predicted_group(crowns, work)
    inputs = {
        "crowns": (crowns, {}),
        "crowns and CHM": (crowns, {"CHM": chm}),
        "crowns and points": (crowns, {"POINTS": POINTS}),
        "crowns with predicted group": (grouped, {}),
    }
    calibrated = {name: _calibrated(layer, extra, work) for name, (layer, extra) in inputs.items()}
    summed = {
        "`jucker_conifer`": _summed(crowns, "jucker_conifer", work),
        "predicted group": _summed(grouped, "auto", work),
    }
    errors = [
        *([f"Calibrated: {name}", *_errors(found), *own] for name, (found, own) in calibrated.items()),
        *([f"Uncalibrated: {name}", *_errors(found), "", ""] for name, found in summed.items()),
        ["Baseline: area-based", "50 (−30)", "212 (−32)", "", ""],
        ["Baseline: lidR crowns, counted", "53 (−23)", "512 (−415)", "", ""],
    ]
    intervals = [[name, *_intervals(found)] for name, (found, _) in calibrated.items()]
    return "\n\n".join(
        [
            "RMSE, with the bias in brackets, on the 24 Vercors test plots. Trees are from `detecttrees` with no "
            "model, and `trainbiomass` runs with its defaults on the 48 training plots. The last two columns are "
            "the errors that it reports itself, by cross-validation on those.",
            table(["", "Biomass, t/ha", "Stems/ha", "Reported, t/ha", "Reported, stems/ha"], errors),
            "The 90% intervals on the same plots.",
            table(["Input", "Biomass held", "Width / RMSE", "Stems held", "Width / RMSE"], intervals),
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


def _calibrated(crowns: Path, extra: dict[str, Path], work: Path) -> tuple[dict[str, float], list[str]]:
    model, stands = work / "stands_model.json", work / "stands_calibrated.gpkg"
    fields = {"BIOMASS_FIELD": "agb_t_ha", "DENSITY_FIELD": "trees_ha", "GROUP_FIELD": "cluster"}
    run("trainbiomass", INPUT=crowns, PLOTS=TRAIN, OUTPUT=model, **fields, **extra)
    run("summarizestands", INPUT=crowns, STANDS=TEST, MODEL=model, OUTPUT=stands, **extra)
    saved = json.loads(model.read_text(encoding="utf-8"))
    return score("stands", "vercors", stands), [f"{saved[name]['scores']['rmse']:.0f}" for name in QUANTITIES]


def _summed(crowns: Path, equation: str, work: Path) -> dict[str, float]:
    trees, stands = work / "stands_trees.gpkg", work / "stands_summed.gpkg"
    run("estimatebiomass", INPUT=crowns, EQUATION=equation, OUTPUT=trees)
    run("summarizestands", INPUT=trees, STANDS=TEST, OUTPUT=stands)
    return score("stands", "vercors", stands)


def _errors(found: dict[str, float]) -> list[str]:
    return [
        f"{found[f'{s}_rmse']:.1f} ({found[f'{s}_bias']:+.0f})".replace("-", "−") for s in QUANTITIES.values()
    ]


def _intervals(found: dict[str, float]) -> list[str]:
    cells = (
        (f"{round(24 * found[f'{s}_covered'])} of 24", f"{found[f'{s}_width'] / found[f'{s}_rmse']:.1f}")
        for s in QUANTITIES.values()
    )
    return [cell for pair in cells for cell in pair]


class _Quiet(Feedback):
    def warn(self, message: str) -> None:
        self.info(message)


class _Simulated:
    """A simulated stand, and the trees that the untrained detector finds in its canopy heights."""

    def __init__(self, scenario: str, seed: int) -> None:
        self.truth = simulate_stand(scenario, size=_SIZE, seed=seed)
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
        x, y = rng.uniform(_BORDER + _RADIUS, _SIZE - _BORDER - _RADIUS, (2, count))
        return Shapes.circles(self.grid.west + x, self.grid.north - y, _RADIUS)

    def true_values(self, stands: Stands) -> dict[Quantity, np.ndarray]:
        tree, stand = stands.members(self.truth.x, self.truth.y)
        weights = {BIOMASS: self.truth.agb_kg[tree] / 1000, STEMS: None}
        return {
            name: np.bincount(stand, weight, len(stands)) / stands.hectares
            for name, weight in weights.items()
        }

    def train(self, rng: np.random.Generator, job: Job) -> BiomassModel:
        plots = _stands(self.plots(_PLOTS, rng))
        sample = PlotMetrics.from_trees(
            self.trees, plots.members(self.trees.x, self.trees.y), plots.hectares, {}
        )
        neighbours = np.argwhere(np.triu(np.ones((_PLOTS, _PLOTS)), 1))
        return calibrate(
            sample, self.true_values(plots), plots.names, np.arange(_PLOTS) % 5, neighbours, "auto", 1, job
        ).model

    def held(self, model: BiomassModel, shapes: Shapes, job: Job) -> list[float]:
        stands = _stands(shapes)
        measured = measure_stands(self.trees, CanopyData(), stands, model.plot_ha, (), job)
        found, truths = estimate_stands(model, measured, job).stands, self.true_values(stands)
        return [
            np.mean((found[name].low <= true) & (true <= found[name].high)) for name, true in truths.items()
        ]


def _stands(shapes: Shapes) -> Stands:
    return Stands([""] * len(shapes), shapes, MetricCRS())


def simulated_coverage(scenario: str) -> list[str]:
    rng, job = np.random.default_rng(1), Job(_Quiet())
    forests = [_Simulated(scenario, seed) for seed in range(_STANDS)]
    held = []
    for trial in range(_TRIALS):
        trained_in = forests[trial % _STANDS]
        model = trained_in.train(rng, job)
        for other in (forest for forest in forests if forest is not trained_in):
            held.append(
                [other.held(model, shapes, job) for shapes in (other.plots(2, rng), other.interior())]
            )
    return [scenario, *(f"{share:.0%}" for share in np.mean(held, axis=0).T.ravel())]
