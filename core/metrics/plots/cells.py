"""The cells, each about the size of a field plot, in which a model is applied.

Stands of any shape are cut into cells of equal area, so that no sliver is left along their borders.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...data.mapped_area import MappedArea
from ...data.region import touch
from ...geometry.grid import Bounds
from ...geometry.planar import points_inside
from ...geometry.shapes import Shapes
from ...runtime.arithmetic import ratio
from ...runtime.job import Job

# Areas are measured on a lattice with at least this many samples along a cell, and along a whole part.
_ALONG_CELL, _ALONG_PART = 12, 48
# A larger polygon is first cut into parts of at most this many cells a side.
_PART_SIDE = 32


class Members(NamedTuple):
    """Pairs of a point and what it lies in. Where stands overlap, a point is in several pairs."""

    point: np.ndarray
    owner: np.ndarray

    @property
    def overlap(self) -> bool:
        return bool(np.bincount(self.point).max(initial=0) > 1)


# Finds the cells of points, from their x and y.
Locate = Callable[[np.ndarray, np.ndarray], Members]


@dataclass(frozen=True)
class Cells:
    """Each cell's `stand`, and its `hectares`, which count only ground with data."""

    stand: np.ndarray
    hectares: np.ndarray
    stand_count: int
    locate: Locate

    def __len__(self) -> int:
        return len(self.stand)

    @property
    def stand_hectares(self) -> np.ndarray:
        return np.bincount(self.stand, self.hectares, self.stand_count)

    def stand_means(self, values: np.ndarray) -> np.ndarray:
        """The mean of the cells' values over each stand's area; NaN for a stand with no data."""
        return weighted_means(self.stand, values, self.hectares, self.stand_count)


def weighted_means(group: np.ndarray, values: np.ndarray, weights: np.ndarray, groups: int) -> np.ndarray:
    """The mean of each group's values; NaN for a group with no weight."""
    return ratio(np.bincount(group, weights * values, groups), np.bincount(group, weights, groups))


@dataclass(frozen=True)
class _Part:
    """A box around some of a stand. `labels` divides it among the cells from `first` on, south row first."""

    rings: np.ndarray
    bounds: Bounds
    labels: np.ndarray
    first: int = 0


def polygon_members(shapes: Shapes, x: np.ndarray, y: np.ndarray) -> Members:
    """Which shapes hold which points."""
    whole = np.zeros((1, 1), np.uint16)
    parts = [_Part(_rings(shapes, i), bounds, whole, i) for i, bounds in enumerate(shapes.bounds())]
    return _locate(shapes.xy, parts, shapes.bounds(), x, y)


def polygon_cells(shapes: Shapes, mapped_area: MappedArea, cell_ha: float, job: Job) -> Cells:
    """Cells of about `cell_ha` over the part of each shape that has data. A smaller shape is one cell."""
    shapes = mapped_area.region.clip(shapes)
    parts: list[_Part] = []
    stands: list[int] = []
    hectares: list[float] = []
    side, doubtful = math.sqrt(cell_ha * 10_000), 0
    for stand, (area, bounds) in enumerate(zip(shapes.areas(), shapes.bounds())):
        if not (area > 0 and touch(bounds[None], mapped_area.bounds)[0]):
            continue
        boxes = _boxes(shapes, stand, bounds, side if area >= 1.5 * side**2 else math.inf)
        pieces, share = _divide(shapes.xy, boxes, side, mapped_area, job)
        if share >= 1 - mapped_area.tolerance:
            share = 1.0
        elif share > 0.25 and (1 - share) * area < mapped_area.doubtful_m2:
            share, doubtful = 1.0, doubtful + 1
        sampled = sum(areas.sum() for _, areas in pieces)
        for part, areas in pieces:
            parts.append(replace(part, first=len(hectares)))
            hectares.extend(areas / sampled * share * area / 10_000)
            stands.extend([stand] * len(areas))
        job.advance((stand + 1) / len(shapes))
    if doubtful:
        job.warn(
            f"In {doubtful} of the stands or plots, some treeless ground lies where the data may end. It is taken "
            "as a gap in the canopy. Give CHM or POINTS to be sure."
        )
    locate = partial(_locate, shapes.xy, parts, np.array([part.bounds for part in parts]).reshape(-1, 4))
    return Cells(np.array(stands, np.int64), np.array(hectares), len(shapes), locate)


def _divide(
    xy: np.ndarray, boxes: Iterator[tuple[np.ndarray, Bounds]], side: float, mapped_area: MappedArea, job: Job
) -> tuple[list[tuple[_Part, np.ndarray]], float]:
    """A stand's parts that have data, each with the areas of its cells, and the share of the stand that they are."""
    pieces, whole = [], 0.0
    for rings, box in boxes:
        inside, covered, sample_area = _sample(xy, rings, box, side, mapped_area)
        whole += inside.sum() * sample_area
        if covered.any():
            labels = _equal_areas(covered, side**2 / sample_area, side / (box[3] - box[1]))
            areas = np.bincount(labels[covered], minlength=labels.max() + 1) * sample_area
            pieces.append((_Part(rings, box, labels), areas))
        job.check()
    return pieces, sum(areas.sum() for _, areas in pieces) / whole if pieces else 0.0


def _rings(shapes: Shapes, index: int) -> np.ndarray:
    return shapes.ring_starts[shapes.shape_starts[index] : shapes.shape_starts[index + 1] + 1]


def _boxes(shapes: Shapes, stand: int, bounds: Bounds, side: float) -> Iterator[tuple[np.ndarray, Bounds]]:
    """The parts of a stand, each as its rings and a box. No part spans two of the stand's polygons."""
    rings = _rings(shapes, stand)
    if math.isinf(side):
        yield rings, bounds
        return
    outlines = [ring - ring[0] for ring in shapes.rings(stand)]
    outer = [i for i, r in enumerate(outlines) if r[:-1, 0] @ r[1:, 1] > r[1:, 0] @ r[:-1, 1]]
    for first, last in zip(outer, [*outer[1:], len(outlines)]):
        xy = shapes.xy[rings[first] : rings[first + 1]]
        cuts = (
            np.linspace(low, high, math.ceil((high - low) / (_PART_SIDE * side)) + 1)
            for low, high in zip(xy.min(axis=0), xy.max(axis=0))
        )
        for (west, east), (south, north) in itertools.product(*(zip(cut, cut[1:]) for cut in cuts)):
            yield rings[first : last + 1], (west, south, east, north)


def _sample(
    xy: np.ndarray, rings: np.ndarray, box: Bounds, side: float, mapped_area: MappedArea
) -> tuple[np.ndarray, np.ndarray, float]:
    """On a lattice over the box: what is in the stand, what of that has data, and the area of a sample."""
    west, south, east, north = box
    along = (min(length / side, _PART_SIDE) * _ALONG_CELL for length in (east - west, north - south))
    cols, rows = (max(math.ceil(count), _ALONG_PART) for count in along)
    x = west + (np.arange(cols) + 0.5) * ((east - west) / cols)
    y = south + (np.arange(rows) + 0.5) * ((north - south) / rows)
    inside = points_inside(xy, rings, np.tile(x, rows), np.repeat(y, cols)).reshape(rows, cols)
    covered = inside & mapped_area.blocks_cover(x, y) if inside.any() else inside
    return inside, covered, (east - west) * (north - south) / inside.size


def _equal_areas(mask: np.ndarray, per_cell: float, strip_share: float) -> np.ndarray:
    """Labels for the whole lattice: strips that hold a whole number of cells, each cut across."""
    labels = np.zeros(mask.shape, np.uint16)
    below = np.cumsum(mask.sum(axis=1))
    count = round(below[-1] / per_cell) if math.isfinite(per_cell) else 1
    if count <= 1:
        return labels
    below = below * (count / below[-1])
    first_row, last_row = np.flatnonzero(mask.any(axis=1))[[0, -1]]
    strips = max(round((last_row + 1 - first_row) / (strip_share * len(mask))), 1)
    ends = np.linspace(first_row, last_row, strips + 1)[1:].round().astype(int)
    totals = np.unique([0, *below[ends].round().astype(int)])
    tops = [np.abs(below - total).argmin() + 1 for total in totals[1:-1]]
    for start, stop, first, last in zip([0, *tops], [*tops, len(mask)], totals, totals[1:]):
        columns = mask[start:stop].sum(axis=0)
        share = (np.cumsum(columns) - columns / 2) / max(columns.sum(), 1)
        labels[start:stop] = first + np.minimum(share * (last - first), last - first - 1).astype(np.uint16)
    return labels


def _locate(
    xy: np.ndarray, parts: Sequence[_Part], boxes: np.ndarray, x: np.ndarray, y: np.ndarray
) -> Members:
    order = np.argsort(y, kind="stable")[: np.isfinite(y).sum()]
    x, y = x[order], y[order]
    points, owners = [order[:0]], [order[:0]]
    near = touch(boxes, (x.min(), y[0], x.max(), y[-1])) if len(x) else np.empty(0, bool)
    for part in itertools.compress(parts, near):
        west, south, east, north = part.bounds
        start, stop = np.searchsorted(y, (south, north))
        held = start + np.flatnonzero((x[start:stop] >= west) & (x[start:stop] < east))
        held = held[points_inside(xy, part.rings, x[held], y[held])]
        rows, cols = part.labels.shape
        row = np.minimum((y[held] - south) * rows / (north - south), rows - 1).astype(np.int64)
        col = np.minimum((x[held] - west) * cols / (east - west), cols - 1).astype(np.int64)
        points.append(order[held])
        owners.append(part.labels[row, col].astype(np.int64) + part.first)
    return Members(np.concatenate(points), np.concatenate(owners))
