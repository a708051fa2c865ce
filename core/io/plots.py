"""Reads field plots, and the outlines of plots and stands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from osgeo import ogr

from ..data.labels import label_key
from ..data.plots import PlotDesign, Plots
from ..geometry.crs import MetricCRS
from ..geometry.overlay import mended
from ..geometry.shapes import Shapes
from ..geometry.wkb import from_wkb, to_wkb
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .features import Features, Layer
from .field.columns import Columns
from .field.design import read_design
from .field.sizes import are_missing_codes
from .field.stem_list import is_stem_list

NAME_FIELDS = ("plot", "plot_id", "plotid", "name", "stand", "stand_id", "id")
_OVERLAP_SHARE = 0.01
# An angle-count plot has no area, yet totals and maps need one.
_PRISM_PLOT_RADIUS = 15.0


class Outlines(NamedTuple):
    """Plots or stands: their names, their `shapes` in metres, and their `rows` with any outline repaired."""

    names: list[str]
    shapes: Shapes
    design: PlotDesign
    rows: Features


def read_plots(
    layer: Layer,
    frame: MetricCRS,
    job: Job,
    *,
    values: Sequence[str] = (),
    radius: float | None = None,
    group: str = "",
) -> Plots:
    """Reads polygons, or points with a size or a `radius` in metres. Plots lacking one of `values` are skipped."""
    features = layer.read()
    names, shapes, design, _ = read_outlines(layer, features, frame, job, radius)
    labels = features.texts(layer.require(group)) if group else [""] * len(names)
    # A plot with no label is a group of its own.
    keys = [f"={label_key(label)}" if label else f"#{i:09}" for i, label in enumerate(labels)]
    groups = np.unique(keys, return_inverse=True)[1]
    columns = {name: features.numbers(layer.require(name)) for name in values}
    plots = Plots(names, shapes, groups, columns, design, np.arange(len(names)))

    plots = plots.without(~(plots.shapes.areas() > 0), "have no position or no area", job)
    for name in values:
        plots = plots.without(np.isnan(plots.values[name]), f"have no value in {name}", job)
        plots = plots.without(plots.values[name] < 0, f"have a negative value in {name}", job)
        plots = plots.without(are_missing_codes(plots.values[name], 5), f"have only nines in {name}", job)
    if pairs := overlapping_pairs(plots.shapes):
        named = listing(f"{plots.names[a]} and {plots.names[b]}" for a, b in pairs)
        job.warn(f"Some plots overlap, so their shared trees count in both: {named}.")
    return plots


def read_outlines(
    layer: Layer,
    features: Features,
    frame: MetricCRS,
    job: Job,
    radius: float | None,
    *,
    placed: bool = True,
    sized: bool = True,
) -> Outlines:
    """Unless they must be `placed`, a size alone will do. They need not be `sized` where stems count per hectare."""
    columns, is_drawn = Columns(layer, job), layer.geometry == "polygon"
    design = read_design(features, columns, radius)
    if (
        not is_drawn
        and np.isnan(design.hectares).all()
        and (not sized or (design.basal_area_factors > 0).any())
    ):
        job.read_as(
            f"The plots of {layer.name} have no size, so totals and maps give each a radius of "
            f"{_PRISM_PLOT_RADIUS:g} m. Figures per hectare do not depend on it."
        )
        design = replace(design, hectares=np.full(len(features), np.pi * _PRISM_PLOT_RADIUS**2 / 10_000))
    located, has_sizes = is_drawn or layer.geometry == "point", np.isfinite(design.hectares).any()
    if layer.count and not located and (placed or not has_sizes):
        raise CrownwiseError(
            f"{layer.name} holds neither polygons nor points. A table needs columns named x and y, "
            f"or longitude and latitude{'' if placed else ', or else a column radius_m or PLOT_RADIUS'}."
        )
    if layer.geometry == "point" and layer.count and not has_sizes:
        raise CrownwiseError(
            f"The plots in {layer.name} are points. Give their radius in metres as PLOT_RADIUS, or in a column "
            "radius_m."
        )
    if is_drawn and radius:
        job.warn(f"{layer.name} holds polygons, which have no use for PLOT_RADIUS.")
    if located and frame.crs and not layer.crs:
        job.warn(
            f"{layer.name} has no CRS, so it is taken to be in that of the main input. "
            "If it is in another, load it in QGIS and assign that."
        )
    field = name_field(columns)
    given = features.texts(columns.take(columns.named(field), "the name")) if field else [""] * len(features)
    names = [name or f"row {row}" for row, name in enumerate(given, 1)]
    columns.log(name_the_rest=False)
    if is_drawn:
        features = _repaired(features, names, job)
    else:
        columns.warn_of_untaken()
    shapes = features.shapes(frame)
    if layer.geometry == "point":
        (x, y), radii = shapes.centroids(), np.sqrt(10_000 * design.hectares / np.pi)
        known = np.isfinite(x + radii)
        circles = Shapes.join([from_wkb([None]), Shapes.circles(x[known], y[known], radii[known])])
        shapes = circles.take(np.cumsum(known) * known)
    return Outlines(names, shapes, design, features)


def name_field(columns: Columns) -> str | None:
    """The field that names each plot or stand."""
    plot, stand, layer = columns.first("plot"), columns.first("stand"), columns.layer
    usual = layer.find(*(name for name in NAME_FIELDS if (layer.find(name) or "") not in layer.meanings))
    return plot.name if plot else usual or (stand.name if stand else None)


def linking_fields(trees: Layer, plots: Layer, job: Job) -> tuple[str, str] | None:
    """The field by which a stem list names its plots, and the plots' own. None for trees that go by position."""
    columns, is_placed = Columns(trees, job), trees.geometry != "none"
    if is_placed and not is_stem_list(columns):
        return None
    if plot := columns.first("plot"):
        theirs = plots.find(plot.name) or name_field(Columns(plots, job))
        return (plot.name, theirs) if theirs else None
    names = [*NAME_FIELDS, *(column.name for column in columns.all("stand"))]
    # Beside a position, a stem's id or name is its own.
    shared = (
        n
        for n in names
        if trees.find(n) and plots.find(n) and not (is_placed and n.lower() in ("id", "name"))
    )
    return (trees.require(name), plots.require(name)) if (name := next(shared, None)) else None


def _repaired(features: Features, names: Sequence[str], job: Job) -> Features:
    geometries = features.wkb
    repairs = {i: whole for i, wkb in enumerate(geometries) if wkb and (whole := mended(wkb)) is not None}
    if not repairs:
        return features
    job.warn(
        f"These outlines of {features.source} were invalid, and are repaired: {listing(names[i] for i in repairs)}. "
        "Loops count as ground, parts that overlap count once, and holes outside are dropped. Check their area_ha."
    )
    return replace(features, geometries=[repairs.get(i, wkb) or None for i, wkb in enumerate(geometries)])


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
