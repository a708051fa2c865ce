"""A block's points sorted into square cells, for the tests that look at shapes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Window
from ..runtime.jit import kernel
from .store import BIN, MM, Attributes, X, Y, Z

# Empty cells all round spare the kernels any test for edges.
BORDER = 4
# Lower than this, nothing is a tree.
RAISED_METRES = 1.5
_PULSES_PER_CELL = 3.5
_CELLS = (800, 1000, 1600, 2000, 3200)


def cell_for(pulse_density: float) -> int:
    """The width in millimetres of cells that are seldom empty. It divides a bin."""
    return next((c for c in _CELLS if (c / MM) ** 2 * pulse_density >= _PULSES_PER_CELL), _CELLS[-1])


@dataclass(frozen=True)
class Columns:
    """In metres from the block's corner. `z` is the elevation, and `place` the flat index of a point's cell."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    height: np.ndarray
    returns: np.ndarray
    place: np.ndarray
    shape: tuple[int, int]
    cell: float

    @classmethod
    def from_records(
        cls, records: np.ndarray, heights: np.ndarray, cell: int, bins: Window | None = None
    ) -> Columns:
        """Over `bins`, or else the bins that the records span. `heights` and `cell` are in millimetres."""
        x, y = (records[:, axis].copy() for axis in (X, Y))
        if bins is None:
            south, west, north, east = (int(n) // BIN for n in (y.min(), x.min(), y.max(), x.max()))
            bins = Window.between(south, west, north + 1, east + 1)
        x -= bins.col * BIN - BORDER * cell
        y -= bins.row * BIN - BORDER * cell
        rows, cols = (n * BIN // cell + 2 * BORDER for n in bins.shape)
        across, up, z, height = (
            np.divide(axis, MM, dtype=np.float32) for axis in (x, y, records[:, Z], heights)
        )
        place = (y // cell * cols + x // cell).astype(np.intp)
        returns = Attributes.from_records(records).returns.copy()
        return cls(across, up, z, height, returns, place, (rows, cols), cell / MM)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_single(self) -> np.ndarray:
        """Which points are the only return of their pulse."""
        return self.returns < 32

    def count(self, chosen: np.ndarray) -> np.ndarray:
        return _count(self.place, chosen, self.size).reshape(self.shape)

    def highest(self, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The greatest of the chosen points' values in each cell, or minus infinity."""
        return highest_by_group(self.place, values, chosen, self.size).reshape(self.shape)

    def at_points(self, cells: np.ndarray) -> np.ndarray:
        return cells.ravel().take(self.place)

    def area(self, chosen: np.ndarray) -> float:
        return float(np.count_nonzero(self.count(chosen)) * self.cell**2)


@kernel
def highest_by_group(groups: np.ndarray, values: np.ndarray, chosen: np.ndarray, size: int) -> np.ndarray:
    highest = np.full(size, -np.inf, np.float32)
    for k in range(len(groups)):
        if chosen[k] and values[k] > highest[groups[k]]:
            highest[groups[k]] = values[k]
    return highest


@kernel
def _count(place: np.ndarray, chosen: np.ndarray, size: int) -> np.ndarray:
    counts = np.zeros(size, np.int32)
    for k in range(len(place)):
        counts[place[k]] += chosen[k]
    return counts
