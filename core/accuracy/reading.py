"""Reads detected and reference trees from layers, and shares the reference out among plots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.fields import HEIGHT, OFFSET_EAST, OFFSET_NORTH
from ..data.labels import label_key
from ..data.plots import Plots
from ..data.trees import Trees
from ..geometry.crs import MetricCRS
from ..geometry.shapes import Shapes
from ..io.features import Features, Layer
from ..io.field.columns import Columns, TreeColumns
from ..io.field.rows import Rows
from ..io.field.sizes import metres_per_unit
from ..io.field.stem_list import is_stem_list, read_stem_list
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT
from .scoring import near


class SizeFields(NamedTuple):
    """Fields in metres, unless their headings say otherwise.

    With `width` alone a crown is round; otherwise that is its north–south width.
    """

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
    fields = fields or SizeFields()
    found = Columns(layer, job, TreeColumns({"height": fields.height, "crown_d": fields.width}))
    height, width, plot = (found.first(role) for role in ("height", "crown_d", "plot"))
    east_west = found.named(layer.require(fields.east_west_width)) if fields.east_west_width else width
    widths = {"north_south": width, "east_west": east_west}
    sizes = {key: (c.name, found.length(c, "a crown's width", "m")) for key, c in widths.items() if c}
    if is_stem_list(found):
        layer = read_stem_list(found, positions_only=True)
        sizes.update({"height_m": (layer.require(HEIGHT.name), 1.0)} if height else {})
        found.log(name_the_rest=False)
    elif height:
        sizes["height_m"] = height.name, metres_per_unit(found, height)
    offsets = list(filter(None, map(layer.find, (OFFSET_EAST.name, OFFSET_NORTH.name))))
    is_relative = len(offsets) == 2 and layer.geometry == "none"
    if is_relative and not (plots and plot):
        raise CrownwiseError(
            f"The stems of {layer.name} are placed from their plot's centre. Give them a column plot, and give "
            "PLOTS; or else give each stem its own x and y on the map."
        )
    if layer.count and layer.geometry not in ("point", "polygon") and not is_relative:
        raise CrownwiseError(
            f"{layer.name} holds neither points nor polygons. A table of trees needs columns named x and y."
        )
    names = [
        *(name for name, _ in sizes.values()),
        *offsets,
        plot and plot.name,
        layer.find("x"),
        layer.find("y"),
    ]

    parts, first_row = [], 0
    for batch in layer.batches(set(filter(None, names))):
        job.check()
        named = batch.texts(plot.name) if plot else [""] * len(batch)
        x, y = _around_centres(batch, offsets, named, plots) if is_relative and plots else batch.tops(frame)
        rows = first_row + np.arange(len(batch))
        if np.isnan(x).any():
            job.warn(f"Some trees of {layer.name} have no position, and are left out.")
        columns = {
            "x": x,
            "y": y,
            **{key: _sizes(batch, name) * metres for key, (name, metres) in sizes.items()},
            "row": layer.source_row[rows] if isinstance(layer, Rows) else rows,
            "plot": np.array(named, str),
        }
        wanted = ~np.isnan(x)
        if plots is not None:
            wanted = np.isin(np.arange(len(x)), np.concatenate([[], *_near_each(plots, x, y)]))
        parts.append(Trees(columns, batch.shapes(frame)).take(np.flatnonzero(wanted)))
        first_row += len(batch)

    table = Trees.join(parts)
    if height and np.count_nonzero(table.height > MAX_TREE_HEIGHT) > 0.1 * len(table):
        raise CrownwiseError(
            f"Field {height.name} of {layer.name} reaches {np.nanmax(table.height):g}, which is no tree's height in "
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


def _around_centres(
    batch: Features, offsets: list[str], named: list[str], plots: Plots
) -> tuple[np.ndarray, np.ndarray]:
    """Where stems stand that are measured from the centre of the plot that they name."""
    centres = dict(zip(map(label_key, plots.names), np.column_stack(plots.shapes.centroids())))
    x, y = np.array([centres.get(label_key(name), (np.nan, np.nan)) for name in named]).T
    return x + batch.numbers(offsets[0]), y + batch.numbers(offsets[1])


def _sizes(batch: Features, name: str) -> np.ndarray:
    """Field sheets write 0 or less for what was not measured."""
    sizes = batch.numbers(name)
    return np.where(sizes > 0, sizes, np.nan)


def _near_each(plots: Plots, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(near(plots.shapes.take([index]), x, y)) for index in range(len(plots))]


def _ellipses(x: np.ndarray, y: np.ndarray, east_west: np.ndarray, north_south: np.ndarray) -> Shapes:
    circle = Shapes.circles(np.zeros(1), np.zeros(1), 0.5).xy[:-1]
    sizes, centres = np.column_stack([east_west, north_south]), np.column_stack([x, y])
    return Shapes.from_rings(centres[:, None] + sizes[:, None] * circle)
