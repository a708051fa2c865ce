"""A model that predicts one field of a tree: the fields that it reads, and its file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.fields import TREE_FIELDS
from ..io.features import Features, Layer
from ..io.model_files import read_model, write_model
from ..ml.forest import Forest
from ..runtime.json_fields import JsonField
from .estimators import AttributeEstimator, LinearEstimator

MIN_PER_CLASS = 10

_FENCE_QUARTILE_RANGES = 3.0
_MAX_INPUTS = 2000
MAX_CLASSES = 200
# Predicting into these would cut the trees off from their places.
RESERVED_FIELDS = tuple(field.name for field in TREE_FIELDS[:3])

_MAX_NAME_LENGTH = 200


class InputColumn(NamedTuple):
    """A numeric field or, given a `level`, whether a field holds that class."""

    field: str
    level: str = ""

    def __str__(self) -> str:
        return f"{self.field} = {self.level}" if self.level else self.field


def read_columns(columns: Sequence[InputColumn], layer: Layer, features: Features) -> np.ndarray:
    """One row for each feature, with NaN for NULL."""
    matrix = np.empty((len(features), len(columns)))
    for i, column in enumerate(columns):
        name = layer.require(column.field)
        if column.level:
            texts = np.array([" ".join(text.split()).casefold() for text in features.texts(name)], object)
            matrix[:, i] = np.where(texts == "", np.nan, texts == column.level.casefold())
        else:
            matrix[:, i] = features.numbers(name)
    return np.where(np.isfinite(matrix), matrix, np.nan)


def eligible_columns(columns: Sequence[InputColumn], matrix: np.ndarray) -> np.ndarray:
    """The indices of the columns that most rows have a value in, apart from indicators of rare classes."""
    is_number = np.array([not column.level for column in columns], bool)
    is_common = np.sum(matrix == 1, axis=0) >= MIN_PER_CLASS
    return np.flatnonzero((np.isnan(matrix).mean(axis=0) < 0.5) & (is_number | is_common))


@dataclass(frozen=True)
class ModelInputs:
    """Clips each column between `low` and `high`, and imputes the `median` for NULL."""

    columns: list[InputColumn]
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray

    @classmethod
    def from_matrix(cls, columns: Sequence[InputColumn], matrix: np.ndarray) -> ModelInputs:
        """The limits are Tukey's outer fences, since a crown of few points can have any kurtosis."""
        matrix = np.where(np.isnan(matrix).all(axis=0), 0, matrix)
        lowest, lower, median, upper, highest = np.nanpercentile(matrix, [0, 25, 50, 75, 100], axis=0)
        reach = _FENCE_QUARTILE_RANGES * np.where(upper > lower, upper - lower, highest - lowest)
        return cls(list(columns), lower - reach, median, upper + reach)

    def take(self, which: np.ndarray) -> ModelInputs:
        columns = [self.columns[i] for i in which]
        return ModelInputs(columns, self.low[which], self.median[which], self.high[which])

    def transform(self, matrix: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(matrix), self.median, np.clip(matrix, self.low, self.high))

    def to_dict(self) -> dict[str, Any]:
        fields, levels = zip(*self.columns)
        return {"fields": fields, "levels": levels, "low": self.low, "usual": self.median, "high": self.high}

    @classmethod
    def from_dict(cls, saved: JsonField) -> ModelInputs:
        fields = [item.text() for item in saved["fields"].items(1, _MAX_INPUTS)]
        levels = [item.text() for item in saved["levels"].items(len(fields), len(fields))]
        low, median, high = (saved[name].array(len(fields)) for name in ("low", "usual", "high"))
        if np.any(low > median) or np.any(median > high):
            saved["usual"].refuse("should lie between low and high")
        return cls(list(map(InputColumn, fields, levels)), low, median, high)


@dataclass(frozen=True)
class AttributeModel:
    """With `classes` it tells them apart, each probability being multiplied by its class's weight.

    Without, it predicts a number, which it holds within `limits`. `scores` are cross-validated.
    """

    target: str
    inputs: ModelInputs
    estimator: AttributeEstimator
    classes: list[str]
    class_weights: np.ndarray
    limits: tuple[float, float]
    scores: Mapping[str, float] = field(default_factory=dict)

    @property
    def method(self) -> str:
        return "forest" if isinstance(self.estimator, Forest) else "linear"

    @property
    def title(self) -> str:
        linear = "logistic regression" if self.classes else "least squares"
        return "random forest" if self.method == "forest" else linear

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        """For rows of `inputs.columns`: a number each, or the probability of each class."""
        values = self.estimator.predict(self.inputs.transform(matrix))
        if not self.classes:
            return np.clip(values, *self.limits)
        weighted = np.maximum(values, 1e-12) * self.class_weights
        return weighted / weighted.sum(axis=1, keepdims=True)

    def save(self, path: str | Path) -> None:
        of_classes = {"classes": self.classes, "class_weights": self.class_weights}
        body = {
            "field": self.target,
            "method": self.method,
            **(of_classes if self.classes else {"limits": self.limits}),
            "scores": self.scores,
            "inputs": self.inputs.to_dict(),
            "predictor": asdict(self.estimator),
        }
        write_model(path, "attribute", body)

    @classmethod
    def open(cls, path: str | Path) -> AttributeModel:
        model = read_model(path, "attribute")
        target, inputs = _name(model["field"]), ModelInputs.from_dict(model["inputs"])
        if target.lower() in RESERVED_FIELDS:
            model["field"].refuse(f"should not be {target}")
        if model["classes"].missing:
            classes, weights, (low, high) = [], np.empty(0), model["limits"].array(2)
            if low > high:
                model["limits"].refuse("should rise")
        else:
            classes, low, high = [_name(item) for item in model["classes"].items(2, MAX_CLASSES)], 0, 0
            weights = model["class_weights"].array(len(classes), low=1e-9, high=1e9)
        kind = Forest if model["method"].text(["linear", "forest"]) == "forest" else LinearEstimator
        estimator = kind.from_dict(model["predictor"], len(inputs.columns), len(classes) or 1)
        scores = {name: model["scores"][name].number_or_nan() for name in model["scores"].keys()}  # noqa: SIM118
        return cls(target, inputs, estimator, classes, weights, (low, high), scores)


def _name(saved: JsonField) -> str:
    if not saved.text().strip() or len(saved.text()) > _MAX_NAME_LENGTH or not saved.text().isprintable():
        saved.refuse("should be a short, printable name")
    return saved.text()
