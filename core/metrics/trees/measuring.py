"""Adds to a layer of crowns the metrics of their points, of their pixels, or of both."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ...data.fields import Field, with_computed
from ...io.edited_crowns import warn_if_edited
from ...io.features import Features, Layer
from ...io.layer_writing import create_layer
from ...io.rasters import Raster
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from .photo_measuring import PhotoMeasurer

if TYPE_CHECKING:
    from ...io.points.survey import Survey

# Large batches keep a layer's rows, which come in strips, from reading the same data again and again.
_BATCH_ROWS = 50_000
# The share of the time that loading a point cloud takes.
_LOADING = 0.55


class Measurer(Protocol):
    """Measures crowns in one kind of data."""

    fields: Sequence[Field]

    def load(self, crowns: Layer, stack: ExitStack, job: Job) -> None:
        """Gets ready for these crowns, and says which fields the data cannot fill."""

    def measure(self, batch: Features, job: Job) -> dict[str, np.ndarray]:
        """A column for each of `fields`, with NaN where it is unknown."""

    def finish(self, crowns: Layer, job: Job) -> None:
        """Warns of the crowns that the data missed, and refuses it if that was all of them."""


def write_metrics(
    crowns: Layer,
    path: str | Path,
    job: Job,
    *,
    survey: Survey | None = None,
    leaf_off: Survey | None = None,
    photo: Raster | None = None,
) -> None:
    """Copies the crowns, with their metrics. Those of a crown that holds no points, or no pixels, are NULL."""
    if crowns.count and crowns.geometry != "polygon":
        raise CrownwiseError(f"{crowns.name} holds no polygons. Give the crowns, not the treetops.")
    measurers = _measurers(survey, leaf_off, photo)
    fields = with_computed(crowns.fields, [field for each in measurers for field in each.fields], job)
    with ExitStack() as stack:
        layer = stack.enter_context(create_layer(path, fields, crowns, crowns.crs))
        if not crowns.count:
            return
        loading, done, frame = _LOADING if survey else 0, 0, crowns.frame(job.silent())
        for measurer in measurers:
            measurer.load(crowns, stack, job.part(0, loading))
        for batch in crowns.batches(rows=_BATCH_ROWS):
            part = job.part(loading, 1).part(done / crowns.count, (done + len(batch)) / crowns.count)
            warn_if_edited(batch, frame, job)
            columns = dict(batch.columns)
            for i, measurer in enumerate(measurers):
                columns |= measurer.measure(batch, part.part(i / len(measurers), (i + 1) / len(measurers)))
            layer.write(columns, batch.geometries)
            done += len(batch)
    for measurer in measurers:
        measurer.finish(crowns, job)


def _measurers(survey: Survey | None, leaf_off: Survey | None, photo: Raster | None) -> list[Measurer]:
    if leaf_off and not survey:
        raise CrownwiseError("LEAF_OFF is a second flight. Give the first as POINTS, or leave it empty.")
    measurers: list[Measurer] = []
    if survey:
        # A photo alone needs none of the packages and kernels of point clouds.
        from .point_measuring import PointMeasurer

        measurers.append(PointMeasurer(survey, leaf_off))
    if photo:
        measurers.append(PhotoMeasurer(photo))
    if not measurers:
        raise CrownwiseError(
            "There is nothing to measure the crowns in. Give a point cloud as POINTS or FOLDER, an aerial photo "
            "as PHOTO, or both."
        )
    return measurers
