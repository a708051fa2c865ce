"""Crownwise without QGIS: paths in, files out. Messages go to the `crownwise` logger.

Outputs appear whole or not at all, and bad input raises `CrownwiseError`.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Union

from .core.allometry.allometry import Allometry
from .core.allometry.equations import AUTO
from .core.canopy.height_model import write_height_model
from .core.detectors.choosing import choose_method
from .core.detectors.model import load_detector
from .core.io.layers import open_layer
from .core.io.outputs import Outputs
from .core.io.points.survey import open_survey
from .core.io.raster_opening import RasterOptions, open_raster
from .core.io.rasters import Raster
from .core.io.source import Source
from .core.runtime.errors import CancelledError, CrownwiseError
from .core.runtime.job import Feedback, Job
from .core.stands.options import StandOptions
from .core.workflows.detection import write_crowns
from .core.workflows.inventory import run_inventory

__all__ = [
    "CancelledError",
    "CrownwiseError",
    "Feedback",
    "Job",
    "RasterOptions",
    "canopy_height_model",
    "detect_trees",
    "inventory",
]

File = Union[str, Path]


def canopy_height_model(points: File, output: File, *, z_unit: str = "auto", job: Job | None = None) -> None:
    """Writes the default canopy height model of a LAS or LAZ file, a folder or a wildcard."""
    job = job or Job()
    survey = open_survey(points, job, z_unit)
    with Outputs(survey.paths) as outputs:
        write_height_model(survey, outputs.file(output), job)


def detect_trees(
    raster: File,
    crowns: File,
    *,
    model: File | None = None,
    chm: File | None = None,
    tops: File | None = None,
    min_height: float | None = None,
    options: RasterOptions | None = None,
    job: Job | None = None,
) -> int:
    """Writes the crowns in a canopy height model or a photo, and returns their number."""
    job = job or Job()
    source = Source(open_raster(raster, "auto", job, options), _heights(chm, options, job))
    method, record = choose_method(
        source, load_detector(model) if model else None, job.part(0, 0.05), min_height
    )
    with Outputs(filter(None, [*source.paths, model])) as outputs:
        crowns, tops = outputs.file(crowns), outputs.file(tops) if tops else None
        return write_crowns(source, method, record, crowns, job.part(0.05, 1), tops=tops)


def inventory(
    data: File,
    crowns: File,
    *,
    stands: File | None = None,
    plot_radius: float | None = None,
    equation: str = AUTO,
    model: File | None = None,
    biomass_model: File | None = None,
    chm: File | None = None,
    summary: File | None = None,
    report: File | None = None,
    options: RasterOptions | None = None,
    job: Job | None = None,
) -> Mapping[str, float]:
    """Runs `forestinventory` on a raster, or on a LAS or LAZ file, folder or wildcard.

    Returns the sums and rates for all stands together, under the names of the stand layer's fields.
    """
    job, options = job or Job(), options or RasterOptions()
    is_cloud = Path(data).is_dir() or Path(data).suffix.lower() in (".las", ".laz") or "*" in str(data)
    survey = open_survey(data, job, options.z_unit) if is_cloud else None
    raster, heights = (
        None if is_cloud else open_raster(data, "auto", job, options),
        _heights(chm, options, job),
    )
    layer = open_layer(stands, job) if stands else None
    read = [path for opened in (survey, raster, heights, layer) if opened for path in opened.paths]
    with Outputs(filter(None, [*read, model, biomass_model])) as outputs:
        return run_inventory(
            outputs.file(crowns),
            job,
            raster=raster,
            survey=survey,
            chm=heights,
            options=StandOptions(layer, plot_radius=plot_radius),
            allometry=Allometry(equation),
            detector_model=model,
            biomass_model=biomass_model,
            summary=outputs.file(summary) if summary else None,
            report=outputs.file(report) if report else None,
        ).totals


def _heights(chm: File | None, options: RasterOptions | None, job: Job) -> Raster | None:
    return open_raster(chm, "chm", job, RasterOptions(options.z_unit if options else "auto")) if chm else None
