"""One call of the Python API: checks its numbers, opens its inputs and stages its outputs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Union

import numpy as np

from ..calibration.model import BiomassModel, load_biomass_model
from ..data.provenance import DetectorRecord
from ..detectors.choosing import choose_method, with_max_height
from ..detectors.method import Method
from ..detectors.model import load_detector
from ..geometry.grid import Bounds
from ..io.arrays import write_array
from ..io.assigned_crs import AssignedCrs
from ..io.features import Layer
from ..io.field.tables import FieldTables
from ..io.layers import open_layer
from ..io.outputs import Outputs
from ..io.parts import Extent, Part
from ..io.points.survey import Survey, open_survey
from ..io.raster_opening import RasterOptions, open_raster
from ..io.rasters import Raster
from ..io.source import Source, detection_source
from ..metrics.plots.inputs import CanopyData
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.work_folders import working_folder

File = Union[str, Path]
Image = Union[File, np.ndarray]

# What the dialogs allow.
_LIMITS = {
    "carbon_fraction": (0.1, 1),
    "crown_size": (0.2, 60),
    "evaluations": (0, 100_000),
    "folds": (2, 20),
    "form_factor": (0.1, 1),
    "grid_size": (1, 100_000),
    "max_distance": (0.001, 50),
    "max_height": (0.1, 200),
    "max_radius": (0.5, 50),
    "min_dbh": (0, 1000),
    "min_height": (0, 100),
    "min_overlap": (0.01, 1),
    "plot_radius": (0.1, 1000),
    "root_ratio": (0, 5),
    "wood_density": (0.08, 1.5),
}


def check_limits(**values: float | None) -> None:
    for name, value in values.items():
        low, high = _LIMITS[name]
        if value is not None and not low <= value <= high:
            raise CrownwiseError(f"{name} must be a number from {low:g} to {high:g}, not {value}.")


def as_extent(bounds: Bounds | None) -> Extent | None:
    return None if bounds is None else Extent(bounds)


class ApiCall:
    """Opens the inputs of one call, so that none of its `outputs` can replace them."""

    def __init__(
        self,
        job: Job,
        options: RasterOptions,
        transform: Sequence[float] | None,
        stack: ExitStack,
        columns: Mapping[str, str] | None,
    ) -> None:
        self.job, self._options, self._transform, self._stack = job, options, transform, stack
        self.outputs = stack.enter_context(Outputs())
        self.field_tables = FieldTables(columns, job)
        self._assigned_crs = AssignedCrs(options.crs, job)

    def raster(self, image: Image, kind: str = "auto", name: str = "raster") -> Raster:
        """The options speak of the main raster. Of others, only the unit of heights and the CRS."""
        options = self._options if name == "raster" else RasterOptions(self._options.z_unit)
        if isinstance(image, np.ndarray):
            folder = self._stack.enter_context(working_folder(self.job))
            image = write_array(image, folder / name, self._transform, self._options)
        raster = open_raster(
            image, kind, self.job, replace(options, crs=self._assigned_crs.for_raster(image))
        )
        self.outputs.protect(raster.paths)
        return raster

    def heights(self, chm: Image | None) -> Raster | None:
        return self.raster(chm, "chm", "chm") if isinstance(chm, np.ndarray) or chm else None

    def mask(self, mask: Image | None) -> Raster | None:
        return None if mask is None else self.raster(mask, "mask", "mask")

    def survey(self, points: File) -> Survey:
        survey = open_survey(points, self.job, self._options.z_unit, self._assigned_crs.for_survey(points))
        self.outputs.protect(survey.paths)
        return survey

    def raster_or_survey(self, data: File) -> tuple[Raster | None, Survey | None]:
        name = data if isinstance(data, (str, Path)) else ""
        if name and (
            Path(name).is_dir() or Path(name).suffix.lower() in (".las", ".laz") or "*" in str(name)
        ):
            return None, self.survey(data)
        return self.raster(data), None

    def canopy(self, chm: File | None, points: File | None) -> CanopyData:
        return CanopyData(self.heights(chm), self.survey(points) if points else None)

    def layer(self, path: File) -> Layer:
        layer = open_layer(path, self.job)
        self.outputs.protect(layer.paths, layer.table)
        return layer

    def optional_layer(self, path: File | None) -> Layer | None:
        return self.layer(path) if path else None

    def trees(self, path: File) -> Layer:
        return self.field_tables.stems(self.layer(path))

    def plots(self, path: File) -> Layer:
        return self.field_tables.plots(self.layer(path))

    def optional_plots(self, path: File | None) -> Layer | None:
        return self.plots(path) if path else None

    def optional_output(self, path: File | None) -> Path | None:
        return self.outputs.file(path) if path else None

    def biomass_model(self, path: File | None) -> BiomassModel | None:
        self.outputs.protect([path] if path else [])
        return load_biomass_model(path) if path else None

    def detector(
        self,
        raster: Image,
        chm: Image | None,
        mask: Image | None,
        model: File | None,
        min_height: float | None,
        crown_size: float | None,
        max_height: float | None,
        exclude: File | None,
        extent: Bounds | None,
    ) -> tuple[Source, Method, DetectorRecord]:
        check_limits(min_height=min_height, crown_size=crown_size, max_height=max_height)
        self.outputs.protect([model] if model else [])
        part = Part(as_extent(extent), self.optional_layer(exclude))
        source = detection_source(self.raster(raster), self.heights(chm), self.mask(mask), self.job, part)
        trained = load_detector(model) if model else None
        source = trained.source_for(source, self.job.part(0, 0)) if trained else source
        method, record = choose_method(
            source, trained, self.job.part(0, 0.05), min_height, crown_size=crown_size
        )
        return source, method, with_max_height(record, max_height, source, self.job)


@contextmanager
def open_call(
    job: Job | None,
    options: RasterOptions | None = None,
    transform: Sequence[float] | None = None,
    columns: Mapping[str, str] | None = None,
) -> Iterator[ApiCall]:
    with ExitStack() as stack:
        call = ApiCall(job or Job(), options or RasterOptions(), transform, stack, columns)
        yield call
        call.field_tables.check()
