"""Reads field plots, and the outlines of plots and stands."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from osgeo import ogr

from ..data.labels import label_key
from ..data.plots import Plots
from ..geometry.crs import MetricCRS
from ..geometry.shapes import Shapes
from ..geometry.wkb import from_wkb, to_wkb
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .features import Features, Layer

NAME_FIELDS = ("plot", "plot_id", "plotid", "name", "stand", "stand_id", "id")
_OVERLAP_SHARE = 0.01


def read_plots(
    layer: Layer,
    frame: MetricCRS,
    job: Job,
    *,
    values: Sequence[str] = (),
    radius: float | None = None,
    group: str = "",
) -> Plots:
    """Reads polygons, or points with a `radius` in metres. Plots lacking one of `values` are skipped."""
    features = layer.read()
    names, shapes = read_outlines(layer, features, frame, job, radius)
    labels = features.texts(layer.require(group)) if group else [""] * len(names)
    # A plot with no label is a group of its own.
    keys = [f"={label_key(label)}" if label else f"#{i:09}" for i, label in enumerate(labels)]
    groups = np.unique(keys, return_inverse=True)[1]
    plots = Plots(names, shapes, groups, {name: features.numbers(layer.require(name)) for name in values})

    plots = plots.without(~(plots.shapes.areas() > 0), "have no position or no area", job)
    for name in values:
        plots = plots.without(np.isnan(plots.values[name]), f"have no value in {name}", job)
        plots = plots.without(plots.values[name] < 0, f"have a negative value in {name}", job)
    if pairs := overlapping_pairs(plots.shapes):
        named = listing(f"{plots.names[a]} and {plots.names[b]}" for a, b in pairs)
        job.warn(f"Some plots overlap, so their shared trees count in both: {named}.")
    return plots


def read_outlines(
    layer: Layer, features: Features, frame: MetricCRS, job: Job, radius: float | None, placed: bool = True
) -> tuple[list[str], Shapes]:
    """The name and the outline in metres of each plot or stand. Unless `placed`, a radius alone will do."""
    located = layer.geometry in ("point", "polygon")
    if layer.count and not located and (placed or not radius):
        raise CrownwiseError(
            f"{layer.name} holds neither polygons nor points. A table needs columns named x and y, "
            f"or longitude and latitude{'' if placed else ', or else PLOT_RADIUS'}."
        )
    if layer.geometry == "point" and not radius:
        raise CrownwiseError(
            f"The plots in {layer.name} are points. Give their radius in metres as PLOT_RADIUS."
        )
    if layer.geometry == "polygon" and radius:
        job.warn(f"{layer.name} holds polygons, which have no use for PLOT_RADIUS.")
    if located and frame.crs and not layer.crs:
        job.warn(
            f"{layer.name} has no CRS, so it is taken to be in that of the main input. "
            "If it is in another, load it in QGIS and assign that."
        )
    shapes = features.shapes(frame)
    if layer.geometry == "point" and radius:
        x, y = shapes.centroids()
        known = np.isfinite(x)
        circles = Shapes.join([from_wkb([None]), Shapes.circles(x[known], y[known], radius)])
        shapes = circles.take(np.cumsum(known) * known)
    given = features.texts(field) if (field := layer.find(*NAME_FIELDS)) else [""] * len(features)
    return [name or f"row {row}" for row, name in enumerate(given, 1)], shapes


def overlapping_pairs(shapes: Shapes) -> list[tuple[int, int]]:
    """The pairs of polygons that share more than a sliver."""
    west, south, east, north = shapes.bounds().T
    # A zero buffer mends the self-crossings that would make the intersection fail.
    polygons: list[ogr.Geometry] = [
        wkb and ogr.CreateGeometryFromWkb(wkb).Buffer(0) for wkb in to_wkb(shapes)
    ]
    areas = shapes.areas()
    pairs = []
    for a, polygon in enumerate(polygons):
        near = (west < east[a]) & (east > west[a]) & (south < north[a]) & (north > south[a])
        for b in np.flatnonzero(near[a + 1 :]) + a + 1:
            common = polygon.Intersection(polygons[b])
            shared = common.Area() if common and common.GetDimension() == 2 else 0
            if shared > _OVERLAP_SHARE * min(areas[a], areas[b]):
                pairs.append((a, int(b)))
    return pairs
