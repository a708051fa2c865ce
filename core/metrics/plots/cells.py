"""The cells, each about the size of a field plot, in which a model is applied."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...runtime.arithmetic import ratio


class Members(NamedTuple):
    """Pairs of a point and what it lies in. Where stands overlap, a point is in several pairs."""

    point: np.ndarray
    owner: np.ndarray

    @property
    def overlap(self) -> bool:
        return bool(np.bincount(self.point).max(initial=0) > 1)


@dataclass(frozen=True)
class Cells:
    """A piece is what one stand and one cell have in common. Its `hectares` count only ground with data."""

    stand: np.ndarray
    cell: np.ndarray
    hectares: np.ndarray
    # The cells of points, from their x and y.
    locate: Callable[[np.ndarray, np.ndarray], Members]

    def __len__(self) -> int:
        return int(self.cell.max(initial=-1)) + 1

    @property
    def cell_hectares(self) -> np.ndarray:
        return np.bincount(self.cell, self.hectares, len(self))

    def stand_hectares(self, stands: int) -> np.ndarray:
        return np.bincount(self.stand, self.hectares, stands)

    def stand_means(self, values: np.ndarray, stands: int) -> np.ndarray:
        """The mean of the cells' values over each stand's area; NaN for a stand with no data."""
        sums = np.bincount(self.stand, self.hectares * values[self.cell], stands)
        return ratio(sums, self.stand_hectares(stands))
