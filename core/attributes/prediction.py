"""Adds a model's predictions to a layer of crowns."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..data.fields import DBH_SOURCE, Field, with_computed
from ..io.edited_crowns import warn_if_edited
from ..io.features import Features, Layer
from ..io.layer_writing import create_layer
from ..metrics.trees.fields import PHOTO_METRICS, PIXEL_COUNT, TEXTURE
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .advice import advice_on_absent, advice_on_empty, among
from .model import AttributeModel, read_columns

# Fewer crowns than this can lack a metric, or be outliers, by chance.
_MIN_CROWNS_TO_CHECK = 20
_MAX_OUTLIER_SHARE = 1 / 3


def predicted_fields(model: AttributeModel) -> list[Field]:
    """The field that was learned and, for a class, its probability."""
    name = model.target
    if not model.classes:
        return [Field(name, alias=f"{name} (predicted)")]
    probability = f"{name[:8]}_p" if name.lower() != f"{name[:8]}_p".lower() else f"p_{name[:8]}"
    return [
        Field(name, "text", f"{name} (predicted)"),
        Field(probability, alias=f"Probability of that {name}"),
    ]


def write_predictions(crowns: Layer, model: AttributeModel, path: str | Path, job: Job) -> None:
    """Copies the crowns with the predicted field, which is NULL where most of the model's inputs are."""
    inputs, computed = model.inputs, predicted_fields(model)
    names = list(dict.fromkeys(column.field for column in inputs.columns))
    if absent := [name for name in names if not crowns.find(name)]:
        raise CrownwiseError(f"{crowns.name} has no field {listing(absent)}. {advice_on_absent(absent)}")
    pixel_count = crowns.find(PIXEL_COUNT.name) if among(names, PHOTO_METRICS) else None
    # `estimatebiomass` would otherwise take a predicted diameter for its own estimate from the crown.
    stale = DBH_SOURCE.name if model.target.lower() == "dbh_cm" else None
    fields = with_computed((field for field in crowns.fields if field.name.lower() != stale), computed, job)
    known, outliers = np.zeros((2, len(inputs.columns)), int)
    done = unpredicted = 0
    frame = crowns.frame(job.silent()) if crowns.geometry == "polygon" else None
    with create_layer(path, fields, crowns, crowns.crs) as layer:
        for batch in crowns.batches(rows=5000):
            if frame:
                warn_if_edited(batch, frame, job)
            matrix = read_columns(inputs.columns, crowns, batch)
            enough = _can_predict(matrix, batch, pixel_count)
            values = dict(zip((field.name for field in computed), _predictions(model, matrix, enough)))
            layer.write({**batch.columns, **values}, batch.geometries)
            known += np.sum(~np.isnan(matrix), axis=0)
            outliers += np.sum((matrix < inputs.low) | (matrix > inputs.high), axis=0)
            done, unpredicted = done + len(batch), unpredicted + int(np.sum(~enough))
            job.advance(done / crowns.count)
    _check_empty_inputs(crowns, model, known, job)
    if done >= _MIN_CROWNS_TO_CHECK:
        _check_training_range(crowns.name, model, known, outliers, job)
    if unpredicted:
        job.warn(
            f"{unpredicted:,} of {done:,} crowns lack most of the metrics, so their {model.target} is NULL."
        )


def _can_predict(matrix: np.ndarray, batch: Features, pixel_count: str | None) -> np.ndarray:
    """A crown off the photo may have half of a model's inputs, but its size says little of its health."""
    enough = np.isnan(matrix).mean(axis=1) <= 0.5
    return enough & (batch.numbers(pixel_count) != 0) if pixel_count else enough


def _predictions(model: AttributeModel, matrix: np.ndarray, enough: np.ndarray) -> list[Any]:
    values = model.predict(matrix)
    if not model.classes:
        return [np.where(enough, values, np.nan)]
    names = np.array(model.classes, object)[values.argmax(axis=1)]
    return [np.where(enough, names, np.array(None)), np.where(enough, values.max(axis=1).round(3), np.nan)]


def _check_empty_inputs(crowns: Layer, model: AttributeModel, known: np.ndarray, job: Job) -> None:
    empty = sorted({model.inputs.columns[i].field for i in np.flatnonzero(known == 0)})
    if not empty or not crowns.count:
        return
    lacks = f"{listing(empty)}, which no crown of {crowns.name} has a value for"
    # A model can spare some texture, and so serves on coarser photos than its own.
    if crowns.count >= _MIN_CROWNS_TO_CHECK and among(empty, TEXTURE) != empty:
        raise CrownwiseError(f"The model needs {lacks}. {advice_on_empty(empty)}")
    job.warn(f"The model does without {lacks}, and may be less accurate. {advice_on_empty(empty)}")


def _check_training_range(
    name: str, model: AttributeModel, known: np.ndarray, outliers: np.ndarray, job: Job
) -> None:
    columns = model.inputs.columns
    if odd := [columns[i] for i in np.flatnonzero(outliers > _MAX_OUTLIER_SHARE * known)]:
        job.warn(
            f"Many crowns of {name} lie far outside the training data in {listing(odd)}. The model may be much "
            "less accurate than its scores say. Train on stems in this forest and this survey."
        )
