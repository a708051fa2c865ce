"""Measures crowns in a point cloud, one square of them at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np

from ...clouds.cloud import Cloud, Points
from ...clouds.loading import load_cloud
from ...data.fields import Field
from ...geometry.grid import Bounds, grown
from ...geometry.shapes import Shapes
from ...io.features import Features, Layer
from ...io.points.survey import Survey
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from .fields import INTENSITY, LEAF_OFF, METRICS, POINT_COUNT, RETURN_INTENSITY, RETURNS
from .point_metrics import REACH_M, Metrics, crown_metrics, leaf_off_metrics
from .squares import crowns_by_square

_CELL_M = 0.5
_POINTS_PER_TILE = 600_000


class _Flight(NamedTuple):
    """A cloud, how to measure crowns in it, and the fields that it can fill."""

    cloud: Cloud
    measure: Callable[[Shapes, Points], Metrics]
    fields: Collection[Field]


class PointMeasurer:
    """The `Measurer` of a survey, and of a second one without leaves."""

    def __init__(self, survey: Survey, leaf_off: Survey | None) -> None:
        self.fields: Sequence[Field] = [POINT_COUNT, *METRICS, *(LEAF_OFF if leaf_off else ())]
        self._survey, self._leaf_off = survey, leaf_off
        self._flights: list[_Flight] = []
        self._done = self._empty = 0

    def load(self, crowns: Layer, stack: ExitStack, job: Job) -> None:
        survey, leaf_off = self._survey, self._leaf_off
        within = [grown(survey.frame.bounds_in_metres(crowns.bounds, crowns.crs), REACH_M)]
        share = survey.count / (survey.count + (leaf_off.count if leaf_off else 0))
        cloud = stack.enter_context(load_cloud(survey, job.part(0, share), within=within))
        self._flights = [_Flight(cloud, crown_metrics, _measurable(cloud, survey.name, job))]
        if leaf_off:
            leaf_off = leaf_off.onto(survey.frame)
            leafless = stack.enter_context(load_cloud(leaf_off, job.part(share, 1), within=within))
            if leafless.has_intensity:
                self._flights.append(_Flight(leafless, leaf_off_metrics, LEAF_OFF))
            else:
                job.warn(f"{leaf_off.name} has no intensity, so the leaf-off metrics are NULL.")

    def measure(self, batch: Features, job: Job) -> Metrics:
        shapes, count = batch.shapes(self._survey.frame), len(self._flights)
        metrics: Metrics = {field.name: np.full(len(batch), np.nan) for field in self.fields}
        for i, flight in enumerate(self._flights):
            _measure(flight, shapes, metrics, job.part(i / count, (i + 1) / count))
        metrics["points"] = np.nan_to_num(metrics["points"]).astype(int)
        self._done += len(batch)
        self._empty += int(np.sum(metrics["points"] == 0))
        return metrics

    def finish(self, crowns: Layer, job: Job) -> None:
        if self._empty == self._done:
            raise CrownwiseError(
                f"No crown of {crowns.name} holds a point of {self._survey.name} above the ground. "
                "Check that the two overlap, and their CRSs."
            )
        if self._empty:
            job.warn(
                f"{self._empty:,} of {self._done:,} crowns hold no points above the ground, so their point "
                "metrics are NULL."
            )


def _measurable(cloud: Cloud, name: str, job: Job) -> set[Field]:
    fields = {POINT_COUNT, *METRICS}
    if not cloud.has_intensity:
        job.warn(f"{name} has no intensity, so the intensity metrics are NULL.")
        fields -= {*INTENSITY, *RETURN_INTENSITY}
    if not cloud.has_returns:
        job.warn(f"{name} has no return numbers, so the metrics of single and first returns are NULL.")
        fields -= {*RETURNS, *RETURN_INTENSITY}
    return fields


def _measure(flight: _Flight, shapes: Shapes, metrics: Metrics, job: Job) -> None:
    """Fills in the flight's metrics."""
    bounds = shapes.bounds()
    side = min(job.tile_size * _CELL_M, math.sqrt(_POINTS_PER_TILE / max(flight.cloud.density, 1)))
    squares, tasks = crowns_by_square(bounds, side), []
    for rows in squares:
        reach = grown((*bounds[rows, :2].min(axis=0), *bounds[rows, 2:].max(axis=0)), REACH_M)
        tasks.append((flight.cloud.around(reach), reach, shapes.take(rows)))
    paths = [str(flight.cloud.store.folder)]
    results = run_tasks(partial(_measure_square, flight.measure), tasks, job, paths)
    for measured, rows in zip(results, squares):
        if measured:
            for field in flight.fields:
                metrics[field.name][rows] = measured[field.name].round(4)


def _measure_square(
    measure: Callable[[Shapes, Points], Metrics], task: tuple[Cloud, Bounds, Shapes]
) -> Metrics:
    cloud, bounds, shapes = task
    points = cloud.read(bounds)
    return measure(shapes, points) if len(points) else {}
