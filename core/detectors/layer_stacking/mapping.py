"""Runs layer stacking over a survey, tile by tile."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...clouds.cloud import Cloud, Points
from ...clouds.parts import load_around
from ...crowns.measuring import measure_trees
from ...data.provenance import DetectorRecord, Origin
from ...data.region import Region
from ...data.scene import Detection, Scene
from ...data.trees import Trees
from ...filters.smoothing import closing
from ...geometry.grid import Grid, grown
from ...io.layer_records import write_origin
from ...io.parts import Extent, Part
from ...io.points.rewriting import rewrite_survey
from ...io.points.survey import Survey
from ...io.tree_writing import numbered, write_trees
from ...metrics.coverage import cloud_coverage
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...tiling.tiles import Tile
from ..mapping import in_batches, rows_of_tiles
from .declaration import LayerStackingSettings
from .method import margin, stack_layers
from .slices import CELL_M, CELL_MM, Slices

# Points within the buffer of a place, all layers together; and the density that the method was made for.
_MIN_POINTS_PER_BUFFER = 1.0
_ADVISED_PULSES_PER_M2 = 5.0
# Gaps in the points up to this many cells wide are no border of the data.
_GAP_CELLS = 9


class _TileTrees(NamedTuple):
    """A tile's trees, the indices in the survey of their points, and each point's index among these trees."""

    trees: Trees
    points: np.ndarray
    tree_of_point: np.ndarray


def write_stacked_trees(
    survey: Survey,
    crowns: str | Path,
    job: Job,
    settings: LayerStackingSettings,
    *,
    tops: str | Path | None = None,
    labelled: str | Path | None = None,
    smooth: bool = False,
    extent: Extent | None = None,
) -> int:
    """Writes the trees and, into the folder `labelled`, the survey with a `tree_id`. Returns how many."""
    end = 0.8 if labelled else 1.0
    region = Part(extent).region(survey.frame, survey.bounds, survey.name, job)
    with load_around(survey, region, job.part(0, 0.35 * end)) as cloud:
        _check_density(cloud, survey.name, settings.buffer, job)
        grid = cloud.grid(CELL_M)
        of_tile = partial(_trees_of_tile, grid, region, settings, smooth, bool(labelled))
        results = cloud.map(of_tile, grid, margin(settings), job.part(0.35 * end, end))
        tree_ids = cloud.column(np.uint32) if labelled else None
        record = DetectorRecord("layer_stacking", "points", settings.to_dict(), settings.min_height)
        area = cloud_coverage(cloud, job.part(0, 0)).limited_to(region)
        origin = Origin(frame=cloud.frame, detector=record, mapped_area=area)
        trees = numbered(_in_reading_order(results, grid, tree_ids))
        count = write_trees(trees, cloud.frame, crowns, tops, job)
        write_origin(origin, count, crowns, tops)
        if labelled and tree_ids is not None:
            rewrite_survey(
                survey,
                labelled,
                lambda chunk: {"tree_id": tree_ids[chunk.index]},
                job.part(end, 1),
                extra={"tree_id": np.uint32},
                region=region,
            )
    return count


def _in_reading_order(
    results: Iterator[tuple[Tile, _TileTrees | None]], grid: Grid, tree_ids: np.ndarray | None
) -> Iterator[Trees]:
    """The trees in batches. Each point's entry in `tree_ids` gets its tree's place in that order, from 1."""
    count = 0
    for row in rows_of_tiles(results):
        trees = Trees.join([tile.trees for tile in row])
        order = trees.reading_order(grid)
        if tree_ids is not None:
            ids, first = count + 1 + np.argsort(order), 0
            for tile in row:
                tree_ids[tile.points] = ids[first + tile.tree_of_point]
                first += len(tile.trees)
        count += len(trees)
        row.clear()
        yield from in_batches(trees, order)


def _check_density(cloud: Cloud, name: str, buffer: float, job: Job) -> None:
    min_density = _MIN_POINTS_PER_BUFFER / (math.pi * buffer**2)
    if cloud.density < min_density:
        raise CrownwiseError(
            f"{name} is too sparse to stack: it has {cloud.density:.1f} points per m², and a BUFFER of "
            f"{buffer:g} m needs {min_density:.1f}. Use canopyheightmodel and detecttrees instead."
        )
    if cloud.pulse_density < _ADVISED_PULSES_PER_M2:
        job.warn(
            f"{name} is sparse for layer stacking: {cloud.pulse_density:.1f} pulses per m², where "
            f"{_ADVISED_PULSES_PER_M2:.0f} are advised. canopyheightmodel and detecttrees may find more trees."
        )


def _trees_of_tile(
    grid: Grid,
    region: Region,
    settings: LayerStackingSettings,
    smooth: bool,
    label_points: bool,
    points: Points,
    tile: Tile,
) -> _TileTrees | None:
    if region.misses(grown(grid.cropped(tile.core).bounds, grid.cell)):
        return None
    window = tile.padded
    east = np.rint(1000 * (points.x - grid.west)).astype(np.int64)
    south = np.rint(1000 * (grid.north - points.y)).astype(np.int64)
    left, top = window.col * CELL_MM, window.row * CELL_MM
    slices = Slices.from_points(east - left, south - top, points.z, window.shape)
    if not len(slices):
        return None
    stacked = stack_layers(slices, settings)
    tops, rows, cols = stacked.tops, south // CELL_MM - window.row, east // CELL_MM - window.col
    x, y = grid.corner(_off_the_lines(south[tops]) / CELL_MM, _off_the_lines(east[tops]) / CELL_MM)
    detection = Detection(
        rows[tops],
        cols[tops],
        stacked.centres.overlap,
        stacked.crown_labels,
        heights=points.z[tops],
        columns={"x": x, "y": y, "label": np.arange(len(tops)) + 1},
    )
    scanned = _scanned(rows, cols, window.shape)
    scene = Scene(grid.cropped(window), window, scanned, np.ones_like(scanned), {}, None, None)
    # A point on the grid's far edge falls in a cell beyond it, which the last tile answers for.
    is_last_row, is_last_col = tile.core.bottom == grid.rows, tile.core.right == grid.cols
    core = tile.core._replace(rows=tile.core.rows + is_last_row, cols=tile.core.cols + is_last_col)
    trees = measure_trees(detection, scene, within=core, whole=grid, smooth=smooth)
    trees = trees.take(region.holds(trees.x, trees.y)) if region else trees
    if not len(trees):
        return None

    index_of_label = np.full(len(tops) + 1, -1, np.int32)
    index_of_label[trees["label"]] = np.arange(len(trees))
    members = np.flatnonzero(index_of_label[stacked.point_labels] >= 0) if label_points else np.empty(0, int)
    return _TileTrees(trees, points.index[members], index_of_label[stacked.point_labels[members]])


def _off_the_lines(millimetres: np.ndarray) -> np.ndarray:
    """A top on a cell's very edge would lie on its crown's outline, and not within it."""
    return millimetres + (millimetres % CELL_MM == 0)


def _scanned(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    hit = np.zeros(shape, bool)
    hit[np.clip(rows, 0, shape[0] - 1), np.clip(cols, 0, shape[1] - 1)] = True
    return closing(hit, _GAP_CELLS // 2)
