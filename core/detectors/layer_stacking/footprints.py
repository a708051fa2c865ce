"""The ground that each cluster covers in its layer, and the trees' centres where these footprints stack up."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, spatial
from scipy.sparse import csgraph

from ...filters.grouped import counting_sort
from ...filters.maxima import find_maxima
from ...runtime.jit import kernel
from .slices import CELL_M, CELL_MM, Slices

_TOLERANCE_MM = 1
_EMPTY, _COVERED, _DONE = 0, 1, 2
LOCAL_RADIUS_M = 2.0


@dataclass(frozen=True)
class Footprints:
    """Footprint i, in its `layer`, covers `cells[starts[i]:starts[i + 1]]`. Layers rise."""

    cells: np.ndarray
    starts: np.ndarray
    layer: np.ndarray

    def __len__(self) -> int:
        return len(self.layer)

    @property
    def areas(self) -> np.ndarray:
        return np.diff(self.starts) * CELL_M**2


def draw_footprints(slices: Slices, peaks: np.ndarray, buffer: float, holes: str) -> Footprints:
    """Buffers each cluster's points. Detached pieces are footprints of their own.

    `holes` says which to fill: `none`, the `enclosed` ones, or also those of rings that are `broken`.
    """
    clustered = np.flatnonzero(peaks >= 0)
    count, layers = peaks.max(initial=0) + 1, slices.layer.max(initial=0) + 1
    order, starts = counting_sort((slices.layer * count + peaks)[clustered], layers * count)
    order, reach = clustered[order], round(1000 * buffer) + _TOLERANCE_MM
    east, south, fill = slices.east[order], slices.south[order], (holes == "enclosed", holes == "broken")
    capacity, used = 0, 2 * len(order) + 1
    while used > capacity:
        capacity = used
        cells, first_of = np.empty(capacity, np.int32), np.full(capacity, -1, np.int32)
        used = _draw(east, south, starts, reach, CELL_MM, *slices.shape, *fill, cells, first_of)
    firsts = np.flatnonzero(first_of >= 0)
    return Footprints(cells[:used], np.append(firsts, used), first_of[firsts].astype(np.int64) // count)


@kernel
def _draw(
    east: np.ndarray,
    south: np.ndarray,
    starts: np.ndarray,
    reach: int,
    cell: int,
    height: int,
    width: int,
    fill_enclosed: bool,
    fill_broken: bool,
    cells: np.ndarray,
    first_of: np.ndarray,
) -> int:
    """Writes as many `cells` as fit, with its cluster beside each footprint's first. Returns how many there are."""
    # A cluster is drawn in a box with empty padding, from which the outside is flooded.
    around = math.ceil(reach / cell)
    padding = around + 1
    box = np.empty((height + 2 * padding) * (width + 2 * padding), np.uint8)
    queue, used = np.empty(len(box), np.int64), 0
    for cluster in range(len(starts) - 1):
        if starts[cluster] == starts[cluster + 1]:
            continue
        top, left, bottom, right = height, width, 0, 0
        for i in range(starts[cluster], starts[cluster + 1]):
            top, bottom = min(top, south[i] // cell - padding), max(bottom, south[i] // cell + padding + 1)
            left, right = min(left, east[i] // cell - padding), max(right, east[i] // cell + padding + 1)
        span = right - left
        size = span * (bottom - top)
        for place in range(size):
            box[place] = _EMPTY
        for i in range(starts[cluster], starts[cluster + 1]):
            for row in range(max(south[i] // cell - around, 0), min(south[i] // cell + around + 1, height)):
                for col in range(max(east[i] // cell - around, 0), min(east[i] // cell + around + 1, width)):
                    down, across = row * cell + cell // 2 - south[i], col * cell + cell // 2 - east[i]
                    if down * down + across * across <= reach * reach:
                        box[(row - top) * span + col - left] = _COVERED
        if fill_broken:
            _fill_between(box, size, span, queue)
        if fill_enclosed:
            _flood(box, size, span, np.int64(0), False, True, queue)
        for place in range(size):
            if box[place] == _COVERED:
                for member in range(_flood(box, size, span, place, True, fill_enclosed, queue)):
                    if used < len(cells):
                        cells[used] = (queue[member] // span + top) * width + queue[member] % span + left
                        first_of[used] = cluster if member == 0 else -1
                    used += 1
    return used


@kernel
def _flood(
    box: np.ndarray, size: int, span: int, start: int, covered: bool, empty: bool, queue: np.ndarray
) -> int:
    """Marks as done, and queues, the patch of cells of the wanted kinds. Only covered ones join at corners."""
    box[start], queue[0], visited, found = _DONE, start, 0, 1
    while visited < found:
        place = queue[visited]
        visited += 1
        steps = (-1, 1, -span, span, -span - 1, -span + 1, span - 1, span + 1)
        for direction in range(8 if covered else 4):
            other = place + steps[direction]
            if 0 <= other < size and (covered if box[other] == _COVERED else empty and box[other] == _EMPTY):
                box[other], queue[found] = _DONE, other
                found += 1
    return found


@kernel
def _fill_between(box: np.ndarray, size: int, span: int, ends: np.ndarray) -> None:
    """Covers the cells that have cover on all four sides: somewhere along their row, and their column."""
    for col in range(span):
        ends[col], ends[span + col] = size, 0
    for place in range(size):
        if box[place] == _COVERED:
            col = place % span
            ends[col], ends[span + col] = min(ends[col], place), place
    for row_start in range(0, size, span):
        first, last = span, 0
        for col in range(span):
            if box[row_start + col] == _COVERED:
                first, last = min(first, col), col
        for col in range(first, last):
            if ends[col] < row_start + col < ends[span + col]:
                box[row_start + col] = _COVERED


class StemCentres(NamedTuple):
    """Millimetres as in `Slices`, with the smoothed overlap."""

    east: np.ndarray
    south: np.ndarray
    overlap: np.ndarray

    def take(self, which: np.ndarray) -> StemCentres:
        return StemCentres(*(column[which] for column in self))


def local_heights(highest: np.ndarray) -> np.ndarray:
    """The height of the highest point near each cell."""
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
