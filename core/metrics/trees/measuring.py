"""Adds the metrics of their points to a layer of crowns."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...clouds.cloud import Cloud, Points
from ...clouds.loading import load_cloud
from ...data.fields import Field, with_computed
from ...geometry.grid import Bounds, grown
from ...geometry.shapes import Shapes
from ...io.features import Layer
from ...io.layer_writing import create_layer
from ...io.points.survey import Survey
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from .fields import INTENSITY, LEAF_OFF, METRICS, POINT_COUNT, RETURN_INTENSITY, RETURNS
from .point_metrics import REACH_M, Metrics, crown_metrics, leaf_off_metrics

_MAX_CROWN_WIDTH_M = 200.0
_CELL_M = 0.5
_POINTS_PER_TILE = 600_000
# Large batches keep a layer's rows, which come in strips, from reading the same points again and again.
_BATCH_ROWS = 50_000


class _Flight(NamedTuple):
    """A cloud, how to measure crowns in it, and the fields that it can fill."""

    cloud: Cloud
    measure: Callable[[Shapes, Points], Metrics]
    fields: Collection[Field]


def write_metrics(
    crowns: Layer, survey: Survey, path: str | Path, job: Job, leaf_off: Survey | None = None
) -> None:
    """Copies the crowns, with their metrics. Those of a crown that holds no points are NULL."""
    if crowns.count and crowns.geometry != "polygon":
        raise CrownwiseError(f"{crowns.name} holds no polygons. Give the crowns, not the treetops.")
    computed = [POINT_COUNT, *METRICS, *(LEAF_OFF if leaf_off else ())]
    fields = with_computed(crowns.fields, computed, job)
    with ExitStack() as stack:
        layer = stack.enter_context(create_layer(path, fields, crowns, crowns.crs))
        if not crowns.count:
            return
        flights = _load_flights(crowns, survey, leaf_off, stack, job.part(0, 0.55))
        done = empty = 0
        for batch in crowns.batches(rows=_BATCH_ROWS):
            shapes = batch.shapes(survey.frame)
            part = job.part(0.55, 1).part(done / crowns.count, (done + len(batch)) / crowns.count)
            metrics: Metrics = {field.name: np.full(len(batch), np.nan) for field in computed}
            for i, flight in enumerate(flights):
                _measure(flight, shapes, metrics, part.part(i / len(flights), (i + 1) / len(flights)))
            metrics["points"] = np.nan_to_num(metrics["points"]).astype(int)
            layer.write({**batch.columns, **metrics}, batch.geometries)
            done, empty = done + len(batch), empty + int(np.sum(metrics["points"] == 0))
    if empty == done:
        raise CrownwiseError(
            f"No crown of {crowns.name} holds a point of {survey.name} above the ground. "
            "Check that the two overlap, and their CRSs."
        )
    if empty:
        job.warn(f"{empty:,} of {done:,} crowns hold no points above the ground, so their metrics are NULL.")


def _load_flights(
    crowns: Layer, survey: Survey, leaf_off: Survey | None, stack: ExitStack, job: Job
) -> list[_Flight]:
    within = [grown(survey.frame.bounds_in_metres(crowns.bounds, crowns.crs), REACH_M)]
    share = survey.count / (survey.count + (leaf_off.count if leaf_off else 0))
    cloud = stack.enter_context(load_cloud(survey, job.part(0, share), within=within))
    flights = [_Flight(cloud, crown_metrics, _measurable(cloud, survey.name, job))]
    if leaf_off:
        leaf_off = leaf_off.onto(survey.frame)
        leafless = stack.enter_context(load_cloud(leaf_off, job.part(share, 1), within=within))
        if leafless.has_intensity:
            flights.append(_Flight(leafless, leaf_off_metrics, LEAF_OFF))
        else:
            job.warn(f"{leaf_off.name} has no intensity, so the leaf-off metrics are NULL.")
    return flights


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
    """Fills in the flight's metrics, one square of crowns at a time."""
    bounds = shapes.bounds()
    if np.any(bounds[:, 2:] - bounds[:, :2] > _MAX_CROWN_WIDTH_M):
        raise CrownwiseError(
            f"A polygon is over {_MAX_CROWN_WIDTH_M:.0f} m wide, so it is no crown. Give the output of a detector."
        )
    side = min(job.tile_size * _CELL_M, math.sqrt(_POINTS_PER_TILE / max(flight.cloud.density, 1)))
    squares, tasks = _squares(bounds, side), []
    for rows in squares:
        reach = grown((*bounds[rows, :2].min(axis=0), *bounds[rows, 2:].max(axis=0)), REACH_M)
        tasks.append((flight.cloud.around(reach), reach, shapes.take(rows)))
    paths = [str(flight.cloud.store.folder)]
    results = run_tasks(partial(_measure_square, flight.measure), tasks, job, paths)
    for measured, rows in zip(results, squares):
        if measured:
            for field in flight.fields:
                metrics[field.name][rows] = measured[field.name].round(4)


def _squares(bounds: np.ndarray, side: float) -> list[np.ndarray]:
    """The rows of the shapes whose corners share a square."""
    rows = np.flatnonzero(np.isfinite(bounds).all(axis=1))
    square = np.unique(bounds[rows, :2] // side, axis=0, return_inverse=True)[1].ravel()
    return np.split(rows[np.argsort(square, kind="stable")], np.bincount(square).cumsum())[:-1]


def _measure_square(
    measure: Callable[[Shapes, Points], Metrics], task: tuple[Cloud, Bounds, Shapes]
) -> Metrics:
    cloud, bounds, shapes = task
    points = cloud.read(bounds)
    return measure(shapes, points) if len(points) else {}
