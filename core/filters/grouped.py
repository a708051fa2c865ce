"""Statistics of many groups at once, where each group is a run of consecutive values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.arithmetic import ratio
from ..runtime.jit import kernel


@dataclass(frozen=True)
class GroupedArray:
    """`owner` numbers each value's group, in ascending order. The statistics of an empty group are NaN."""

    owner: np.ndarray
    groups: int

    @classmethod
    def from_lengths(cls, lengths: np.ndarray) -> GroupedArray:
        return cls(np.repeat(np.arange(len(lengths)), lengths), len(lengths))

    @cached_property
    def starts(self) -> np.ndarray:
        """Group i holds the values `starts[i]:starts[i + 1]`."""
        return np.searchsorted(self.owner, np.arange(self.groups + 1))

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    def where(self, keep: np.ndarray) -> GroupedArray:
        """The groups of `values[keep]`."""
        return GroupedArray(self.owner[keep], self.groups)

    def spread(self, per_group: np.ndarray) -> np.ndarray:
        """Each group's number, repeated for each of its values."""
        return np.repeat(per_group, self.sizes)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(np.add, values, 0.0)

    def max(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(np.maximum, values, np.nan)

    def mean(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        if weights is None:
            return ratio(self.sum(values), self.sizes)
        return ratio(self.sum(values * weights), self.sum(weights))

    def moments(self, values: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Mean, standard deviation, skewness and excess kurtosis."""
        mean = self.mean(values, weights)
        offset = values - self.spread(mean)
        square = offset * offset
        variance, third, fourth = (self.mean(p, weights) for p in (square, square * offset, square * square))
        varying = np.where(variance > 1e-12, variance, np.nan)
        return mean, np.sqrt(variance), third / varying**1.5, fourth / varying**2 - 3

    def order(self, values: np.ndarray) -> np.ndarray:
        """The indices that sort each group."""
        return np.lexsort((values, self.owner))

    def quantile(self, ascending: np.ndarray, share: float) -> np.ndarray:
        """The interpolated quantile of values that are sorted within each group."""
        filled = self.sizes > 0
        firsts, place = self.starts[:-1][filled], share * (self.sizes[filled] - 1)
        below = ascending[firsts + np.floor(place).astype(int)]
        above = ascending[firsts + np.ceil(place).astype(int)]
        result = np.full(self.groups, np.nan)
        result[filled] = below + (place % 1) * (above - below)
        return result

    def median(self, values: np.ndarray) -> np.ndarray:
        return self.quantile(values[self.order(values)], 0.5)

    def argmax(self, values: np.ndarray) -> np.ndarray:
        """The index of each group's first greatest value, or -1 for an empty group."""
        greatest = np.flatnonzero(values == self.spread(self.max(values)))
        result = np.full(self.groups, -1)
        groups, first = np.unique(self.owner[greatest], return_index=True)
        result[groups] = greatest[first]
        return result

    def _reduce(self, operation: Any, values: np.ndarray, empty: float) -> np.ndarray:
        filled = self.sizes > 0
        result = np.full(self.groups, empty)
        result[filled] = operation.reduceat(values, self.starts[:-1][filled], dtype=float)
        return result


@kernel
def counting_sort(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of keys from 0 to `count` - 1, and where each key starts in it."""
    starts = np.zeros(count + 2, np.int64)
    for key in keys:
        starts[key + 2] += 1
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    order = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        order[starts[keys[i] + 1]] = i
        starts[keys[i] + 1] += 1
    return order, starts[:-1]
