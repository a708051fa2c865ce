"""Spreadsheets: the sheets that the user sees, with their dates as shown."""

from __future__ import annotations

import datetime
import html
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .features import Layer
from .tables import Table

WORKBOOK_ENDINGS = (".xlsx", ".xls", ".ods")
# GDAL counts every workbook's days from 1900.
_FROM_1904 = datetime.timedelta(days=1462)


def read_workbook(
    path: str, names: Sequence[str], open_sheet: Callable[[str], Layer], crs: str, job: Job
) -> Table:
    """The first of the sheets `names` that is visible and holds a table, with all such as its `sheets`."""
    settings = _settings(path)
    hidden = [name for name in names if name in _hidden_sheets(settings)] if len(names) > 1 else []
    if hidden:
        job.read_as(f"The hidden sheets of {Path(path).name} are not read: {listing(hidden)}.")
    is_1904 = bool(re.search(r'date1904="(1|true)"', settings))
    sheets, errors = {}, []
    for name in (name for name in names if name not in hidden):
        try:
            sheets[name] = Table(path, _rows(open_sheet(name), is_1904), crs, job)
        except CrownwiseError as error:
            errors.append((name, error))
    if not sheets:
        raise (
            errors[0][1] if errors else CrownwiseError(f"{Path(path).name} has no visible sheet. Unhide one.")
        )
    for name, problem in errors:
        if open_sheet(name).count:
            job.warn(f"The sheet {name} is not read. {problem}")
    first = next(iter(sheets.values()))
    first.sheets = sheets
    return first


def _rows(sheet: Layer, is_1904: bool) -> list[list[str]]:
    cells = sheet.read()
    rows = [list(row) for row in zip(*map(cells.texts, cells.columns))]
    if is_1904:
        rows = [[re.sub(r"^\d{4}/\d\d/\d\d", _four_years_on, cell) for cell in row] for row in rows]
    # GDAL makes up names where it has not taken the first row for the header.
    if not all(name.startswith("Field") for name in cells.columns):
        rows.insert(0, list(cells.columns))
    return rows


def _four_years_on(date: re.Match[str]) -> str:
    try:
        return f"{datetime.datetime.strptime(date[0], '%Y/%m/%d') + _FROM_1904:%Y/%m/%d}"
    except (ValueError, OverflowError):
        return date[0]


def _settings(path: str) -> str:
    """The XML that lists the sheets, which GDAL does not pass on. The old binary format has none."""
    if not zipfile.is_zipfile(path):
        return ""
    with zipfile.ZipFile(path) as archive:
        parts = {"xl/workbook.xml", "content.xml"} & {*archive.namelist()}
        return "".join(archive.read(part).decode("utf-8", "replace") for part in parts)


def _hidden_sheets(settings: str) -> set[str]:
    styles = re.findall(r'style:name="([^"]*)"[^>]*>\s*<style:table-properties[^>]*display="false"', settings)
    hidden = set()
    for tag in re.findall(r"<(?:\w+:)?(?:sheet|table) [^>]*>", settings):
        attributes = dict(re.findall(r'([\w-]+)="([^"]*)"', tag))
        if "hidden" in attributes.get("state", "").lower() or attributes.get("style-name") in styles:
            hidden.add(html.unescape(attributes.get("name", "")))
    return hidden
