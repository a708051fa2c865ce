"""The method to use where the user has no model."""

from __future__ import annotations

from typing import Any

from ..job import Job
from . import detectors
from .declaration import KIND_NAMES
from .method import Method
from .scene import Source


def untrained_method(source: Source, min_height: float, job: Job) -> Method[Any]:
    """The best method that needs no training for this kind of input, adapted to it."""
    detector = detectors()["local_maxima"]
    job.info(
        f"{source.raster.name} is {KIND_NAMES[source.kind]}. With no model, the method is {detector.title}."
    )
    return detector.method(source.kind, {"min_height": min_height}).adapted(source, job)
