"""The areas that are summed over: the user's polygons or plots, or all the data."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ...data.fields import Field
from ...data.mapped_area import MappedArea
from ...geometry.crs import MetricCRS
from ...geometry.shapes import Shapes
from ...io.features import Features, Layer
from ...io.plots import read_outlines
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from .cells import Cells, Members, polygon_cells, polygon_members


class Stands:
    """`shapes` are in the trees' frame. `rows`, `fields` and `geometry` are what the output starts from."""

    fields: Sequence[Field] = ()
    geometry: str | Layer = "polygon"

    def __init__(self, names: Sequence[str], shapes: Shapes, frame: MetricCRS) -> None:
        self.names, self.shapes, self.hectares = names, shapes, shapes.areas() / 10_000
        self.rows = Features({}, shapes.mapped(frame.from_metres), frame.crs)

    def __len__(self) -> int:
        return len(self.hectares)

    def warn(self, which: np.ndarray, words: str, job: Job) -> None:
        """Names some stands, if there are any. `words` follow "These stands"."""
        if which.any():
            job.warn(f"These stands {words}: {listing(itertools.compress(self.names, which))}.")

    def members(self, x: np.ndarray, y: np.ndarray) -> Members:
        """The stands that hold each point."""
        return polygon_members(self.shapes, x, y)

    def cells(self, mapped_area: MappedArea, cell_ha: float, job: Job) -> Cells:
        """The mapped ground, in cells of about `cell_ha`."""
        return polygon_cells(self.shapes, mapped_area, cell_ha, job)


def whole_area(mapped_area: MappedArea, frame: MetricCRS, job: Job) -> Stands:
    """One stand that covers all the data."""
    stands = Stands(["Whole area"], mapped_area.outline(job), frame)
    stands.geometry = "multipolygon"
    return stands


def read_stands(layer: Layer, frame: MetricCRS, job: Job, radius: float | None = None) -> Stands:
    """Polygons, or plots of a `radius` given as points or as rows with no position."""
    if not layer.count:
        raise CrownwiseError(f"{layer.name} holds no stands. Check its selection and filter.")
    features = layer.read()
    names, shapes = read_outlines(layer, features, frame, job, radius, placed=False)
    stands = Stands(names, shapes, frame)
    if layer.geometry == "none" and radius:
        stands.hectares = np.full(len(names), np.pi * radius**2 / 10_000)
    stands.warn(~(stands.hectares > 0), "have no position or no area, so their figures are NULL", job)
    stands.fields, stands.rows, stands.geometry = layer.fields, features, layer
    if layer.geometry == "point":
        # As circles, the result can go straight into training.
        circles = shapes.mapped(lambda x, y: frame.from_metres(x, y, layer.crs))
        stands.rows = Features(features.columns, circles, layer.crs or frame.crs, layer.name)
        stands.geometry = "polygon"
    return stands
