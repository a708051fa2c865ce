"""Which method maps a raster: the user's model, a recorded detector, or else the default. Each leaves a record."""

from __future__ import annotations

from dataclasses import replace

from ..data.provenance import DetectorRecord
from ..io.source import Source
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.json_fields import JsonField, to_json
from .declaration import KIND_NAMES
from .method import Method
from .model import DetectorModel, saved_method
from .registry import DETECTORS

# The setting that a threshold replaces, in the detectors whose score is a probability.
_PROBABILITY = "min_probability"
DEFAULT_MIN_HEIGHT = 2.0


def choose_method(
    source: Source,
    model: DetectorModel | None,
    job: Job,
    min_height: float | None = None,
    threshold: float | None = None,
) -> tuple[Method, DetectorRecord]:
    """The method, adapted to the source, and its record. `min_height` is in metres."""
    settings = {} if threshold is None else {_PROBABILITY: threshold}
    if settings and not (model and _PROBABILITY in model.members[0].settings.to_dict()):
        given = f"this one is of {model.detector.name}" if model else "no MODEL is given"
        raise CrownwiseError(
            f"THRESHOLD applies to a model of the learned method, and {given}. Leave it empty."
        )
    method = model.members[0] if model else DETECTORS["local_maxima"].method(source.kind)
    method.warn_of_unused(() if min_height is None else ("min_height",), source, job)
    if model:
        model = model.with_params(min_height, **settings)
        return model.method_for(source, job), record_of_model(model, source)
    min_height = DEFAULT_MIN_HEIGHT if min_height is None else min_height
    method = method.with_params(min_height=min_height)
    job.info(
        f"{source.raster.name} is {KIND_NAMES[source.kind]}. With no model, the method is {method.detector.title}."
    )
    return method.adapted(source, job), record_of_method(method, source, min_height)


def can_repeat(record: DetectorRecord, source: Source) -> bool:
    return record.method in DETECTORS and record.input_kind == source.kind


def repeat_method(
    record: DetectorRecord, source: Source, job: Job, min_height: float | None = None
) -> tuple[Method, DetectorRecord]:
    """The recorded method adapted to a new source, and the record of that. `min_height` replaces its own."""
    if record.model:
        saved = JsonField(record.model, "The biomass model", "detector.model")
        return choose_method(source, DetectorModel.from_dict(saved), job, min_height)
    settings = dict(record.settings)
    if min_height is None:
        min_height = record.min_height
    elif "min_height" in settings:
        settings["min_height"] = min_height
    saved = JsonField(settings, "The biomass model", "detector.settings")
    method = saved_method(DETECTORS[record.method], source.kind, saved)
    return method.adapted(source, job), record_of_method(method, source, min_height)


def record_of_method(method: Method, source: Source, min_height: float) -> DetectorRecord:
    """The record of an untrained method, which must not yet be `adapted`."""
    cell = method.cell_for(source.grid.cell)
    return DetectorRecord(method.detector.name, method.kind, method.settings.to_dict(), min_height, cell)


def record_of_model(model: DetectorModel, source: Source | None = None) -> DetectorRecord:
    """The record of a model as it runs on `source`, or else on the input that it was trained on."""
    mapped = model.members[0]
    cell = mapped.cell_for(source.grid.cell) if source else model.cell_size
    content = to_json(replace(model, biomass=None).to_dict())
    return DetectorRecord(
        model.detector.name, mapped.kind, mapped.settings.to_dict(), model.min_height, cell, content
    )


def first_release_record(kind: str) -> DetectorRecord:
    """What release 1.0.0 ran by default, and so what a biomass model that records no detector was made with."""
    method = DETECTORS["local_maxima"].method("photo" if kind == "photo" else "chm")
    return DetectorRecord(method.detector.name, method.kind, method.settings.to_dict(), min_height=2.0)
