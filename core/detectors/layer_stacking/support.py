"""How well the layers around a possible treetop support it, and the summits that a canopy hides."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...filters.grouped import counting_sort
from ...ml.logistic import Logistic
from ...ml.network.shipped import read_arrays
from ...runtime.jit import kernel
from .slices import CELL_M, CELL_MM, Slices

# Biomass models record the method and not its weights, so other weights need another name for the method.
WEIGHTS = Path(__file__).with_name("support-1.npz")

# A summit has no higher point within this distance, up to this far above it. Lower ones are shrubs.
_SUMMIT_RADIUS_MM, _HEADROOM_M, _LOWEST_SUMMIT_M = 1250, 2.5, 5.0
# Points are counted in rings of this width, and in layers that end this far above the top.
_RING_MM, _RINGS = 750, 4
_LAYER_ENDS_M = np.array([-6.0, -3.0, -1.5, 0.01, 1.5, 4.0], np.float32)
# The rings and layers of a tree's tip.
_TIP = np.s_[:, :3, 2:4]
# The stand's height and the density of its points are taken from this far around.
STAND_REACH_M = 10.0
_STAND_CELLS = 2 * round(STAND_REACH_M / CELL_M) + 1
# Points per m²: what counts are scaled to, and the range that the weights know.
_USUAL_DENSITY, _KNOWN_DENSITIES = 15.0, (5.0, 30.0)


class Returns(NamedTuple):
    """How many points each cell has, those on the ground too, and which sliced points were their pulse's only one."""

    counts: np.ndarray
    is_single: np.ndarray


class Layers:
    """A tile's sliced points by cell, and the stand around each cell."""

    def __init__(self, slices: Slices, returns: Returns, canopy: np.ndarray, valid: np.ndarray) -> None:
        self._order, starts = counting_sort(slices.cells, valid.size)
        self._points = slices.east[self._order], slices.south[self._order], slices.z[self._order], starts
        self._shape, self._is_single = slices.shape, returns.is_single[self._order]
        self._stand_height = ndimage.maximum_filter(canopy, _STAND_CELLS, mode="constant")
        self._density = _in_stand(returns.counts) / _in_stand(valid).clip(1) / CELL_M**2
        singles, every = (
            _in_stand(np.bincount(cells, minlength=valid.size).reshape(valid.shape))
            for cells in (slices.cells[returns.is_single], slices.cells)
        )
        self._single_share = singles / every.clip(1)

    def summits(self) -> np.ndarray:
        """The indices of the points with free space above and beside them, in the order of their cells."""
        return self._order[_are_summits(*self._points, *self._shape, CELL_MM)]

    def rank(self, east: np.ndarray, south: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Each top's height as a share of the stand's."""
        return z / np.maximum(self._stand_height[south // CELL_MM, east // CELL_MM], z)

    def features(self, east: np.ndarray, south: np.ndarray, z: np.ndarray) -> np.ndarray:
        """For each top: its points by ring and layer, how solid its tip is, its height and rank, and the density."""
        cells = south // CELL_MM, east // CELL_MM
        density = np.maximum(self._density[cells], 0.1)
        by_kind = _count_around(
            *self._points, self._is_single, *self._shape, CELL_MM, east, south, z, _LAYER_ENDS_M
        )
        several, single = by_kind[_TIP].sum(axis=(1, 2)).T
        # Against the stand's share, which depends on the scanner. Without return numbers, this is 0.
        solidity = (single - self._single_share[cells] * (single + several)) / (single + several + 2)
        counts = by_kind.sum(axis=3).reshape(len(z), _RINGS * (len(_LAYER_ENDS_M) + 1))
        return np.column_stack(
            [
                np.log1p(counts * (_USUAL_DENSITY / density[:, None])),
                solidity,
                np.log(z.clip(_LOWEST_SUMMIT_M, 40)),
                self.rank(east, south, z),
                np.log(density.clip(*_KNOWN_DENSITIES)),
            ]
        )


def support(kind: str, features: np.ndarray) -> np.ndarray:
    """The probability that each is a true tree, among the `canopy` tops or the `added` ones."""
    weights = read_arrays(WEIGHTS)[kind].astype(float)
    return Logistic(weights[0], weights[1:]).probability(features).round(6)


def _in_stand(counts: np.ndarray) -> np.ndarray:
    """The sum around each cell. It is rounded, so that running means give the same in every tile."""
    return np.rint(
        ndimage.uniform_filter(counts.astype(float), _STAND_CELLS, mode="constant") * _STAND_CELLS**2
    )


@kernel
def _are_summits(
    east: np.ndarray, south: np.ndarray, z: np.ndarray, starts: np.ndarray, rows: int, cols: int, cell: int
) -> np.ndarray:
    found, reach = z >= _LOWEST_SUMMIT_M, _SUMMIT_RADIUS_MM // cell + 1
    for i in range(len(z)):
        own_row, own_col = south[i] // cell, east[i] // cell
        # From its own row outwards, since most points have a higher one close by.
        for step in range(2 * reach + 1):
            row = own_row + (step + 1) // 2 * (1 if step % 2 else -1)
            if not found[i]:
                break
            if not 0 <= row < rows:
                continue
            first, last = row * cols + max(own_col - reach, 0), row * cols + min(own_col + reach + 1, cols)
            for j in range(starts[first], starts[last]):
                across, down, rise = east[j] - east[i], south[j] - south[i], z[j] - z[i]
                is_higher = rise > 0 or (rise == 0 and (down < 0 or (down == 0 and across < 0)))
                if is_higher and rise < _HEADROOM_M and across**2 + down**2 <= _SUMMIT_RADIUS_MM**2:
                    found[i] = False
                    break
    return found


@kernel
def _count_around(
    east: np.ndarray,
    south: np.ndarray,
    z: np.ndarray,
    starts: np.ndarray,
    is_single: np.ndarray,
    rows: int,
    cols: int,
    cell: int,
    top_east: np.ndarray,
    top_south: np.ndarray,
    top_z: np.ndarray,
    layer_ends: np.ndarray,
) -> np.ndarray:
    """By top, ring and layer: the points of pulses with several returns, and with one."""
    counts, radius = np.zeros((len(top_z), _RINGS, len(layer_ends) + 1, 2), np.int32), _RINGS * _RING_MM
    for i in range(len(top_z)):
        left, right = max((top_east[i] - radius) // cell, 0), min((top_east[i] + radius) // cell + 1, cols)
        for row in range(
            max((top_south[i] - radius) // cell, 0), min((top_south[i] + radius) // cell + 1, rows)
        ):
            for j in range(starts[row * cols + left], starts[row * cols + right]):
                square = (east[j] - top_east[i]) ** 2 + (south[j] - top_south[i]) ** 2
                if square < radius**2:
                    layer = 0
                    for end in layer_ends:
                        layer += z[j] - top_z[i] > end
                    counts[i, int(np.sqrt(square)) // _RING_MM, layer, int(is_single[j])] += 1
    return counts
