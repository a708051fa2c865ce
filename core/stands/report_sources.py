"""What an inventory was made from: its files, their CRS and the date of the survey."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..geometry.crs import MetricCRS, spatial_reference
from ..io.features import Layer
from ..io.rasters import Raster
from ..io.survey_dates import flight_days, raster_day
from ..metrics.plots.inputs import CanopyData
from ..reports.page import Page
from ..runtime.errors import listing


@dataclass(frozen=True)
class Sources:
    """`name` is the main input's, and `files` are by their role. `steps` say how the trees were found.

    `backdrop` goes under the map, and must still be readable when the report is written.
    """

    name: str = ""
    files: Mapping[str, Sequence[str]] = field(default_factory=dict)
    date: str = ""
    steps: Sequence[str] = ()
    backdrop: Raster | None = None

    @classmethod
    def of(
        cls,
        canopy: CanopyData,
        others: Mapping[str, Layer | Raster | str | Path | None],
        stated_date: str | None = None,
    ) -> Sources:
        """The user's date comes before any that the files hold."""
        inputs = {"Photo": canopy.photo, "Canopy heights": canopy.chm, "Point cloud": canopy.survey, **others}
        files = {
            role: [str(given)] if isinstance(given, (str, Path)) else given.paths or [given.name]
            for role, given in inputs.items()
            if given
        }
        date = stated_date or ""
        if not date and canopy.survey and (days := flight_days(canopy.survey)):
            date = " to ".join(dict.fromkeys(f"{day:%d %B %Y}" for day in days)) + ", by the points' GPS time"
        for raster in filter(None, (canopy.photo, canopy.chm)):
            if not date and (day := raster_day(raster)):
                date = f"{day}, as {raster.name} records it"
        return cls("", files, date, (), canopy.photo or canopy.chm)


def add_sources(page: Page, sources: Sources, frame: MetricCRS) -> None:
    page.heading("Input")
    rows = [[role, *_described(paths)] for role, paths in sources.files.items()]
    if rows:
        page.table(["", "Files", "Size", "Last changed"], rows)
    measured = f" Areas are measured in {_crs_name(frame.plane)}." if frame.reprojects else ""
    crs = (
        f"The CRS is {_crs_name(frame.crs)}."
        if frame.crs
        else "There is no CRS; coordinates are taken as metres."
    )
    date = f"The survey's date is {sources.date}." if sources.date else "The survey's date is not on record."
    page.text(f"{crs}{measured} {date}")


def _described(paths: Sequence[str]) -> list[str | None]:
    names = listing((Path(path).name for path in paths), 4)
    facts = [Path(path).stat() for path in paths if Path(path).is_file()]
    if not facts:
        return [names, None, None]
    size = sum(fact.st_size for fact in facts) / 1000
    changed = datetime.datetime.fromtimestamp(max(fact.st_mtime for fact in facts))
    return [
        names,
        f"{size:,.0f} kB" if size < 10_000 else f"{size / 1000:,.0f} MB",
        f"{changed:%Y-%m-%d %H:%M}",
    ]


def _crs_name(crs: str) -> str:
    reference = spatial_reference(crs)
    code = reference.GetAuthorityCode(None)
    return str(reference.GetName()) + (f" ({reference.GetAuthorityName(None)}:{code})" if code else "")
