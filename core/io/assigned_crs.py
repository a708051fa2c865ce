"""Which inputs of a run the user's CRS is for."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from osgeo import gdal

from ..geometry.crs import same_crs, spatial_reference
from ..runtime.errors import CrownwiseError, reading
from ..runtime.job import Job

if TYPE_CHECKING:
    from .points.survey import Sources


class AssignedCrs:
    """It replaces the CRS of the input that is opened first, and of any other that has the same one or none.

    So a photo and its heights are mended together, and a terrain model in a sound CRS of its own keeps that.
    """

    def __init__(self, crs: str, job: Job) -> None:
        self._job, self._crs = job, ""
        self._replaced: str | None = None
        if crs:
            try:
                self._crs = spatial_reference(crs).ExportToWkt()
            except CrownwiseError:
                self._crs = ""
            if not self._crs:
                raise CrownwiseError(f"CRS cannot be {crs}. Give a code such as EPSG:2154, or WKT.")

    def for_raster(self, path: str | Path) -> str:
        """The CRS to open it with, or nothing for its own."""
        if not self._crs:
            return ""
        try:
            with reading(Path(path).name):
                dataset = gdal.OpenEx(str(path), gdal.OF_RASTER)
        except CrownwiseError:
            dataset = None
        return self._in_place_of(dataset.GetProjection() if dataset else "", Path(path).name)

    def for_survey(self, source: Sources) -> str:
        from .points.survey import open_survey

        if not self._crs:
            return ""
        try:
            survey = open_survey(source, self._job.silent())
        except CrownwiseError:
            # Opening it again will tell whether its CRS was to blame.
            return self._in_place_of("", "")
        return self._in_place_of(survey.files[0].crs, survey.name)

    def _in_place_of(self, declared: str, name: str) -> str:
        if self._replaced is None:
            self._replaced = declared
        if declared and not (self._replaced and same_crs(declared, self._replaced)):
            return ""
        if not same_crs(declared, self._crs):
            old, new = (spatial_reference(crs).GetName() for crs in (declared, self._crs))
            self._job.info(f"{name} declares {old}; CRS replaces that with {new}, and moves nothing.")
        return self._crs
