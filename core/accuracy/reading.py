"""Reads detected and reference trees from layers, and shares the reference out among plots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.fields import HEIGHT_NAMES
from ..data.plots import Plots
from ..data.trees import Trees
from ..geometry.crs import MetricCRS
from ..geometry.shapes import Shapes
from ..io.features import Features, Layer
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT
from .scoring import near

_PLOT_FIELDS = ("plot", "plot_id", "plotid")


class SizeFields(NamedTuple):
    """Fields in metres. With `width` alone a crown is round; otherwise that is its north–south width."""

    height: str = ""
    width: str = ""
    east_west_width: str = ""


def plot_members(trees: Trees, plots: Plots) -> list[np.ndarray]:
    """The indices of each plot's trees: those that name it and stand near, or else stand inside.

    Field crews count a tree on the line by their own measurement, so their word comes first.
    """
    x, y, named = trees.x, trees.y, trees["plot"]
    nearby = _near_each(plots, x, y)
    # A name that belongs to a plot far away is of another numbering, and says nothing.
    unnamed = np.ones(len(x), bool)
    for name, close in zip(plots.names, nearby):
        unnamed[close] &= named[close] != name
    members = []
    for index, (name, close) in enumerate(zip(plots.names, nearby)):
        inside = plots.shapes.contains(index, x[close], y[close])
        members.append(close[np.where(unnamed[close], inside, named[close] == name)])
    return members


def read_for_pairing(
    layer: Layer,
    frame: MetricCRS,
    job: Job,
    fields: SizeFields | None = None,
    *,
    plots: Plots | None = None,
    draw_crowns: bool = False,
) -> Trees:
    """Reads stems, tops, boxes or outlines; given `plots`, only those near one.

    Each tree has its `row` in the layer, and the `plot` that it names, if any.
    `draw_crowns` gives trees that are points an ellipse of their measured widths.
    """
    if layer.count and layer.geometry not in ("point", "polygon"):
        raise CrownwiseError(
            f"{layer.name} holds neither points nor polygons. A table of trees needs columns named x and y."
        )
    fields = fields or SizeFields()
    height = layer.require(fields.height) if fields.height else layer.find(*HEIGHT_NAMES)
    width = layer.require(fields.width) if fields.width else layer.find("crown_d_m")
    east_west = layer.require(fields.east_west_width) if fields.east_west_width else width
    plot = layer.find(*_PLOT_FIELDS)
    names = filter(None, (height, width, east_west, plot, layer.find("x"), layer.find("y")))

    parts, first_row = [], 0
    for batch in layer.batches(set(names)):
        job.check()
        x, y = batch.tops(frame)
        if np.isnan(x).any():
            job.warn(f"Some trees of {layer.name} have no position, and are left out.")
        columns = {
            "x": x,
            "y": y,
            "height_m": _sizes(batch, height),
            "north_south": _sizes(batch, width),
            "east_west": _sizes(batch, east_west),
            "row": first_row + np.arange(len(batch)),
            "plot": np.array(batch.texts(plot) if plot else [""] * len(batch), str),
        }
        wanted = ~np.isnan(x)
        if plots is not None:
            wanted = np.isin(np.arange(len(x)), np.concatenate([[], *_near_each(plots, x, y)]))
        parts.append(Trees(columns, batch.shapes(frame)).take(np.flatnonzero(wanted)))
        first_row += len(batch)

    table = Trees.join(parts)
    if np.count_nonzero(table.height > MAX_TREE_HEIGHT) > 0.1 * len(table):
        raise CrownwiseError(
            f"Field {height} of {layer.name} reaches {np.nanmax(table.height):g}, which is no tree's height in "
            "metres. Convert it to metres, or name another field as HEIGHT_FIELD."
        )
    # A crown with only one width is round.
    dx = np.where(np.isnan(table["east_west"]), table["north_south"], table["east_west"])
    dy = np.where(np.isnan(table["north_south"]), table["east_west"], table["north_south"])
    outlines = table.outlines if layer.geometry == "polygon" else None
    if outlines is None and draw_crowns and not np.isnan(dx).all():
        outlines = _ellipses(table.x, table.y, np.nan_to_num(dx), np.nan_to_num(dy))
    trees = Trees.from_tops(table.x, table.y, table.height, outlines=outlines)
    if east_west:
        trees = trees.with_columns(crown_d_m=(dx + dy) / 2)
    return trees.with_columns(row=table["row"].astype(int), plot=table["plot"])


def _sizes(batch: Features, name: str | None) -> np.ndarray:
    """Field sheets write 0 or less for what was not measured."""
    sizes = batch.numbers(name) if name else np.full(len(batch), np.nan)
    return np.where(sizes > 0, sizes, np.nan)


def _near_each(plots: Plots, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(near(plots.shapes.take([index]), x, y)) for index in range(len(plots))]


def _ellipses(x: np.ndarray, y: np.ndarray, east_west: np.ndarray, north_south: np.ndarray) -> Shapes:
    circle = Shapes.circles(np.zeros(1), np.zeros(1), 0.5).xy[:-1]
    sizes, centres = np.column_stack([east_west, north_south]), np.column_stack([x, y])
    return Shapes.from_rings(centres[:, None] + sizes[:, None] * circle)
