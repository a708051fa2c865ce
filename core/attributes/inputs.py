"""The fields of crowns that a model reads, as a matrix with no gaps and no wild values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..io.features import Features, Layer
from ..runtime.json_fields import JsonField

_FENCE_QUARTILE_RANGES = 3.0
_MOST_INPUTS = 2000
_CURE = (
    "Run treemetrics on these crowns as you did for training, with the same leaf-off flight if one was used."
)


class Column(NamedTuple):
    """A numeric field or, given a `level`, whether a field holds that class."""

    field: str
    level: str = ""

    def __str__(self) -> str:
        return f"{self.field} = {self.level}" if self.level else self.field


def read_columns(columns: Sequence[Column], layer: Layer, features: Features) -> np.ndarray:
    """One row for each feature, with NaN for NULL."""
    matrix = np.empty((len(features), len(columns)))
    for i, column in enumerate(columns):
        name = layer.require(column.field, _CURE)
        if column.level:
            texts = np.array([text.casefold() for text in features.texts(name)], object)
            matrix[:, i] = np.where(texts == "", np.nan, texts == column.level.casefold())
        else:
            matrix[:, i] = features.numbers(name)
    return np.where(np.isfinite(matrix), matrix, np.nan)


@dataclass(frozen=True)
class Inputs:
    """Values are held between `low` and `high`, and NULL becomes the `usual` one."""

    columns: list[Column]
    low: np.ndarray
    usual: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, columns: Sequence[Column], matrix: np.ndarray) -> Inputs:
        """The limits are Tukey's outer fences, since a crown of few points can have any kurtosis."""
        matrix = np.where(np.isnan(matrix).all(axis=0), 0, matrix)
        least, lower, median, upper, most = np.nanpercentile(matrix, [0, 25, 50, 75, 100], axis=0)
        reach = _FENCE_QUARTILE_RANGES * np.where(upper > lower, upper - lower, most - least)
        return cls(list(columns), lower - reach, median, upper + reach)

    def take(self, which: np.ndarray) -> Inputs:
        return Inputs([self.columns[i] for i in which], self.low[which], self.usual[which], self.high[which])

    def tidied(self, matrix: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(matrix), self.usual, np.clip(matrix, self.low, self.high))

    def to_dict(self) -> dict[str, Any]:
        fields, levels = zip(*self.columns)
        return {"fields": fields, "levels": levels, "low": self.low, "usual": self.usual, "high": self.high}

    @classmethod
    def from_dict(cls, entry: JsonField) -> Inputs:
        fields = [item.text() for item in entry["fields"].items(1, _MOST_INPUTS)]
        levels = [item.text() for item in entry["levels"].items(len(fields), len(fields))]
        low, usual, high = (entry[name].array(len(fields)) for name in ("low", "usual", "high"))
        if np.any(low > usual) or np.any(usual > high):
            entry["usual"].refuse("should lie between low and high")
        return cls(list(map(Column, fields, levels)), low, usual, high)
