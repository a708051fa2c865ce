"""What a detector is given, and what it returns: a scene, and the trees in its cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..geometry.grid import Grid, Window
from ..geometry.shapes import Shapes
from ..runtime.errors import CrownwiseError


@dataclass(frozen=True)
class Scene:
    """The cells of `window`, on `grid`, whose cell (0, 0) is the arrays' first.

    Methods must treat cells of nodata and cells beyond the arrays alike.
    """

    grid: Grid
    window: Window
    # Where there is data, and where within that the user's mask allows trees.
    valid: np.ndarray
    allowed: np.ndarray
    # A photo's bands by colour, float32 from 0 to 1; empty for a canopy height model.
    bands: Mapping[str, np.ndarray]
    # Float32 metres, 0 where unknown; None for a photo with no heights.
    heights: np.ndarray | None
    # The highest unsmoothed height in each cell, NaN where unknown.
    peaks: np.ndarray | None

    @property
    def cell(self) -> float:
        return self.grid.cell

    @property
    def canopy(self) -> np.ndarray:
        """`heights`, for methods that cannot do without them."""
        if self.heights is None:
            raise CrownwiseError("This method needs heights. Give a canopy height model as CHM.")
        return self.heights


@dataclass(frozen=True)
class Detection:
    """The trees of one scene, by the cells of their tops. No two tops share a cell.

    Crowns are `labels` (int32, i + 1 on the cells of tree i), or else `outlines` in the frame's metres.
    `heights` defaults to the unsmoothed height at the top or, for a photo, the highest in the crown.
    """

    rows: np.ndarray
    cols: np.ndarray
    score: np.ndarray | None = None
    labels: np.ndarray | None = None
    outlines: Shapes | None = None
    heights: np.ndarray | None = None
    # Values for the method's `extra_fields`, and for `crown_d_m` if it measures that its own way.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    # Two rows: how far down and across each top lies from the centre of its cell, in cells under a half.
    offsets: np.ndarray | None = None
    # The cells that the method took for buildings, and so left out.
    built: np.ndarray | None = None

    def positions(self, grid: Grid, row: int = 0, col: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of the tops, where the scene starts at this cell of the grid."""
        down, across = (0, 0) if self.offsets is None else self.offsets
        return grid.centre(self.rows + row + down, self.cols + col + across)
