"""The tree table that every detector returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..geometry.shapes import Shapes
from ..grid import Grid


@dataclass(frozen=True)
class Trees:
    """One array for each column, in a frame's metres. NaN is unknown."""

    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    area: np.ndarray
    score: np.ndarray
    edge: np.ndarray
    outlines: Shapes
    # Further fields, by name.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.x)

    @property
    def diameter(self) -> np.ndarray:
        return self.columns["crown_d_m"] if "crown_d_m" in self.columns else 2 * np.sqrt(self.area / np.pi)

    @classmethod
    def join(cls, parts: Sequence[Trees]) -> Trees:
        """One table from one or more with the same columns."""
        x, y, height, area, score, edge = map(np.concatenate, zip(*(part._arrays() for part in parts)))
        columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
        return cls(x, y, height, area, score, edge, Shapes.join([part.outlines for part in parts]), columns)

    def take(self, which: np.ndarray) -> Trees:
        """The trees at these indices, or where this mask is true."""
        x, y, height, area, score, edge = (array[which] for array in self._arrays())
        columns = {name: column[which] for name, column in self.columns.items()}
        return Trees(x, y, height, area, score, edge, self.outlines.take(which), columns)

    def reading_order(self, grid: Grid) -> np.ndarray:
        """The indices that sort by the cells of the tops: north to south, then west to east."""
        rows, cols = np.floor(grid.locate(self.x, self.y))
        return np.lexsort((cols, rows))

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.x, self.y, self.height, self.area, self.score, self.edge
