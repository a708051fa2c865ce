"""Loads only what a part of a survey needs, so that the files far from it are never decoded."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ..data.region import Region
from ..geometry.grid import grown
from ..io.parts import Extent
from ..io.points.survey import Survey
from ..runtime.job import Job
from .cloud import Cloud
from .loading import load_cloud
from .options import CloudOptions

# The metres around a part whose points decide its trees. Loading adds those that decide their ground.
CROWNS_REACH_M = 80.0
# A multiple of the cells, and of the blocks of cells, that detectors work in.
_LATTICE_M = 32.0


@contextmanager
def load_around(
    survey: Survey, region: Region, job: Job, options: CloudOptions | None = None
) -> Iterator[Cloud]:
    """The points in and around a region. Their grids are in step with the files' bounds, whatever the region."""
    boxes = region.boxes(CROWNS_REACH_M)
    with load_cloud(survey, job, options, boxes) as cloud:
        (west, south, east, north), (first_x, _, _, first_y) = cloud.bounds, survey.bounds
        # Headers round their bounds, which must not add a whole step.
        west = min(west, first_x + _LATTICE_M * math.floor((west - first_x) / _LATTICE_M + 1e-3))
        north = max(north, first_y - _LATTICE_M * math.floor((first_y - north) / _LATTICE_M + 1e-3))
        yield replace(cloud, bounds=(west, south, east, north))


@contextmanager
def load_cropped(
    survey: Survey, extent: Extent | None, job: Job, options: CloudOptions | None = None
) -> Iterator[Cloud]:
    """The cloud with the bounds of `extent`, and so its grids too. A tile's margin still reads the points beyond."""
    box = extent.box_on(survey.frame, survey.bounds, survey.name) if extent else None
    with load_cloud(survey, job, options, [box] if box else None) as cloud:
        if not extent:
            yield cloud
            return
        # A cell that the extent merely borders is no part of it.
        yield replace(cloud, bounds=grown(extent.box_on(survey.frame, cloud.bounds, survey.name), -1e-6))
