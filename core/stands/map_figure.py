"""The maps in the inventory report: the stands over the survey, with their names and a scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..data.quantities import BIOMASS, STEMS, VOLUME
from ..data.trees import Trees
from ..data.units import Units
from ..geometry.grid import Bounds, Grid, grown
from ..io.rasters import Raster
from ..metrics.plots.cells import weighted_means
from ..reports.page import Page
from ..runtime.dependencies import require
from ..tiling.tiles import plan_tiles
from .summary import Summary

_MAX_LABELS, _MAX_OUTLINES, _MAX_CROWNS, _MAX_PANELS = 150, 3000, 20_000, 24
_PIXELS, _PANEL_PIXELS, _PANELS_ACROSS = 800, 200, 4
# A stand narrower than this share of the map would not be seen, and is drawn as a dot.
_VISIBLE = 0.015
# Stands that fill less of the map than this would show nothing of a backdrop.
_SCATTERED = 0.01
# The room that a label takes, as shares of the map: for each letter, and in height.
_LETTER, _LINE = 0.013, 0.03
_COMPOSITES: tuple[tuple[str, ...], ...] = ("red", "green", "blue"), ("nir", "red", "green")
_LABEL_BOX = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}


def add_maps(page: Page, summary: Summary, backdrop: Raster | None, units: Units) -> None:
    """The whole area and, where a few small stands lie far apart, each of those."""
    bounds = summary.stands.shapes.bounds()
    whole = (*np.nanmin(bounds[:, :2], axis=0), *np.nanmax(bounds[:, 2:], axis=0))
    width, height = whole[2] - whole[0], whole[3] - whole[1]
    drawn = np.flatnonzero(np.isfinite(bounds[:, 0]))
    is_scattered = summary.stands.shapes.areas().sum() < _SCATTERED * max(width, height) ** 2
    maps = _Maps(summary, backdrop, units)
    shown = "" if is_scattered else maps.backdrop_words
    hatched = " Hatched ground has no estimate." if np.isnan(summary.columns[STEMS.field]).any() else ""
    page.heading("Map")
    inches = float(np.clip(6.5 * height / width + 0.4, 2.5, 5.5))
    page.figure(
        lambda figure: maps.draw_whole(figure, whole, is_scattered),
        f"North is up.{shown}{hatched}",
        (7.5, inches),
    )
    if is_scattered and 1 < len(drawn) <= _MAX_PANELS and maps.backdrop_words:
        for some in np.array_split(drawn, math.ceil(len(drawn) / (3 * _PANELS_ACROSS))):
            size = 7.5, 2.0 * math.ceil(len(some) / _PANELS_ACROSS)
            page.figure(partial(maps.draw_each, some), f"Each stand.{maps.backdrop_words}", size)


@dataclass(frozen=True)
class _Maps:
    summary: Summary
    backdrop: Raster | None
    units: Units

    @property
    def backdrop_words(self) -> str:
        if self.backdrop:
            shown = "the photo" if self.backdrop.kind == "photo" else "canopy height, dark where tall"
            return f" The backdrop is {shown}."
        return " The backdrop shows the trees." if self.summary.sums.trees.knows("x") else ""

    def draw_whole(self, figure: Any, bounds: Bounds, is_scattered: bool) -> None:
        """Stands by biomass, volume or stems; a single stand shows its trees instead."""
        axes, width = figure.subplots(), max(bounds[2] - bounds[0], bounds[3] - bounds[1])
        view = grown(bounds, 0.04 * width)
        is_single = len(self.summary.stands) == 1 and np.isfinite(self.summary.sums.column("x")).any()
        if not is_scattered and (self.backdrop or not is_single):
            self._draw_backdrop(axes, view, _PIXELS)
        colours, label = self._draw_trees(axes, width) if is_single else self._draw_stands(axes, width)
        figure.colorbar(colours, ax=axes, label=label, shrink=0.6, fraction=0.05)
        self._frame(axes, view, 9)

    def draw_each(self, stands: np.ndarray, figure: Any) -> None:
        grid = figure.subplots(math.ceil(len(stands) / _PANELS_ACROSS), _PANELS_ACROSS, squeeze=False).ravel()
        for axes in grid:
            axes.set_axis_off()
        for axes, stand, box in zip(grid, stands, self.summary.stands.shapes.bounds()[stands]):
            view = grown((*(box[:2] + box[2:]) / 2,) * 2, 0.62 * max(box[2:] - box[:2]))
            self._draw_backdrop(axes, view, _PANEL_PIXELS)
            self._outlines(axes, np.array([stand]), facecolor="none", edgecolor="#D55E00", linewidth=1.5)
            axes.set_title(self.summary.stands.names[stand][:24], fontsize=8, pad=2)
            self._frame(axes, view, 7)

    def _draw_backdrop(self, axes: Any, view: Bounds, pixels: int) -> None:
        grid = Grid.covering(view, max(view[2] - view[0], view[3] - view[1]) / pixels)
        trees = self.summary.sums.trees
        if not self.backdrop:
            near = (trees.x > view[0]) & (trees.x < view[2]) & (trees.y > view[1]) & (trees.y < view[3])
            self._crowns(axes, trees.take(near), grid.cell * pixels, cmap="Greys", alpha=0.6)
            return
        raster = self.backdrop.onto(grid, trees.origin.frame)
        image = np.full((len(raster.bands), *grid.extent.shape), np.nan, np.float32)
        for window, _, _ in plan_tiles(grid.extent, 64, 0, raster.filled()):
            values, valid, _ = raster.read(window)
            image[(slice(None), *window.within(grid.extent))] = np.where(valid, values, np.nan)
        if np.isnan(image).all():
            return
        place = {"extent": np.array(grid.bounds)[[0, 2, 1, 3]], "zorder": 0}
        if raster.kind != "photo":
            axes.imshow(image[0], cmap="Greys", vmin=0, vmax=1.2 * np.nanpercentile(image, 99) + 1, **place)
            return
        shown = next((each for each in _COMPOSITES if {*each} <= {*raster.bands}), raster.bands[:1] * 3)
        rgb = image[[raster.bands.index(colour) for colour in shown]]
        rgb = np.clip(rgb / max(np.nanpercentile(rgb, 99), 1e-6), 0, 1)
        axes.imshow(np.nan_to_num(rgb, nan=1.0).transpose(1, 2, 0), **place)

    def _draw_stands(self, axes: Any, width: float) -> tuple[Any, str]:
        columns, stands = self.summary.columns, self.summary.stands
        quantity = next((q for q in (BIOMASS, VOLUME) if np.isfinite(columns[q.field]).any()), STEMS)
        unit = self.units[quantity.rate_unit]
        values = unit(columns[quantity.field])
        known, edges = (
            np.isfinite(values),
            0.8 if len(stands) <= _MAX_LABELS else 0.2 * (len(stands) <= _MAX_OUTLINES),
        )
        self._outlines(axes, np.flatnonzero(~known), facecolor="none", hatch="////", linewidth=edges)
        colours = self._outlines(axes, np.flatnonzero(known), cmap="YlGn", linewidth=edges, alpha=0.6)
        colours.set_array(values[known & np.isfinite(stands.shapes.bounds()[:, 0])])
        colours.set_clim(0, max(values[known].max(initial=0), 1))
        x, y = stands.shapes.centroids()
        tiny = (
            known
            & (np.sqrt(stands.shapes.areas()) < _VISIBLE * width)
            & (len(stands) <= _MAX_LABELS or stands.layer is not None)
        )
        if edges:
            dots = {"cmap": "YlGn", "norm": colours.norm, "edgecolors": "#333", "linewidths": 0.5}
            axes.scatter(x[tiny], y[tiny], 45, values[tiny], **dots)
        if len(stands) <= (_MAX_LABELS if stands.layer else _MAX_PANELS):
            _label(
                axes,
                stands.names,
                x,
                y + tiny * _LINE * width,
                np.argsort(-stands.hectares, kind="stable"),
                width,
            )
        return colours, f"{quantity.label} ({unit})"

    def _draw_trees(self, axes: Any, width: float) -> tuple[Any, str]:
        trees = self.summary.sums.trees.take(self.summary.sums.members.point)
        self._outlines(axes, np.zeros(1, np.int64), facecolor="none", linewidth=0.8)
        label = "Tree height" if trees.knows("height_m") else "Crown diameter"
        return self._crowns(
            axes, trees, width, cmap="viridis", alpha=0.6 if self.backdrop else 1
        ), f"{label} ({self.units['m']})"

    def _crowns(self, axes: Any, trees: Trees, width: float, **style: Any) -> Any:
        """Discs coloured by height, or else by size. Too many to tell apart are averaged."""
        x, y, crown = trees.x, trees.y, np.fmax(trees.crown_diameter, width / 300)
        values = self.units["m"](trees.height if trees.knows("height_m") else crown)
        if len(trees) > _MAX_CROWNS:
            return _draw_means(axes, x, y, values, max(width / 300, 15.0), **style)
        order = np.argsort(values)
        offsets = {"offsets": np.column_stack([x, y])[order], "offset_transform": axes.transData}
        discs = require("matplotlib.collections").EllipseCollection(
            crown[order],
            crown[order],
            0,
            units="xy",
            edgecolor="white",
            linewidth=0.2,
            zorder=0.5,
            **offsets,
            **style,
        )
        discs.set_array(values[order])
        discs.set_clim(0, np.nanmax(values, initial=1))
        return axes.add_collection(discs, autolim=False)

    def _outlines(self, axes: Any, stands: np.ndarray, **style: Any) -> Any:
        path = require("matplotlib.path").Path
        rings = filter(None, map(self.summary.stands.shapes.rings, stands))
        paths = [path.make_compound_path(*(path(ring, closed=True) for ring in shape)) for shape in rings]
        patches = require("matplotlib.collections").PathCollection(paths, **{"edgecolor": "black", **style})
        return axes.add_collection(patches, autolim=False)

    def _frame(self, axes: Any, view: Bounds, font: int) -> None:
        """Shows `view`, with a scale bar under it."""
        west, south, east, north = view
        width = max(east - west, north - south)
        unit, metres = (self.units["km"], 1000) if width > 8000 else (self.units["m"], 1)
        round_lengths = (digit * 10**power for power in range(-2, 8) for digit in (1, 2, 5))
        length = max(size for size in round_lengths if size <= max(unit(width / metres) / 4, 0.01))
        end, level = west + metres * length / unit.per_metric, south - 0.035 * width
        axes.plot(
            [west, end], [level] * 2, color="black", linewidth=font / 3, solid_capstyle="butt", clip_on=False
        )
        axes.text(end, level, f"  {length:g} {unit}", va="center", fontsize=font)
        axes.set(xlim=(west, east), ylim=(south - 0.06 * width, north), aspect="equal", anchor="C")
        axes.set_axis_off()


def _label(
    axes: Any, names: Sequence[str], x: np.ndarray, y: np.ndarray, order: np.ndarray, width: float
) -> None:
    """Names the stands in this order, but for those whose label would hide an earlier one."""
    placed: list[int] = []
    reach = np.array([len(name[:20]) for name in names]) * _LETTER * width / 2
    for i in order[np.isfinite(x[order])]:
        if not np.any(
            (abs(x[placed] - x[i]) < reach[placed] + reach[i]) & (abs(y[placed] - y[i]) < _LINE * width)
        ):
            axes.text(x[i], y[i], names[i][:20], ha="center", va="center", fontsize=7, bbox=_LABEL_BOX)
            placed.append(i)


def _draw_means(
    axes: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, pixel: float, **style: Any
) -> Any:
    grid = Grid.covering((np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y)), pixel)
    known = np.isfinite(x + values)
    rows, cols = (axis.astype(np.int64) for axis in grid.locate(x[known], y[known]))
    cell = np.ravel_multi_index((rows, cols), grid.extent.shape, mode="clip")
    means = weighted_means(cell, values[known], np.ones(len(cell)), grid.extent.cells)
    west, south, east, north = grid.bounds
    return axes.imshow(
        means.reshape(grid.extent.shape), extent=(west, east, south, north), zorder=0.5, **style
    )
