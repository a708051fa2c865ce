"""Fits the weights by which layer stacking judges a treetop, to the `train` splits.

    scripts/python -m crownwise.recipes.layer_support [DATA]

They weigh the height network's tops, so fit them again whenever that changes.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.accuracy.rules import Rule
from ..core.accuracy.scoring import ReferencePlot
from ..core.data.region import EVERYWHERE
from ..core.data.trees import Trees
from ..core.detectors.cloud_source import open_cloud_source
from ..core.detectors.layer_stacking.declaration import LAYER_STACKING
from ..core.detectors.layer_stacking.slices import CELL_M
from ..core.detectors.layer_stacking.summits import Summits, Tops
from ..core.detectors.layer_stacking.support import WEIGHTS
from ..core.detectors.training_plots import read_training_plots
from ..core.geometry.grid import Grid
from ..core.io.layers import open_layer
from ..core.io.points.survey import open_survey
from ..core.ml.logistic import fit_logistic
from ..core.runtime.job import Job

# Each site's folder of clouds. Only field stems tell what stands under the canopy; the others have drawn boxes.
STEM_SITE, BOX_SITES = ("vercors", "heights"), (("teakettle", "elevations"), ("mountain_lake", "elevations"))
# Thin stems were not mapped, so nothing is known of lower tops in the open.
_LOWEST_STEM_M = 7.0
_MARGIN_M, _RIDGE = 15.0, 20.0


class Plot(NamedTuple):
    reference: ReferencePlot
    group: int
    grid: Grid
    summits: Summits


def read_site(folder: Path, clouds: str, has_stems: bool) -> list[Plot]:
    job, method = Job(), LAYER_STACKING.method("points")
    plots, trees = (open_layer(folder / f"train/{name}.geojson", job) for name in ("plots", "trees"))
    rule, group = (Rule("distance_height"), "cluster") if has_stems else (Rule("top_inside"), "")
    read = []
    with open_cloud_source(open_survey(folder / clouds, job), EVERYWHERE, job) as source:
        for plot in read_training_plots(source, plots, job, trees=trees, rule=rule, group_field=group):
            scene = plot.scene(CELL_M, _MARGIN_M)
            read.append(Plot(plot.reference, plot.group, scene.grid, method.prepare(scene).summits))
    return read


def as_trees(tops: Tops, grid: Grid) -> Trees:
    return Trees.from_tops(grid.west + tops.east / 1000, grid.north - tops.south / 1000, tops.z)


def examples(plot: Plot) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each kind of top that the plot can judge: the features, and which are true trees."""
    reference, (_, canopy, added) = plot.reference, plot.summits
    has_stems = reference.rule.name == "distance_height"
    verdict = reference.match(as_trees(canopy, plot.grid))
    known = verdict.inside & (canopy.z >= (_LOWEST_STEM_M if has_stems else 0))
    yield "canopy", canopy.features[known], np.isin(np.flatnonzero(known), verdict.detected)
    if has_stems:
        left = reference.trees.take(np.delete(np.arange(len(reference.trees)), verdict.reference))
        tops, rule = as_trees(added, plot.grid), reference.rule
        near = np.hypot(tops.x[:, None] - left.x, tops.y[:, None] - left.y) <= rule.distance
        level = abs(tops.height[:, None] - left.height) <= rule.max_height_difference
        inside = reference.outline.contains(0, tops.x, tops.y)
        yield "added", added.features[inside], (near & level).any(axis=1)[inside]


def fit(plots: list[Plot]) -> dict[str, np.ndarray]:
    """For each kind of top, the intercept and then the slopes."""
    every, weights = [example for plot in plots for example in examples(plot)], {}
    for kind in ("canopy", "added"):
        features, truth = map(np.concatenate, zip(*(rest for own, *rest in every if own == kind)))
        model = fit_logistic(features, truth, ridge=_RIDGE)
        weights[kind] = np.append(model.intercept, model.slopes).astype(np.float32)
    return weights


def main(data: Path) -> None:
    plots = read_site(data / STEM_SITE[0], STEM_SITE[1], has_stems=True)
    for site, clouds in BOX_SITES:
        plots += read_site(data / site, clouds, has_stems=False)
    np.savez(WEIGHTS, **fit(plots))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).resolve().parents[2] / "shared/data")
