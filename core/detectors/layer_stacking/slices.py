"""Cuts a cloud into horizontal layers, and clears the undergrowth from the lowest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.jit import kernel

CELL_MM = 500
CELL_M = CELL_MM / 1000
# Layer i spans one metre around a height of i + 1.
_MIN_HEIGHT_M = 0.5

_MAX_HEIGHT_M = 150.0
_DBSCAN_EPS_MM, _DBSCAN_MIN_SAMPLES = 500, 5


@dataclass(frozen=True)
class Slices:
    """Points in whole millimetres `east` and `south` of the corner of an array of cells of this `shape`.

    Whole numbers keep every sum and comparison the same wherever a tile begins.
    """

    east: np.ndarray
    south: np.ndarray
    z: np.ndarray
    layer: np.ndarray
    # Where each point was among those given.
    source: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def from_points(
        cls, east: np.ndarray, south: np.ndarray, z: np.ndarray, shape: tuple[int, int]
    ) -> Slices:
        on_cells = (east >= 0) & (south >= 0) & (east < shape[1] * CELL_MM) & (south < shape[0] * CELL_MM)
        kept = np.flatnonzero(on_cells & (z >= _MIN_HEIGHT_M) & (z < _MAX_HEIGHT_M))
        layer = (z[kept] - _MIN_HEIGHT_M).astype(np.int64)
        return cls(east[kept], south[kept], z[kept].astype(np.float32), layer, kept, shape)

    def __len__(self) -> int:
        return len(self.z)

    @cached_property
    def cells(self) -> np.ndarray:
        """The flat index of each point's cell."""
        return self.south // CELL_MM * self.shape[1] + self.east // CELL_MM

    def highest(self) -> np.ndarray:
        """The height of each cell's highest point, or 0."""
        return _highest(self.cells, self.z, self.shape[0] * self.shape[1]).reshape(self.shape)

    def take(self, which: np.ndarray) -> Slices:
        east, south, z, layer, source = (
            a[which] for a in (self.east, self.south, self.z, self.layer, self.source)
        )
        return Slices(east, south, z, layer, source, self.shape)


def without_undergrowth(slices: Slices, layers: int) -> Slices:
    """Drops what DBSCAN would cluster in each of the lowest layers. The lone returns left may be stems."""
    from scipy.spatial import cKDTree

    low = np.flatnonzero(slices.layer < layers)
    reach = _DBSCAN_EPS_MM + 1e-3
    places = np.column_stack([slices.east[low], slices.south[low], slices.layer[low] * 2 * reach])
    fifth = cKDTree(places, balanced_tree=False).query(
        places, [_DBSCAN_MIN_SAMPLES], distance_upper_bound=reach
    )[0]
    dense = np.isfinite(fifth[:, 0])
    nearest = cKDTree(places[dense], balanced_tree=False).query(places[~dense], distance_upper_bound=reach)[0]
    keep = np.ones(len(slices), bool)
    keep[low[dense]] = keep[low[~dense][np.isfinite(nearest)]] = False
    return slices.take(keep)


@kernel
def _highest(cells: np.ndarray, z: np.ndarray, count: int) -> np.ndarray:
    highest = np.zeros(count, np.float32)
    for i in range(len(cells)):
        highest[cells[i]] = max(highest[cells[i]], z[i])
    return highest
