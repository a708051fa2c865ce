"""Runs layer stacking over a survey, tile by tile."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...clouds.cloud import Cloud, Points
from ...clouds.loading import load_cloud
from ...crowns.measuring import crown_table
from ...crowns.outlines import trace_crowns
from ...data.provenance import DetectorRecord, Origin
from ...data.trees import Trees
from ...filters.smoothing import closing
from ...geometry.grid import Grid
from ...io.layer_records import write_origin
from ...io.points.rewriting import rewrite_survey
from ...io.points.survey import Survey
from ...io.tree_writing import numbered, write_trees
from ...metrics.coverage import cloud_coverage
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...tiling.tiles import Tile
from .declaration import LayerStackingSettings
from .method import margin, stack_layers
from .slices import CELL_M, CELL_MM, Slices

# Points within the buffer of a place, all layers together; and the density that the method was made for.
_LEAST_POINTS_PER_BUFFER = 1.0
_ADVISED_PULSES_PER_M2 = 5.0
# Gaps in the points up to this many cells wide are no border of the data.
_GAP_CELLS = 9


class _Found(NamedTuple):
    """A tile's trees, and the survey's points that belong to them with the index of the tree of each."""

    trees: Trees
    points: np.ndarray
    owners: np.ndarray


def write_stacked_trees(
    survey: Survey,
    crowns: str | Path,
    job: Job,
    settings: LayerStackingSettings,
    *,
    tops: str | Path | None = None,
    labelled: str | Path | None = None,
    smooth: bool = False,
) -> int:
    """Writes the trees and, into the folder `labelled`, the survey with a `tree_id`. Returns how many."""
    end = 0.8 if labelled else 1.0
    with load_cloud(survey, job.part(0, 0.35 * end)) as cloud:
        _check_density(cloud, survey.name, settings.buffer, job)
        grid = cloud.grid(CELL_M)
        of_tile = partial(_trees_of_tile, grid, settings, smooth, bool(labelled))
        results = cloud.map(of_tile, grid, margin(settings), job.part(0.35 * end, end))
        numbering = _Numbering(cloud.column(np.uint32) if labelled else None)
        record = DetectorRecord("layer_stacking", "points", settings.to_dict(), settings.min_height)
        origin = Origin(frame=cloud.frame, detector=record, mapped_area=cloud_coverage(cloud, job.part(0, 0)))
        count = write_trees(
            numbered(numbering.in_reading_order(results, grid)), cloud.frame, crowns, tops, job
        )
        write_origin(origin, count, crowns, tops)
        if labelled and (marks := numbering.marks) is not None:
            ids = np.concatenate(numbering.ids)
            extra = {"tree_id": np.uint32}
            rewrite_survey(
                survey,
                labelled,
                lambda chunk: {"tree_id": ids[marks[chunk.index]]},
                job.part(end, 1),
                extra=extra,
            )
    return count


class _Numbering:
    """A tree's id is known only once its whole row of tiles is in, so points first get a passing mark."""

    def __init__(self, marks: np.ndarray | None) -> None:
        self.marks = marks
        # The id for each mark. Mark 0 is no tree.
        self.ids = [np.zeros(1, np.uint32)]

    def in_reading_order(self, results: Iterator[tuple[Tile, _Found | None]], grid: Grid) -> Iterator[Trees]:
        count = 0
        for _, row in itertools.groupby(results, key=lambda pair: pair[0].place[0]):
            parts, before = [], count
            for found in filter(None, (found for _, found in row)):
                if self.marks is not None:
                    self.marks[found.points] = count + 1 + found.owners
                parts.append(found.trees)
                count += len(found.trees)
            if parts:
                trees = Trees.join(parts)
                order = np.argsort(trees.columns["cell"])
                self.ids.append((before + 1 + np.argsort(order)).astype(np.uint32))
                yield trees.take(order)


def _check_density(cloud: Cloud, name: str, buffer: float, job: Job) -> None:
    least = _LEAST_POINTS_PER_BUFFER / (math.pi * buffer**2)
    if cloud.density < least:
        raise CrownwiseError(
            f"{name} is too sparse to stack: it has {cloud.density:.1f} points per m², and a BUFFER of "
            f"{buffer:g} m needs {least:.1f}. Use canopyheightmodel and detecttrees instead."
        )
    if cloud.pulse_density < _ADVISED_PULSES_PER_M2:
        job.warn(
            f"{name} is sparse for layer stacking: {cloud.pulse_density:.1f} pulses per m², where "
            f"{_ADVISED_PULSES_PER_M2:.0f} are advised. canopyheightmodel and detecttrees may find more trees."
        )


def _trees_of_tile(
    grid: Grid, settings: LayerStackingSettings, smooth: bool, label: bool, points: Points, tile: Tile
) -> _Found | None:
    window = tile.padded
    east = np.rint(1000 * (points.x - grid.west)).astype(np.int64)
    south = np.rint(1000 * (grid.north - points.y)).astype(np.int64)
    slices = Slices.of(east - window.col * CELL_MM, south - window.row * CELL_MM, points.z, window.shape)
    if not len(slices):
        return None
    found = stack_layers(slices, settings)
    rows, cols = south[found.tops] // CELL_MM, east[found.tops] // CELL_MM
    # A point on the grid's far edge falls in a cell that no tile answers for.
    owned = np.flatnonzero(tile.core.holds(np.minimum(rows, grid.rows - 1), np.minimum(cols, grid.cols - 1)))
    if not len(owned):
        return None

    tops, rows, cols = found.tops[owned], rows[owned], cols[owned]
    scanned = _scanned(south // CELL_MM - window.row, east // CELL_MM - window.col, window.shape)
    unknown = np.full(window.shape, np.nan, np.float32)
    traced, cells, _, edge = trace_crowns(
        found.plan, rows - window.row, cols - window.col, scanned, unknown, smooth
    )
    outlines = traced.mapped(lambda col, row: grid.corner(row + window.row, col + window.col))
    x, y = grid.corner(_off_the_lines(south[tops]) / CELL_MM, _off_the_lines(east[tops]) / CELL_MM)
    height, score = points.z[tops].astype(float), found.centres.overlap[owned]
    trees = crown_table(x, y, height, cells * CELL_M**2, score, edge, outlines)
    trees = trees.with_columns(cell=rows * (grid.cols + 1) + cols)

    places = np.full(len(found.tops) + 1, -1, np.int32)
    places[owned + 1] = np.arange(len(owned))
    members = np.flatnonzero(places[found.labels] >= 0) if label else np.empty(0, int)
    return _Found(trees, points.index[members], places[found.labels[members]])


def _off_the_lines(millimetres: np.ndarray) -> np.ndarray:
    """A top on a cell's very edge would lie on its crown's outline, and not within it."""
    return millimetres + (millimetres % CELL_MM == 0)


def _scanned(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    hit = np.zeros(shape, bool)
    hit[np.clip(rows, 0, shape[0] - 1), np.clip(cols, 0, shape[1] - 1)] = True
    return closing(hit, _GAP_CELLS // 2)
