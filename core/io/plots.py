"""Field plots: their outlines in metres, their names, groups and measured values."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from osgeo import ogr

from ..errors import CrownwiseError, listing
from ..geometry.shapes import Shapes
from ..geometry.wkb import to_wkb
from ..job import Job
from .features import Layer
from .frames import Frame

MIN_PLOTS = 3

_NAME_FIELDS = ("plot", "plot_id", "plotid", "name", "stand", "stand_id", "id")
_OVERLAP_SHARE = 0.01


@dataclass(frozen=True)
class Plots:
    """`groups` numbers the sets of plots that cross-validation keeps together."""

    names: list[str]
    shapes: Shapes
    groups: np.ndarray
    values: Mapping[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def hectares(self) -> np.ndarray:
        return self.shapes.areas() / 10_000

    def without(self, unusable: np.ndarray, reason: str, job: Job) -> Plots:
        """The other plots, after a warning that names these. `reason` follows "plots that"."""
        if not unusable.any():
            return self
        job.warn(f"Skipping plots that {reason}: {listing(itertools.compress(self.names, unusable), 30)}.")
        keep = ~unusable
        values = {name: column[keep] for name, column in self.values.items()}
        return Plots(
            list(itertools.compress(self.names, keep)), self.shapes.take(keep), self.groups[keep], values
        )

    def require_enough(self) -> None:
        if len(self) < MIN_PLOTS:
            raise CrownwiseError(
                f"Only {len(self)} of the plots can be used, and training needs at least {MIN_PLOTS}. "
                "Add plots, or check that they have values, the right CRS, and lie on the data."
            )


def read_plots(
    layer: Layer,
    frame: Frame,
    job: Job,
    *,
    values: Sequence[str] = (),
    radius: float | None = None,
    group: str = "",
) -> Plots:
    """Reads polygons, or points with a `radius` in metres. Plots lacking one of `values` are skipped."""
    if layer.geometry not in ("point", "polygon") and layer.count:
        raise CrownwiseError(
            f"{layer.name} holds neither polygons nor points. A table needs columns named x and y, "
            "or longitude and latitude."
        )
    if layer.geometry == "point" and not radius:
        raise CrownwiseError(
            f"The plots in {layer.name} are points. Give their radius in metres as PLOT_RADIUS."
        )
    features = layer.read()
    shapes = features.shapes(frame)
    if layer.geometry == "point" and radius:
        shapes = Shapes.circles(*shapes.centroids(), radius)
    names = record_names(layer, features.texts(field) if (field := layer.find(*_NAME_FIELDS)) else [])
    labels = features.texts(layer.require(group)) if group else [""] * len(names)
    groups = np.unique(
        [f"={label}" if label else f"#{i:09}" for i, label in enumerate(labels)], return_inverse=True
    )[1]
    plots = Plots(names, shapes, groups, {name: features.numbers(layer.require(name)) for name in values})

    plots = plots.without(~(plots.shapes.areas() > 0), "have no position or no area", job)
    for name in values:
        plots = plots.without(np.isnan(plots.values[name]), f"have no value in {name}", job)
        plots = plots.without(plots.values[name] < 0, f"have a negative value in {name}", job)
    if pairs := overlapping_pairs(plots.shapes):
        named = listing(f"{plots.names[a]} and {plots.names[b]}" for a, b in pairs)
        job.warn(f"Some plots overlap, so their shared trees count in both: {named}.")
    return plots


def record_names(layer: Layer, given: Sequence[str]) -> list[str]:
    """A name for every record: the given one, or else its row number."""
    return [name or f"row {row}" for row, name in enumerate(given or [""] * layer.count, 1)]


def overlapping_pairs(shapes: Shapes) -> list[tuple[int, int]]:
    """The pairs of polygons that share more than a sliver."""
    west, south, east, north = shapes.bounds().T
    # A zero buffer mends the self-crossings that would make the intersection fail.
    polygons = [wkb and ogr.CreateGeometryFromWkb(wkb).Buffer(0) for wkb in to_wkb(shapes)]
    areas = shapes.areas()
    pairs = []
    for a, polygon in enumerate(polygons):
        near = (west < east[a]) & (east > west[a]) & (south < north[a]) & (north > south[a])
        for b in np.flatnonzero(near[a + 1 :]) + a + 1:
            common = polygon.Intersection(polygons[b])
            if (
                common
                and common.GetDimension() == 2
                and common.Area() > _OVERLAP_SHARE * min(areas[a], areas[b])
            ):
                pairs.append((a, int(b)))
    return pairs
