"""Which method maps a raster: the user's model, or else the best one that needs no training."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..io.source import Source
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .declaration import KIND_NAMES
from .method import Method
from .registry import DETECTORS

if TYPE_CHECKING:
    from .model import DetectorModel

# The setting that a threshold replaces, in the detectors whose score is a probability.
_PROBABILITY = "min_probability"
DEFAULT_MIN_HEIGHT = 2.0


def choose_method(
    source: Source,
    model: DetectorModel | None,
    job: Job,
    min_height: float | None = None,
    threshold: float | None = None,
) -> tuple[Method, float]:
    """The method, adapted to the source, and the height in metres below which trees are dropped."""
    settings = {} if threshold is None else {_PROBABILITY: threshold}
    if settings and not (model and _PROBABILITY in model.members[0].settings.to_dict()):
        given = f"this one is of {model.detector.name}" if model else "no MODEL is given"
        raise CrownwiseError(
            f"THRESHOLD applies to a model of the learned method, and {given}. Leave it empty."
        )
    if min_height is None:
        min_height = model.min_height if model else DEFAULT_MIN_HEIGHT
    if model:
        return model.method_for(source, job, min_height, **settings), min_height
    detector = DETECTORS["local_maxima"]
    job.info(
        f"{source.raster.name} is {KIND_NAMES[source.kind]}. With no model, the method is {detector.title}."
    )
    return detector.method(source.kind, {"min_height": min_height}).adapted(source, job), min_height
