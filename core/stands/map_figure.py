"""The map in the inventory report."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.quantities import BIOMASS, STEMS
from ..geometry.grid import Grid
from ..metrics.plots.cells import weighted_means
from ..runtime.dependencies import require
from .summary import Summary

_MAX_LABELS, _MAX_OUTLINES, _MAX_CROWNS, _PIXELS = 30, 3000, 20_000, 300
# A stand narrower than this share of the map would not be seen, and is drawn as a dot.
_VISIBLE = 0.015


def draw_map(summary: Summary, figure: Any) -> None:
    """Stands by biomass or else by stems; a single stand shows its trees instead."""
    axes = figure.subplots()
    bounds = summary.stands.shapes.bounds()
    (west, south), (east, north) = np.nanmin(bounds[:, :2], axis=0), np.nanmax(bounds[:, 2:], axis=0)
    width = max(east - west, north - south)
    single = len(summary.stands) == 1 and np.isfinite(summary.sums.column("x")).any()
    colours, label = (_draw_trees if single else _draw_stands)(axes, summary, width)
    figure.colorbar(colours, ax=axes, label=label, shrink=0.6, fraction=0.05)
    margin = 0.04 * width
    axes.set(xlim=(west - margin, east + margin), ylim=(south - 2.5 * margin, north + margin), aspect="equal")
    axes.set_axis_off()
    axes.set_anchor("C")
    round_lengths = (digit * 10**power for power in range(-1, 8) for digit in (1, 2, 5))
    length = max(size for size in round_lengths if size <= max(width / 4, 0.1))
    bar = {"color": "black", "linewidth": 3, "solid_capstyle": "butt", "clip_on": False}
    axes.plot([west, west + length], [south - 1.5 * margin] * 2, **bar)
    scale = f"  {length / 1000:g} km" if length >= 1000 else f"  {length:g} m"
    axes.text(west + length, south - 1.5 * margin, scale, va="center", fontsize=9)


def _draw_stands(axes: Any, summary: Summary, width: float) -> tuple[Any, str]:
    values, label = summary.columns[BIOMASS.field], "Biomass (t/ha)"
    if np.isnan(values).all():
        values, label = summary.columns[STEMS.field], "Stems per hectare"
    known, stands = np.isfinite(values), summary.stands
    edges = 0.5 if len(stands) <= _MAX_OUTLINES else 0
    _outlines(axes, summary, ~known, facecolor="white", hatch="////", linewidth=edges)
    colours = _outlines(axes, summary, known, cmap="YlGn", linewidth=edges)
    colours.set_array(values[known])
    colours.set_clim(0, max(values[known].max(initial=0), 1))
    x, y = stands.shapes.centroids()
    tiny = known & (np.sqrt(stands.shapes.areas()) < _VISIBLE * width)
    if edges:
        dots = {"cmap": "YlGn", "norm": colours.norm, "edgecolors": "#333", "linewidths": 0.5}
        axes.scatter(x[tiny], y[tiny], 45, values[tiny], **dots)
    if len(stands) <= _MAX_LABELS:
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        for i in np.flatnonzero(np.isfinite(x) & ~tiny):
            axes.text(x[i], y[i], stands.names[i][:20], ha="center", va="center", fontsize=7, bbox=box)
    return colours, label


def _draw_trees(axes: Any, summary: Summary, width: float) -> tuple[Any, str]:
    _outlines(axes, summary, np.ones(1, bool), facecolor="#f4f1e8", linewidth=0.8)
    x, y, height, crown = map(summary.sums.column, ("x", "y", "height_m", "crown_d_m"))
    crown = np.fmax(crown, width / 300)
    values, label = height, "Tree height (m)"
    if np.isnan(height).all():
        values, label = crown, "Crown diameter (m)"
    if len(x) > _MAX_CROWNS:
        return _draw_means(axes, x, y, values, max(width / _PIXELS, 15.0)), label
    order = np.argsort(values)
    offsets = {"offsets": np.column_stack([x, y])[order], "offset_transform": axes.transData}
    discs = require("matplotlib.collections").EllipseCollection(
        crown[order], crown[order], 0, units="xy", cmap="viridis", edgecolor="white", linewidth=0.2, **offsets
    )
    discs.set_array(values[order])
    return axes.add_collection(discs, autolim=False), label


def _draw_means(axes: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, pixel: float) -> Any:
    grid = Grid.covering((np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y)), pixel)
    known = np.isfinite(x + values)
    rows, cols = (axis.astype(np.int64) for axis in grid.locate(x[known], y[known]))
    cell = np.ravel_multi_index((rows, cols), grid.extent.shape, mode="clip")
    means = weighted_means(cell, values[known], np.ones(len(cell)), grid.extent.cells)
    west, south, east, north = grid.bounds
    return axes.imshow(means.reshape(grid.extent.shape), extent=(west, east, south, north), zorder=2)


def _outlines(axes: Any, summary: Summary, which: np.ndarray, **style: Any) -> Any:
    path = require("matplotlib.path").Path
    rings = filter(None, map(summary.stands.shapes.rings, np.flatnonzero(which)))
    paths = [path.make_compound_path(*(path(ring, closed=True) for ring in shape)) for shape in rings]
    patches = require("matplotlib.collections").PathCollection(paths, edgecolor="#555", **style)
    return axes.add_collection(patches, autolim=False)
