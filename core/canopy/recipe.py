"""Settles how a cloud becomes canopy heights, from its density, and applies that to a tile."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..clouds.cloud import Cloud, Points
from ..clouds.store import GROUND
from ..errors import CrownwiseError
from ..grid import Grid
from ..job import Job
from ..tiles import Tile
from .method_names import DEFAULT_PIT_DEPTH, MAX_PIT_PASSES, METHODS
from .pits import fill_pits
from .surfaces import Returns, closed, fill_gaps

_SHADOW_METRES = 5.0


@dataclass(frozen=True)
class Surfacing:
    cell: float | None = None
    method: str = "auto"


@dataclass(frozen=True)
class Recipe:
    cell: float
    spacing: float

    @classmethod
    def for_cloud(cls, cloud: Cloud, surfacing: Surfacing, job: Job) -> Recipe:
        return cls(surfacing.cell or 0.5, cloud.pulse_density**-0.5)

    @property
    def margin(self) -> float:
        return 2 * _SHADOW_METRES + 4 * self.cell

    def heights(self, cloud: Cloud, grid: Grid, tile: Tile) -> tuple[np.ndarray, float]:
        returns = Returns.of(cloud.read(grid.cropped(tile.padded).bounds), grid, tile.padded)
        surface = returns.highest()
        footprint = closed(~np.isnan(surface), grid.cells_in(_SHADOW_METRES))
        surface = np.where(footprint, np.nan_to_num(fill_gaps(surface, footprint, 3)), np.nan)
        return fill_pits(surface)[tile.core.within(tile.padded)], 0.0
