"""Reads detected and reference trees from layers, and shares the reference out among plots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class PairingLayer:
    """A layer's trees, with the row that each came from and the plot that it names, if any."""

    trees: Trees
    rows: np.ndarray
    plot_names: np.ndarray

    def members(self, plots: Plots) -> list[np.ndarray]:
        """The indices of each plot's trees: those that name it and stand near, or else stand inside.

        Field crews count a tree on the line by their own measurement, so their word comes first.
        """
        x, y = self.trees.x, self.trees.y
        nearby = [np.flatnonzero(near(plots.shapes.take([index]), x, y)) for index in range(len(plots))]
        # A name that belongs to a plot far away is of another numbering, and says nothing.
        unnamed = np.ones(len(x), bool)
        for name, close in zip(plots.names, nearby):
            unnamed[close] &= self.plot_names[close] != name
        members = []
        for index, (name, close) in enumerate(zip(plots.names, nearby)):
            inside = plots.shapes.contains(index, x[close], y[close])
            members.append(close[np.where(unnamed[close], inside, self.plot_names[close] == name)])
        return members


def read_for_pairing(
    layer: Layer,
    frame: MetricCRS,
    job: Job,
    fields: SizeFields | None = None,
    *,
    plots: Plots | None = None,
    draw_crowns: bool = False,
) -> PairingLayer:
    """Reads stems, tops, boxes or outlines; given `plots`, only those near one.

    `draw_crowns` gives trees that are points an ellipse of their measured widths.
    """
    if layer.count and layer.geometry not in ("point", "polygon"):
        raise CrownwiseError(
            f"{layer.name} holds neither points nor polygons. A table of trees needs columns named x and y."
        )
    given = fields or SizeFields()
    height = layer.require(given.height) if given.height else layer.find(*HEIGHT_NAMES)
    width = layer.require(given.width) if given.width else layer.find("crown_d_m")
    east_west = layer.require(given.east_west_width) if given.east_west_width else width
    measured, label = (height, width or east_west, east_west), layer.find(*_PLOT_FIELDS)
    names = filter(None, (*measured, label, layer.find("x"), layer.find("y")))

    labels: list[str] = []
    shapes, columns, first_row = [], [np.empty((6, 0))], 0
    for batch in layer.batches(set(names)):
        job.check()
        x, y = batch.tops(frame)
        if np.isnan(x).any():
            job.warn(f"Some trees of {layer.name} have no position, and are left out.")
        kept = np.flatnonzero(~np.isnan(x) if plots is None else _near_any(plots, x, y))
        columns.append(np.array([x, y, *_measures(batch, measured), first_row + np.arange(len(x))])[:, kept])
        shapes.append(batch.shapes(frame).take(kept))
        labels += np.array(batch.texts(label))[kept].tolist() if label else [""] * len(kept)
        first_row += len(batch)

    x, y, heights, north_south, across, rows = np.concatenate(columns, axis=1)
    if np.count_nonzero(heights > MAX_TREE_HEIGHT) > 0.1 * len(heights):
        raise CrownwiseError(
            f"Field {height} of {layer.name} reaches {np.nanmax(heights):g}, which is no tree's height in "
            "metres. Convert it to metres, or name another field as HEIGHT_FIELD."
        )
    across, north_south = (
        np.where(np.isnan(a), b, a) for a, b in ((across, north_south), (north_south, across))
    )
    outlines = Shapes.join(shapes) if layer.geometry == "polygon" else None
    if outlines is None and draw_crowns and not np.isnan(across).all():
        outlines = _ellipses(x, y, np.nan_to_num(across), np.nan_to_num(north_south))
    diameter = (north_south + across) / 2 if east_west else None
    trees = Trees.from_tops(x, y, heights, outlines=outlines, diameter=diameter)
    return PairingLayer(trees, rows.astype(np.int64), np.array(labels, str))


def _measures(batch: Features, names: Sequence[str | None]) -> list[np.ndarray]:
    """Field sheets write 0 or less for what was not measured."""
    columns = (batch.numbers(name) if name else np.full(len(batch), np.nan) for name in names)
    return [np.where(column > 0, column, np.nan) for column in columns]


def _near_any(plots: Plots, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    close = np.zeros(len(x), bool)
    for index in range(len(plots)):
        close |= near(plots.shapes.take([index]), x, y)
    return close


def _ellipses(x: np.ndarray, y: np.ndarray, east_west: np.ndarray, north_south: np.ndarray) -> Shapes:
    circle = Shapes.circles(np.zeros(1), np.zeros(1), 0.5).xy[:-1]
    sizes, centres = np.column_stack([east_west, north_south]), np.column_stack([x, y])
    return Shapes.from_rings(centres[:, None] + sizes[:, None] * circle)
