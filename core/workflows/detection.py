"""From a raster to a layer of crowns that records how, and on what ground, they were found."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

from ..data.provenance import DetectorRecord, Origin
from ..data.trees import Trees
from ..data.units import METRIC, Units
from ..detectors.mapping import map_trees
from ..detectors.method import Method
from ..geometry.grid import Bounds
from ..io.layer_records import write_origin
from ..io.layer_writing import keeps_record
from ..io.source import Source
from ..io.tree_writing import numbered, write_trees
from ..metrics.coverage import excludes_ground, raster_coverage
from ..runtime.job import Job


def write_crowns(
    source: Source,
    method: Method,
    record: DetectorRecord,
    crowns: str | Path,
    job: Job,
    *,
    tops: str | Path | None = None,
    smooth: bool = False,
    units: Units = METRIC,
    passing: Callable[[Iterator[Trees]], Iterator[Trees]] = iter,
) -> int:
    """Maps the trees of an adapted method, and returns how many there are.

    The batches go through `passing` once they have their ids.
    """
    warn_if_area_is_lost(source, crowns, job)
    complete: list[Bounds] = []
    trees = map_trees(
        source,
        method,
        job.part(0, 0.95),
        min_height=record.min_height,
        max_height=record.max_height,
        smooth=smooth,
        complete=complete,
    )
    count = write_trees(passing(numbered(trees)), source.frame, crowns, tops, job, method.extra_fields, units)
    area = raster_coverage(source.raster, job.part(0.95, 1), source.mask, complete, source.region)
    write_origin(Origin(frame=source.frame, detector=record, mapped_area=area), count, crowns, tops)
    return count


def warn_if_area_is_lost(source: Source, crowns: str | Path, job: Job) -> None:
    if (source.region or excludes_ground(source.mask)) and not keeps_record(crowns):
        job.warn(
            f"{Path(crowns).name} has no room to record which ground was left out, so later figures per hectare "
            "from it will take that ground as treeless. Save the crowns as a GeoPackage."
        )
