"""From a detection to the tree table. Mapping and training keep the same trees, with the same heights."""

from __future__ import annotations

import numpy as np

from ..data.scene import Detection, Scene
from ..data.trees import Trees, circle_diameter
from ..filters.maxima import on_rim
from ..filters.smoothing import closing
from ..geometry.grid import Grid, Window
from ..geometry.planar import point_inside
from ..geometry.shapes import Shapes
from ..runtime.jit import kernel
from .outlines import crown_extents, trace_crowns


def to_trees(
    found: Detection, scene: Scene, min_height: float = 0.0, *, keep_rim: bool = False
) -> tuple[Trees, np.ndarray]:
    """The trees that `measure_trees` gives, with their indices in the detection.

    It is the quick way, for scoring: a crown gets its box, and no outline is traced.
    """
    kept, grid = _valid_tops(found, scene, keep_rim), scene.grid
    rows, cols = found.rows[kept].astype(np.int64), found.cols[kept].astype(np.int64)
    photo_peaks = scene.peaks if scene.bands and scene.peaks is not None else np.empty((0, 0), np.float32)
    boxes = highest = None
    if found.labels is not None:
        top, left, bottom, right, highest = crown_extents(found.labels, rows, cols, photo_peaks)
        boxes = np.column_stack([*grid.corner(bottom, left), *grid.corner(top, right)])
    elif found.outlines is not None:
        boxes = found.outlines.bounds()[kept]
        if photo_peaks.size and found.heights is None:
            highest, _ = _inspect_outlines(
                found.outlines.take(kept), grid, scene.valid, photo_peaks, rows, cols
            )
    x, y = found.positions(grid)
    trees = Trees.from_tops(x[kept], y[kept], _heights(found, scene, kept, highest), boxes=boxes)
    too_low = trees.height < min_height
    return (trees.take(~too_low), kept[~too_low]) if too_low.any() else (trees, kept)


def measure_trees(
    found: Detection,
    scene: Scene,
    min_height: float = 0.0,
    *,
    within: Window | None = None,
    whole: Grid | None = None,
    smooth: bool = False,
) -> Trees:
    """The trees of at least `min_height` metres, with outlines, areas, scores and the edge flag.

    For a tile, `within` has the cells of the tops that it owns. Positions are then reckoned on the `whole`
    grid, so that they agree exactly between tiles.
    """
    kept = _valid_tops(found, scene)
    if within is not None:
        kept = kept[within.holds(found.rows[kept] + scene.window.row, found.cols[kept] + scene.window.col)]
    rows, cols = found.rows[kept].astype(np.int64), found.cols[kept].astype(np.int64)
    grid, (top, left) = (whole, scene.window[:2]) if whole else (scene.grid, (0, 0))
    peaks = np.full(scene.valid.shape, np.nan, np.float32) if scene.peaks is None else scene.peaks
    x, y = (axis[kept] for axis in found.positions(grid, top, left))
    # A missing cell or two is no border of the data.
    surveyed = scene.valid if scene.valid.all() else closing(np.pad(scene.valid, 2), 1)[2:-2, 2:-2].copy()

    if found.labels is not None:
        traced, cells, highest, edge = trace_crowns(found.labels, rows, cols, surveyed, peaks, smooth)
        outlines = traced.mapped(lambda col, row: grid.corner(row + top, col + left))
        area = cells * scene.cell**2
    elif found.outlines is not None:
        outlines = found.outlines.take(kept)
        highest, edge = _inspect_outlines(outlines, scene.grid, surveyed, peaks, rows, cols)
        area = outlines.areas()
    else:
        outlines, area = Shapes.points(x, y), np.full(len(x), np.nan)
        highest, edge = peaks[rows, cols], np.zeros(len(x), bool)

    score = np.full(len(x), np.nan) if found.score is None else found.score[kept]
    height = _heights(found, scene, kept, highest).astype(float)
    sizes = {"height_m": height, "crown_m2": area, "crown_d_m": circle_diameter(area)}
    trees = Trees({"x": x, "y": y, **sizes, "score": score.astype(float), "edge": edge}, outlines)
    trees = trees.with_columns(**{name: column[kept] for name, column in found.columns.items()})
    too_low = trees.height < min_height
    return trees.take(~too_low) if too_low.any() else trees


def _valid_tops(found: Detection, scene: Scene, keep_rim: bool = False) -> np.ndarray:
    """The indices of the tops that the mask allows, that lie in their own crowns, and that are true summits."""
    rows, cols = found.rows, found.cols
    valid = scene.allowed[rows, cols]
    if found.labels is not None:
        valid &= found.labels[rows, cols] == np.arange(1, len(rows) + 1)
    is_chm = scene.heights is not None and not scene.bands
    if is_chm and not keep_rim:
        valid &= ~on_rim(scene.valid, rows, cols)
    return np.flatnonzero(valid)


def _heights(found: Detection, scene: Scene, kept: np.ndarray, highest: np.ndarray | None) -> np.ndarray:
    """The method's own, or the height at the top. Trees lean in a photo, so there it is the crown's `highest`."""
    if found.heights is not None:
        return found.heights[kept]
    if scene.peaks is None:
        return np.full(len(kept), np.nan)
    return highest if scene.bands and highest is not None else scene.peaks[found.rows[kept], found.cols[kept]]


def _inspect_outlines(
    outlines: Shapes, grid: Grid, valid: np.ndarray, peaks: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The highest peak in each outline or at its top, and whether the outline covers nodata."""
    local = outlines.mapped(lambda x, y: grid.locate(x, y)[::-1])
    highest, edge = _look_inside(
        local.xy, local.ring_starts, local.shape_starts, local.bounds(), valid, peaks
    )
    return np.fmax(highest, peaks[rows, cols]), edge


@kernel
def _look_inside(
    xy: np.ndarray,
    ring_starts: np.ndarray,
    shape_starts: np.ndarray,
    bounds: np.ndarray,
    valid: np.ndarray,
    peaks: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For outlines in columns and rows: the highest peak in each, and whether it covers nodata."""
    highest = np.full(len(bounds), np.nan, np.float32)
    edge = np.zeros(len(bounds), np.bool_)
    for i in range(len(bounds)):
        rings = ring_starts[shape_starts[i] : shape_starts[i + 1] + 1]
        for row in range(int(np.floor(bounds[i, 1])), int(np.ceil(bounds[i, 3]))):
            for col in range(int(np.floor(bounds[i, 0])), int(np.ceil(bounds[i, 2]))):
                nodata = not (0 <= row < valid.shape[0] and 0 <= col < valid.shape[1] and valid[row, col])
                higher = not nodata and not np.isnan(peaks[row, col]) and not peaks[row, col] <= highest[i]
                if (nodata or higher) and point_inside(xy, rings, col + 0.5, row + 0.5):
                    if nodata:
                        edge[i] = True
                    else:
                        highest[i] = peaks[row, col]
    return highest, edge
