"""JSON values, checked as they are read."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

import numpy as np

from .errors import CrownwiseError, listing


class JsonField:
    """One value of a model file. Each accessor returns what it promises or raises a clear error."""

    def __init__(self, value: Any, file: str = "The model", path: str = "") -> None:
        self.value, self._file, self._path = value, file, path

    def __getitem__(self, key: str) -> JsonField:
        return JsonField(self.mapping().get(key), self._file, f"{self._path}.{key}".lstrip("."))

    @property
    def missing(self) -> bool:
        return self.value is None

    def mapping(self) -> dict[str, Any]:
        """An object, whose values are not checked."""
        if not isinstance(self.value, dict):
            self.refuse("should be an object")
        return self.value

    def keys(self) -> list[str]:
        return list(self.mapping())

    def items(self, min_count: int = 0, max_count: int = 100_000) -> list[JsonField]:
        """The members of a list."""
        if not isinstance(self.value, list) or not min_count <= len(self.value) <= max_count:
            self.refuse(f"should be a list of {min_count} to {max_count} items")
        return [JsonField(item, self._file, f"{self._path}[{i}]") for i, item in enumerate(self.value)]

    def number(self, low: float = -1e30, high: float = 1e30) -> float:
        if type(self.value) not in (int, float) or not low <= self.value <= high:
            self.refuse(f"should be a number from {low:g} to {high:g}")
        return float(self.value)

    def number_or_nan(self, low: float = -1e30, high: float = 1e30) -> float:
        return math.nan if self.missing else self.number(low, high)

    def integer(self, low: int = 0, high: int = 2**31 - 1) -> int:
        if type(self.value) is not int or not low <= self.value <= high:
            self.refuse(f"should be a whole number from {low} to {high}")
        return self.value

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            self.refuse("should be true or false")
        return self.value

    def text(self, choices: Collection[str] | None = None) -> str:
        if not isinstance(self.value, str) or (choices is not None and self.value not in choices):
            self.refuse("should be text" if choices is None else f"should be one of {listing(choices, 20)}")
        return self.value

    def texts(self, choices: Collection[str]) -> tuple[str, ...]:
        """A list of some of the `choices`."""
        return tuple(item.text(choices) for item in self.items(0, len(choices)))

    def array(
        self, *shape: int | None, low: float = -1e30, high: float = 1e30, whole: bool = False
    ) -> np.ndarray:
        """Nested lists of this shape, in which None stands for any length, as float64 or int64."""
        try:
            array = np.array(self.value if isinstance(self.value, list) else None)
        except ValueError:
            array = np.array(None)
        if array.shape == (0,) and shape[0] in (None, 0):
            array = np.empty([size or 0 for size in shape], np.int64)
        fits = array.ndim == len(shape) and all(size in (None, n) for size, n in zip(shape, array.shape))
        is_numeric = array.dtype.kind in ("i" if whole else "if")
        if not (fits and is_numeric and np.all((array >= low) & (array <= high))):
            sizes = " × ".join("n" if size is None else str(size) for size in shape)
            numbers = "whole numbers" if whole else "numbers"
            self.refuse(f"should hold {sizes} {numbers} from {low:g} to {high:g}")
        return array.astype(np.int64 if whole else np.float64)

    def refuse(self, problem: str) -> NoReturn:
        raise CrownwiseError(
            f"{self._file} is damaged: its entry '{self._path}' {problem}. Train the model again."
        )


def to_json(value: Any) -> Any:
    """A value as JSON can hold it: arrays become lists, and NaN becomes null."""
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
