"""From what a detector found to the tree table: outlines, areas, heights and the edge flag."""

from __future__ import annotations

import numpy as np

from ..data.scene import Detection, Scene
from ..data.trees import Trees, circle_diameter
from ..filters.smoothing import closing
from ..geometry.grid import Grid
from ..geometry.planar import point_inside
from ..geometry.shapes import Shapes
from ..runtime.jit import kernel
from .outlines import trace_crowns


def measure_trees(
    found: Detection,
    scene: Scene,
    which: np.ndarray | None = None,
    whole: Grid | None = None,
    smooth: bool = False,
) -> Trees:
    """The table of the trees at the indices `which`, less any whose top the mask forbids.

    Positions are reckoned on the `whole` grid where it is given, so that they agree exactly between tiles.
    """
    which = np.arange(len(found.rows)) if which is None else which
    which = which[scene.allowed[found.rows[which], found.cols[which]]]
    if found.labels is not None:
        which = which[found.labels[found.rows[which], found.cols[which]] == which + 1]
    rows, cols = found.rows[which].astype(np.int64), found.cols[which].astype(np.int64)
    grid, (top, left) = (whole, scene.window[:2]) if whole else (scene.grid, (0, 0))
    peaks = np.full(scene.valid.shape, np.nan, np.float32) if scene.peaks is None else scene.peaks
    x, y = (axis[which] for axis in found.positions(grid, top, left))
    # A missing cell or two is no border of the data.
    surveyed = scene.valid if scene.valid.all() else closing(np.pad(scene.valid, 2), 1)[2:-2, 2:-2].copy()

    if found.labels is not None:
        traced, cells, highest, edge = trace_crowns(found.labels, rows, cols, surveyed, peaks, smooth)
        outlines = traced.mapped(lambda col, row: grid.corner(row + top, col + left))
        area = cells * scene.cell**2
    elif found.outlines is not None:
        outlines = found.outlines.take(which)
        local = outlines.mapped(lambda x, y: scene.grid.locate(x, y)[::-1])
        highest, edge = _look_inside(
            local.xy, local.ring_starts, local.shape_starts, local.bounds(), surveyed, peaks
        )
        area, highest = outlines.areas(), np.fmax(highest, peaks[rows, cols])
    else:
        outlines, area = Shapes.points(x, y), np.full(len(x), np.nan)
        highest, edge = peaks[rows, cols], np.zeros(len(x), bool)

    height = highest if scene.bands else peaks[rows, cols]
    if found.heights is not None:
        height = found.heights[which]
    score = np.full(len(x), np.nan) if found.score is None else found.score[which]
    trees = crown_table(x, y, height, area, score, edge, outlines)
    return trees.with_columns(**{name: column[which] for name, column in found.columns.items()})


def crown_table(
    x: np.ndarray,
    y: np.ndarray,
    height: np.ndarray,
    area: np.ndarray,
    score: np.ndarray,
    edge: np.ndarray,
    outlines: Shapes,
) -> Trees:
    """The columns that every detected tree has."""
    sizes = {"height_m": height.astype(float), "crown_m2": area, "crown_d_m": circle_diameter(area)}
    return Trees({"x": x, "y": y, **sizes, "score": score.astype(float), "edge": edge}, outlines)


@kernel
def _look_inside(
    xy: np.ndarray,
    ring_starts: np.ndarray,
    shape_starts: np.ndarray,
    bounds: np.ndarray,
    valid: np.ndarray,
    peaks: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For outlines in columns and rows: the highest peak in each, and whether it covers a void."""
    highest = np.full(len(bounds), np.nan, np.float32)
    edge = np.zeros(len(bounds), np.bool_)
    for i in range(len(bounds)):
        rings = ring_starts[shape_starts[i] : shape_starts[i + 1] + 1]
        for row in range(int(np.floor(bounds[i, 1])), int(np.ceil(bounds[i, 3]))):
            for col in range(int(np.floor(bounds[i, 0])), int(np.ceil(bounds[i, 2]))):
                void = not (0 <= row < valid.shape[0] and 0 <= col < valid.shape[1] and valid[row, col])
                higher = not void and not np.isnan(peaks[row, col]) and not peaks[row, col] <= highest[i]
                if (void or higher) and point_inside(xy, rings, col + 0.5, row + 0.5):
                    if void:
                        edge[i] = True
                    else:
                        highest[i] = peaks[row, col]
    return highest, edge


def to_trees(found: Detection, scene: Scene, min_height: float = 0.0) -> tuple[Trees, np.ndarray]:
    """The trees that the mask and the least height allow, and their indices in the detection."""
    rows, cols, grid = found.rows, found.cols, scene.grid
    kept = scene.allowed[rows, cols]
    height = None if scene.peaks is None or found.heights is not None else scene.peaks[rows, cols]
    boxes = None if found.outlines is None else found.outlines.bounds()
    if found.labels is not None:
        kept &= found.labels[rows, cols] == np.arange(1, len(rows) + 1)
        peaks = np.empty((0, 0), np.float32) if scene.peaks is None or not scene.bands else scene.peaks
        top, left, bottom, right, highest = _extents(found.labels, len(rows), peaks)
        boxes = np.column_stack([*grid.corner(bottom, left), *grid.corner(top, right)])
        height = highest if peaks.size else height
    height = height if found.heights is None else found.heights
    if height is not None:
        kept &= ~(height < min_height)
    trees = Trees.from_tops(*found.positions(grid), height, boxes=boxes)
    which = kept.nonzero()[0]
    return (trees if len(which) == len(kept) else trees.take(which)), which


@kernel
def _extents(labels: np.ndarray, count: int, peaks: np.ndarray) -> np.ndarray:
    """Rows of each crown's top, left, bottom and right edge in cells, and of its highest peak."""
    extents = np.full((5, count), np.nan)
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            tree = labels[row, col] - 1
            if tree < 0:
                continue
            # Written so that NaN, which marks a crown not yet seen, gives way.
            if not extents[0, tree] <= row:
                extents[0, tree] = row
            if not extents[1, tree] <= col:
                extents[1, tree] = col
            extents[2, tree] = row + 1
            if not extents[3, tree] > col:
                extents[3, tree] = col + 1
            if peaks.size and not np.isnan(peaks[row, col]) and not extents[4, tree] >= peaks[row, col]:
                extents[4, tree] = peaks[row, col]
    return extents
