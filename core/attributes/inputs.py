"""The fields of crowns that a model reads, as a matrix with no gaps and no outliers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..io.features import Features, Layer
from ..runtime.json_fields import JsonField

MIN_PER_CLASS = 10

_FENCE_QUARTILE_RANGES = 3.0
_MAX_INPUTS = 2000
_ADVICE = (
    "Run treemetrics on these crowns as you did for training, with the same leaf-off flight if one was used."
)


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
        name = layer.require(column.field, _ADVICE)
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
        return ModelInputs(
            [self.columns[i] for i in which], self.low[which], self.median[which], self.high[which]
        )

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
