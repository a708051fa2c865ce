"""Which method maps a raster: the user's model, a recorded detector, or else the default. Each leaves a record."""

from __future__ import annotations

from dataclasses import replace

from ..data.provenance import DetectorRecord
from ..io.source import Source
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.json_fields import JsonField, to_json
from .declaration import KIND_NAMES
from .local_maxima.declaration import settings_for_crowns
from .method import Method
from .model import DetectorModel, saved_method
from .photo_network.inputs import suits_network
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
    crown_size: float | None = None,
) -> tuple[Method, DetectorRecord]:
    """The method, adapted to the source, and its record. `min_height` and `crown_size` are in metres."""
    method = model.members[0] if model else _default_method(source, crown_size)
    settings = {} if threshold is None else {_PROBABILITY: threshold}
    if settings and _PROBABILITY not in method.settings.to_dict():
        raise CrownwiseError(
            "THRESHOLD applies to the two networks, layer_stacking and learned, and this is "
            f"{method.detector.name}. Leave it empty."
        )
    method.warn_of_unused([*settings] if min_height is None else [*settings, "min_height"], source, job)
    if model:
        if crown_size:
            job.warn("A model keeps the scale that it was trained at, so it has no use for CROWN_SIZE.")
        model = model.with_params(min_height, **settings)
        return model.method_for(source, job), record_of_model(model, source)
    min_height = DEFAULT_MIN_HEIGHT if min_height is None else min_height
    method = method.with_params(min_height=min_height, **settings)
    job.info(
        f"{source.raster.name} is {KIND_NAMES[source.kind]}. With no model, the method is {method.detector.title}."
    )
    return method.adapted(source, job), record_of_method(method, source, min_height)


def with_max_height(
    record: DetectorRecord, max_height: float | None, source: Source, job: Job
) -> DetectorRecord:
    """The record with the user's MAX_HEIGHT in metres, where that can apply."""
    if max_height is None:
        return record
    if source.kind == "photo" and not source.chm:
        job.warn("A photo has no heights, so without a CHM there is no use for MAX_HEIGHT.")
        return record
    if max_height <= record.min_height:
        raise CrownwiseError(
            f"MAX_HEIGHT ({max_height:g} m) must be above the lowest tree ({record.min_height:g} m). Raise it, or "
            "lower MIN_HEIGHT."
        )
    return replace(record, max_height=max_height)


def _default_method(source: Source, crown_size: float | None) -> Method:
    if source.kind == "chm":
        return DETECTORS["height_network"].method("chm", {"crown_size": crown_size})
    if suits_network(source):
        return DETECTORS["photo_network"].method("photo", {"crown_size": crown_size})
    return DETECTORS["local_maxima"].method(
        "photo", settings_for_crowns("photo", crown_size) if crown_size else {}
    )


def can_repeat(record: DetectorRecord, source: Source) -> bool:
    return record.method in DETECTORS and record.input_kind in source.kinds


def recorded_model(record: DetectorRecord) -> DetectorModel | None:
    """The model in a biomass model's record, if that detector was trained."""
    saved = JsonField(record.model, "The biomass model", "detector.model")
    return DetectorModel.from_dict(saved) if record.model else None


def repeat_method(
    record: DetectorRecord, source: Source, job: Job, min_height: float | None = None
) -> tuple[Method, DetectorRecord]:
    """The recorded method adapted to a new source, and the record of that. `min_height` replaces its own."""
    if model := recorded_model(record):
        return choose_method(source, model, job, min_height)
    settings = dict(record.settings)
    if min_height is None:
        min_height = record.min_height
    elif "min_height" in settings:
        settings["min_height"] = min_height
    saved = JsonField(settings, "The biomass model", "detector.settings")
    method = saved_method(DETECTORS[record.method], record.input_kind, saved)
    return method.adapted(source, job), record_of_method(method, source, min_height)


def record_of_method(method: Method, source: Source, min_height: float) -> DetectorRecord:
    """The record of an untrained method, which must not yet be `adapted`."""
    cell = _finest_detail(method, source)
    return DetectorRecord(method.detector.name, method.kind, method.settings.to_dict(), min_height, cell)


def record_of_model(model: DetectorModel, source: Source | None = None) -> DetectorRecord:
    """The record of a model as it runs on `source`, or else on the input that it was trained on."""
    mapped = model.members[0]
    cell = _finest_detail(mapped, source) if source else model.cell_size
    content = to_json(replace(model, biomass=None).to_dict())
    return DetectorRecord(
        model.detector.name, mapped.kind, mapped.settings.to_dict(), model.min_height, cell, content
    )


def _finest_detail(method: Method, source: Source) -> float:
    """In metres. Enlarging a raster adds none."""
    return max(method.cell_for(source.grid.cell), source.grid.cell)


def first_release_record(kind: str) -> DetectorRecord:
    """What release 1.0.0 ran by default, and so what a biomass model that records no detector was made with."""
    method = DETECTORS["local_maxima"].method("photo" if kind == "photo" else "chm")
    return DetectorRecord(method.detector.name, method.kind, method.settings.to_dict(), min_height=2.0)
