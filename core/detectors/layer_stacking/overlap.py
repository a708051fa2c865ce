"""The overlap map, and the trees' centres as its peaks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...filters.maxima import find_maxima
from .footprints import Footprints
from .slices import CELL_M, CELL_MM

LOCAL_RADIUS_M = 2.0


class StemCentres(NamedTuple):
    """Millimetres as in `Slices`, with the smoothed overlap."""

    east: np.ndarray
    south: np.ndarray
    overlap: np.ndarray

    def take(self, which: np.ndarray) -> StemCentres:
        return StemCentres(*(column[which] for column in self))


def local_heights(highest: np.ndarray) -> np.ndarray:
    """The height of the highest point near each cell."""
    from scipy import ndimage

    reach = round(LOCAL_RADIUS_M / CELL_M)
    down, across = np.ogrid[-reach : reach + 1, -reach : reach + 1]
    return ndimage.maximum_filter(highest, footprint=down**2 + across**2 <= reach**2 + 1)


def overlap_map(footprints: Footprints, reference: np.ndarray, apex_weight: float) -> np.ndarray:
    """How many footprints cover each cell. Those in the top third of its `reference` height count twice.

    Within that third a further weight rises steeply to `apex_weight`, since crowns are most distinct there.
    """
    middles = np.repeat((footprints.layer + 1).astype(np.float32), np.diff(footprints.starts))
    rise = np.clip(3 * middles / np.maximum(reference, 1).ravel()[footprints.cells] - 2, 0, 1)
    weights = np.rint(apex_weight * rise * rise * rise) + 1 + (rise > 0)
    return np.bincount(footprints.cells, weights, reference.size).astype(np.int64).reshape(reference.shape)


def find_centres(
    overlap: np.ndarray, peak_radius: float, min_overlap: float, merge_distance: float
) -> StemCentres:
    """The strong maxima of the map's 3 × 3 mean. Each linked group of close ones stands at its middle."""
    from scipy import ndimage, sparse, spatial
    from scipy.sparse import csgraph

    mean = (ndimage.convolve(overlap, np.ones((3, 3), int), mode="constant") / 9).astype(np.float32)
    rows, cols = find_maxima(mean, mean >= min_overlap, np.full(mean.shape, peak_radius / CELL_M, np.float32))
    reach = max(merge_distance / CELL_M - 1e-6, 0)
    a, b = spatial.cKDTree(np.column_stack([rows, cols])).query_pairs(reach, output_type="ndarray").T
    count, group = csgraph.connected_components(sparse.coo_matrix((a + 1, (a, b)), (len(rows),) * 2), False)
    sizes, strongest = np.bincount(group, minlength=count), np.zeros(count)
    east, south = (
        np.bincount(group, along * CELL_MM, count).astype(np.int64) // sizes for along in (cols, rows)
    )
    np.maximum.at(strongest, group, mean[rows, cols])
    return StemCentres(east + CELL_MM // 2, south + CELL_MM // 2, strongest)
