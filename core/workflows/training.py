"""What a detector is trained on: rasters, or the points around the plots."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from ..data.region import EVERYWHERE, Polygons, Region
from ..geometry.shapes import Shapes
from ..io.features import Layer
from ..io.plots import read_outlines
from ..io.rasters import Raster
from ..io.source import Source, detection_source
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job

if TYPE_CHECKING:
    from ..io.points.survey import Survey


@contextmanager
def training_source(
    raster: Raster | None,
    survey: Survey | None,
    chm: Raster | None,
    mask: Raster | None,
    plots: Layer,
    plot_radius: float | None,
    job: Job,
) -> Iterator[Source]:
    if raster and not survey:
        yield detection_source(raster, chm, mask, job)
        return
    if raster or not survey:
        raise CrownwiseError("Give one thing to train on: a raster as INPUT, or a point cloud as POINTS.")
    if chm:
        raise CrownwiseError("CHM adds heights to a photo, and the input is not one. Leave CHM empty.")
    from ..detectors.cloud_source import open_cloud_source

    # Reading the plots names what is wrong with them, so this need not.
    shapes = read_outlines(plots, plots.read(), survey.frame, job.silent(), plot_radius).shapes
    region = Region((Polygons(Shapes.boxes(shapes.bounds())),))
    with open_cloud_source(survey, region, job) as source:
        yield replace(source, mask=mask, region=EVERYWHERE)
