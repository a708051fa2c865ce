"""The maps of hits, misses and false trees that the reports of training and assessment share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.scene import Scene
from ..data.trees import Trees
from ..geometry.shapes import Shapes
from ..reports.colours import GREY, ORANGE, SKY, VERMILION
from ..reports.page import Page
from .scoring import ReferencePlot

_MAX_CROWNS_DRAWN = 2000
_PLOTS_PER_ROW = 3


class PlotView(NamedTuple):
    """With no `reference`, the detections are drawn without being scored."""

    title: str
    outline: Shapes
    detected: Trees
    reference: ReferencePlot | None
    backdrop: Scene | None = None


def best_and_worst(losses: Sequence[float]) -> list[int]:
    """The indices of up to three plots with the lowest loss, and then of three with the highest."""
    order = sorted((i for i, loss in enumerate(losses) if not math.isnan(loss)), key=losses.__getitem__)
    return order if len(order) <= 2 * _PLOTS_PER_ROW else order[:_PLOTS_PER_ROW] + order[-_PLOTS_PER_ROW:]


def add_plot_views(page: Page, views: Sequence[PlotView], caption: str) -> None:
    columns = min(len(views), _PLOTS_PER_ROW)
    rows = math.ceil(len(views) / columns)

    def draw(figure: Any) -> None:
        for place, view in enumerate(views, 1):
            _draw_plot(figure.add_subplot(rows, columns, place), view)
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.supxlabel(" ", fontsize=14)
        figure.legend(handles, labels, loc="lower center", ncol=len(labels), frameon=False, fontsize=8)

    page.figure(draw, caption, (7.5, min(7.5 / columns, 5.5) * rows + 0.8))


def _draw_plot(axes: Any, view: PlotView) -> None:
    if view.backdrop:
        west, south, east, north = view.backdrop.grid.bounds
        axes.imshow(_backdrop_rgba(view.backdrop), extent=(west, east, south, north), interpolation="nearest")
    _draw_rings(axes, view.outline, "black", 1.0)
    detected, reference = view.detected, view.reference
    if reference is None:
        inside = view.outline.contains(0, detected.x, detected.y)
        marks = [("detected top", detected, inside, "o", SKY)]
    else:
        result = reference.match(detected)
        hits = result.detected[result.true_positive[result.reference]]
        if reference.trees.has_crowns and len(reference.trees) <= _MAX_CROWNS_DRAWN:
            _draw_rings(axes, reference.trees.crowns, "white" if view.backdrop else GREY, 0.5)
        marks = [
            ("hit", detected, hits, "o", SKY),
            ("miss", reference.trees, result.false_negative, "^", ORANGE),
            ("false", detected, result.false_positive, "X", VERMILION),
        ]
    size = float(np.clip(2000 / max(len(detected), 1), 2, 22))
    style = {"edgecolors": "black", "linewidths": 0.3, "zorder": 3}
    for label, trees, which, marker, colour in marks:
        axes.scatter(trees.x[which], trees.y[which], size, colour, marker=marker, label=label, **style)
    west, south, east, north = view.outline.bounds()[0]
    rim = 0.06 * max(east - west, north - south)
    axes.set(xlim=(west - rim, east + rim), ylim=(south - rim, north + rim), aspect="equal")
    axes.set_title(view.title, fontsize=8, y=1)
    axes.set_axis_off()


def _draw_rings(axes: Any, shapes: Shapes, colour: str, width: float) -> None:
    x, y = np.insert(shapes.xy, shapes.ring_starts[1:], np.nan, axis=0).T
    axes.plot(x, y, color=colour, linewidth=width)


def _backdrop_rgba(scene: Scene) -> np.ndarray:
    """Red, green, blue and opacity: a photo's own colours where it has them, and otherwise greys."""
    composites = ("red", "green", "blue"), ("nir", "red", "green")
    colours = next((bands for bands in composites if scene.bands.keys() >= set(bands)), ())
    grey = next(iter(scene.bands.values())) if scene.bands else scene.canopy
    image = np.dstack([scene.bands[colour] for colour in colours] or [grey] * 3)
    low, high = np.percentile(image[scene.valid], (1, 99.5))
    return np.dstack([np.clip((image - low) / (high - low or 1), 0, 1), scene.valid])
