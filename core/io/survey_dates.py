"""When a survey was flown, as far as its files say. The day on which a file was written says nothing of that."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING

from osgeo import gdal

from ..runtime.errors import reading
from .rasters import Raster

if TYPE_CHECKING:
    from .points.survey import Survey

# Adjusted standard GPS time counts seconds from here. The other kind counts within an unknown week.
_EPOCH = datetime.datetime(1980, 1, 6) + datetime.timedelta(seconds=1e9)
_WEEK_S, _FIRST_FLIGHTS_S = 7 * 86_400, -5e8
_FILES, _POINTS = 40, 1000
_DATE_KEYS = ("ACQUISITIONDATETIME", "ACQUISITION_DATE", "EXIF_DateTimeOriginal")


def flight_days(survey: Survey) -> tuple[datetime.date, datetime.date] | None:
    """The first and the last day among the first points of some of the files."""
    from .points.files import open_las

    times, now = [], (datetime.datetime.now() - _EPOCH).total_seconds()
    for file in survey.files[:: len(survey.files) // _FILES + 1]:
        if "gps_time" in file.dimensions:
            with open_las(file.path) as reader:
                is_dated = bool(reader.header.global_encoding.gps_time_type)
            seconds = file.read(range(min(_POINTS, file.count)))["gps_time"].tolist() if is_dated else []
            times += [time for time in seconds if _FIRST_FLIGHTS_S < time < now and not 0 <= time <= _WEEK_S]
    if not times:
        return None
    first, last = ((_EPOCH + datetime.timedelta(seconds=time)).date() for time in (min(times), max(times)))
    return first, last


def raster_day(raster: Raster) -> str:
    with reading(raster.name):
        dataset = gdal.Open(raster.file.path)
        facts = {**dataset.GetMetadata(), **(dataset.GetMetadata("IMAGERY") or {})}
    return next((str(facts[key])[:10].replace(":", "-") for key in _DATE_KEYS if facts.get(key)), "")
