"""What a detector learns from: plots, what was measured in them, and the rasters around them."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..accuracy.matching import resolve_rule, warn_of_unused_limits
from ..accuracy.reading import SizeFields, plot_members, read_for_pairing
from ..accuracy.rules import Rule
from ..accuracy.scoring import ReferencePlot
from ..data.plots import Plots
from ..data.scene import Scene
from ..data.trees import Trees
from ..geometry.grid import Window
from ..geometry.shapes import Shapes
from ..io.features import Layer
from ..io.field.plot_values import per_hectare, per_plot
from ..io.plots import read_plots
from ..io.source import Source
from ..ml.validation import grouped_folds
from ..runtime import limits
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import DEFAULT_SEED, Job
from ..tiling.tiles import run_tasks

# A plot is named once this share of it has no data, and skipped beyond the maximum.
_NOTABLE_NODATA, _MAX_NODATA = 0.02, 0.25
# Nodata is sought in cells of at least this share of a plot's width, which keeps fine photos quick.
_NODATA_CELL_SHARE = 1 / 200
_ENOUGH_TREES = 2000


@dataclass(frozen=True, eq=False)
class TrainingPlot:
    """One plot. `reference` is None where there are only counts; `biomass` is in t/ha, or NaN."""

    name: str
    source: Source
    outline: Shapes
    count: float
    reference: ReferencePlot | None = None
    group: int = 0
    biomass: float = math.nan

    @functools.cached_property
    def hectares(self) -> float:
        return float(self.outline.areas()[0]) / 10_000

    @property
    def trees(self) -> Trees:
        """The reference trees, complete within the outline, for methods that cannot do without them."""
        if self.reference is None:
            raise CrownwiseError("This method learns from single trees. Give a layer of them as TREES.")
        return self.reference.trees

    def scene(self, cell: float, margin: float) -> Scene:
        """Reads the plot and `margin` metres around it. Nothing is cached, so keep what it returns."""
        source = self.source.at(cell)
        window = _window_around(source, self.outline, margin, self.name)
        scene = source.scene(window)
        if scene is None:
            raise CrownwiseError(f"Plot {self.name} holds no data in cells of {cell:g} m. Use smaller cells.")
        return scene

    def inside(self, scene: Scene) -> np.ndarray:
        """Which cells of a scene have their centres in the plot."""
        return self.outline.contains(0, *scene.grid.centre(*np.indices(scene.valid.shape)))


@dataclass(frozen=True)
class TrainingSet:
    """The plots to learn from, and the names of the settings that the user has `fixed`.

    `purpose` lets a slow method save work. Only a `final` fit becomes the model. A `validation` fit is
    scored on other plots, so it must not do better than a final one would. A `trial` only decides whether
    the method deserves validation, and should take about a tenth of the work.
    """

    plots: Sequence[TrainingPlot]
    seed: int = DEFAULT_SEED
    fixed: frozenset[str] = frozenset()
    purpose: Literal["trial", "validation", "final"] = "final"

    @property
    def source(self) -> Source:
        return self.plots[0].source

    @property
    def has_trees(self) -> bool:
        return self.plots[0].reference is not None

    @property
    def has_heights(self) -> bool:
        return self.source.kind == "chm" or self.source.chm is not None

    @property
    def groups(self) -> np.ndarray:
        return np.array([plot.group for plot in self.plots])

    def take(self, mask: np.ndarray) -> TrainingSet:
        return replace(self, plots=[plot for plot, kept in zip(self.plots, mask) if kept])

    def tuning_splits(self, max_splits: int) -> list[np.ndarray]:
        """Masks of plots to set aside in turn, for a method that tunes a threshold on plots it was not fitted to.

        Groups stay together if there are several. A single plot cannot be split, and gives none.
        """
        if len(self.plots) < 2:
            return []
        groups = self.groups if np.ptp(self.groups) else np.arange(len(self.plots))
        return grouped_folds(groups, max_splits, self.seed)


def enough_to_score(trees: np.ndarray, seed: int) -> np.ndarray:
    """Of plots with these numbers of `trees`, a mask of random ones that hold enough to choose a threshold."""
    order, chosen = np.random.default_rng(seed).permutation(len(trees)), np.zeros(len(trees), bool)
    chosen[order[np.cumsum(trees[order]) - trees[order] < _ENOUGH_TREES]] = True
    return chosen


def read_training_plots(
    source: Source,
    layer: Layer,
    job: Job,
    *,
    trees: Layer | None = None,
    count_field: str = "",
    biomass_field: str = "",
    height_field: str = "",
    plot_radius: float | None = None,
    group_field: str = "",
    rule: Rule | None = None,
) -> list[TrainingPlot]:
    """The usable plots of a `layer`, after naming the others. Counts come from `count_field`, or else `trees`."""
    if not (count_field or trees):
        raise CrownwiseError(
            "There is nothing to learn from. Give COUNT_FIELD, or a layer of trees as TREES."
        )
    if count_field and trees:
        job.info("The detector is fitted to TREES. COUNT_FIELD serves only to report the error in counts.")
    if not trees and (height_field or rule not in (None, Rule())):
        job.warn(
            "Without TREES nothing is paired, so training has no use for RULE, its limits or HEIGHT_FIELD."
        )
    values = list(filter(None, (count_field, biomass_field)))
    plots = read_plots(layer, source.frame, job, values=values, radius=plot_radius, group=group_field)
    mapped = (
        read_for_pairing(trees, source.frame, job, SizeFields(height_field), plots=plots) if trees else None
    )
    converted = {
        name: convert(layer, name, plots.values[name], plots.hectares, job)
        for name, convert in ((count_field, per_plot), (biomass_field, per_hectare))
        if name
    }
    plots = _plots_with_data(source, replace(plots, values=converted), job)
    plots.require_enough()
    references = (
        _references(plots, mapped, rule or Rule(), job) if mapped is not None else [None] * len(plots)
    )
    return [
        TrainingPlot(
            name,
            source,
            plots.shapes.take([index]),
            float(plots.values[count_field][index] if count_field or not reference else len(reference.trees)),
            reference,
            int(plots.groups[index]),
            float(plots.values[biomass_field][index]) if biomass_field else math.nan,
        )
        for index, (name, reference) in enumerate(zip(plots.names, references))
    ]


def _references(plots: Plots, trees: Trees, rule: Rule, job: Job) -> list[ReferencePlot | None]:
    members = plot_members(trees, plots)
    if not any(map(len, members)):
        raise CrownwiseError("None of the TREES lies in a plot. Check both layers and their CRSs.")
    if empty := [name for name, own in zip(plots.names, members) if not len(own)]:
        job.warn(f"Some plots hold none of the TREES, and are taken as treeless: {listing(empty, 30)}.")
    rule = resolve_rule(rule, trees)
    job.info(f"The rule is {rule.name}: trees pair when {rule}.")
    warn_of_unused_limits(rule, trees, job)
    return [ReferencePlot(plots.shapes.take([i]), trees.take(own), rule) for i, own in enumerate(members)]


def _plots_with_data(source: Source, plots: Plots, job: Job) -> Plots:
    share = functools.partial(_nodata_share, source, plots)
    nodata = np.array(list(run_tasks(share, range(len(plots)), job.local())))
    plots = plots.without(nodata == 1, f"lie outside the data of {source.raster.name}", job)
    nodata = nodata[nodata < 1]
    plots = plots.without(nodata > _MAX_NODATA, f"are partly without data (over {_MAX_NODATA:.0%})", job)
    shares = zip(plots.names, nodata[nodata <= _MAX_NODATA])
    if partly := [f"{name} ({share:.0%})" for name, share in shares if share > _NOTABLE_NODATA]:
        job.warn(
            f"Some plots are partly without data, so not all their trees can be found: {listing(partly, 30)}."
        )
    return plots


def _nodata_share(source: Source, plots: Plots, index: int) -> float:
    outline = plots.shapes.take([index])
    source = source.at(max(source.grid.cell, math.sqrt(outline.areas()[0]) * _NODATA_CELL_SHARE))
    window = _window_around(source, outline, 0.0, plots.names[index])
    if not (window & source.grid.extent).cells:
        return 1.0
    inside = outline.contains(0, *source.grid.cropped(window).centre(*np.indices(window.shape)))
    valid = source.raster.read(window).valid
    return 1 - float(valid[inside].mean() if inside.any() else valid.mean())


def _window_around(source: Source, outline: Shapes, margin: float, name: str) -> Window:
    window = source.grid.window(tuple(outline.bounds()[0])).grown(source.grid.cells_in(margin))
    if window.cells > limits.MAX_TILE_CELLS:
        raise CrownwiseError(
            f"Plot {name} spans {window.cells:,} cells, over the limit of {limits.MAX_TILE_CELLS:,}. "
            "Cut it into smaller plots."
        )
    return window
