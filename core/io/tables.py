"""Delimited text as spreadsheets save it."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import ogr

from ..data.fields import Field
from ..geometry.crs import spatial_reference
from ..geometry.shapes import Shapes
from ..geometry.wkb import from_wkb, to_wkb
from ..runtime.errors import CrownwiseError, gdal_errors
from ..runtime.job import Job
from .features import BATCH_ROWS, Features, Layer
from .field.headings import NAMING_ROLES, is_unit, read_heading
from .numbers import BLANKS, decimal_marks, parse_numbers

TABLE_ENDINGS = (".csv", ".tsv", ".txt")

_EASTINGS = ("x", "easting", "east", "x_m", "xcoord", "x_coord", "coord_x", "utm_x", "x_utm", "rechtswert")
_NORTHINGS = ("y", "northing", "north", "y_m", "ycoord", "y_coord", "coord_y", "utm_y", "y_utm", "hochwert")
_LONGITUDES, _LATITUDES = ("longitude", "lon", "long", "lng", "longitud"), ("latitude", "lat", "latitud")

_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|summe|gesamt|somme|moyenne):?", re.I)


class Table(Layer):
    """A table in memory. Columns named x and y, longitude and latitude, or WKT give its geometry.

    `texts` are its cells as they were typed, and `sheets` all the tables of its workbook.
    """

    sheets: Mapping[str, Table] = {}

    def __init__(self, path: str, rows: list[list[str]], crs: str, job: Job) -> None:
        self.name, self.paths, self.crs = Path(path).name, (path,), crs
        header, records = _header_and_records(rows, self.name)
        units, records = _units_and_records(header, records)
        records = _without_totals(records, self.name, job)
        self.count = len(records)
        self.texts = texts = {name: [record[i] for record in records] for i, name in enumerate(header)}
        for name, column in texts.items():
            if unit := _unit_in_cells(name, column):
                texts[name], units[name] = [text.removesuffix(unit).strip() for text in column], unit
        self.units = units
        # Columns that can be read only one way settle those that could be read either way.
        certain = {marks for column in texts.values() if len(marks := decimal_marks(column)) == 1}
        mark = certain.pop() if len(certain) == 1 else ""
        typed = [_typed(name, column, mark) for name, column in texts.items()]
        self.fields = [field for field, _ in typed]
        self._columns = {field.name: values for field, values in typed}
        self._geometries = self._locate(job)
        shapes = from_wkb(self._geometries)
        has_outlines = (np.diff(shapes.ring_starts) > 1).any()
        self.geometry = "none" if not len(shapes.xy) else "polygon" if has_outlines else "point"
        corners = shapes.xy if len(shapes.xy) else np.zeros((1, 2))
        (west, south), (east, north) = corners.min(axis=0), corners.max(axis=0)
        self.bounds = west, south, east, north

    def batches(self, names: Iterable[str] | None = None, rows: int = BATCH_ROWS) -> Iterator[Features]:
        wanted = list(self._columns if names is None else names)
        for start in range(0, self.count, rows):
            columns = {name: self._columns[name][start : start + rows] for name in wanted}
            yield Features(columns, self._geometries[start : start + rows], self.crs, self.name)

    def _locate(self, job: Job) -> list[bytes | None]:
        cells = Features(self._columns, [], source=self.name)
        if outline := self.find("wkt"):
            self.fields = [field for field in self.fields if field.name != outline]
            with gdal_errors(
                f"Field {outline} of {self.name} is not all WKT", "Correct or empty those cells."
            ):
                shapes = [ogr.CreateGeometryFromWkt(text) if text else None for text in cells.texts(outline)]
            del self._columns[outline]
            return [shape and bytes(shape.GetLinearGeometry().ExportToIsoWkb(ogr.wkbNDR)) for shape in shapes]
        east, north = self.find(*_EASTINGS), self.find(*_NORTHINGS)
        if not (east and north):
            east, north = self.find(*_LONGITUDES), self.find(*_LATITUDES)
            if not (east and north):
                return [None] * self.count
            self.crs = self.crs or spatial_reference("EPSG:4326").ExportToWkt()
        x, y = cells.numbers(east), cells.numbers(north)
        if not self.crs and _look_like_degrees(x, y):
            job.warn(f"{east} and {north} of {self.name} look like degrees, and are taken as WGS 84.")
            self.crs = spatial_reference("EPSG:4326").ExportToWkt()
        points = to_wkb(Shapes.points(x, y))
        return [point if known else None for point, known in zip(points, np.isfinite(x + y))]


def read_table(path: str, crs: str, job: Job) -> Table:
    """Reads delimited text, whatever its encoding, separator and decimal mark."""
    name = Path(path).name
    try:
        text = _decoded(Path(path).read_bytes(), name, job)
        text = re.sub(r"\A\"?sep=.\"?\s*[\r\n]", "", text)
        readings = {
            mark: list(csv.reader(io.StringIO(text, newline=None), delimiter=mark)) for mark in "\t;|,"
        }
    except OSError as error:
        raise CrownwiseError(f"{name} could not be opened ({error.strerror}). Check the path.") from None
    except (csv.Error, UnicodeError) as error:
        raise CrownwiseError(
            f"{name} is not a readable table ({error}). Save it again as CSV UTF-8."
        ) from None
    separator = max(readings, key=lambda mark: _regularity(readings[mark]))
    return Table(path, readings[separator], crs or _crs_beside(Path(path)), job)


def _crs_beside(path: Path) -> str:
    """The CRS in a .prj file of the same name, as GDAL and QGIS write it for a table."""
    sidecar = path.with_suffix(".prj")
    return spatial_reference(sidecar.read_text(errors="replace")).ExportToWkt() if sidecar.is_file() else ""


def _look_like_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether positions fit on the globe, and lie too close together to be in metres."""
    points = np.column_stack([x, y])[np.isfinite(x + y)]
    if len(points) < 2 or (np.abs(points) > (180, 90)).any():
        return False
    return bool(np.ptp(points, axis=0).max() < 3 and (points.round(2) != points).any())


def _decoded(data: bytes, name: str, job: Job) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig").rstrip("\x1a")
    except UnicodeDecodeError:
        text = data.decode("utf-8-sig", "replace")
        if 2 * text.count("\ufffd") < sum(not letter.isascii() for letter in text):
            job.warn(f"{name} has a few damaged letters, which are shown as \ufffd.")
            return text
        job.warn(
            f"{name} is not UTF-8, so it is read as Windows-1252. If names look wrong, save it as CSV UTF-8."
        )
        return data.decode("cp1252", "replace")


def _regularity(rows: list[list[str]]) -> int:
    """How many rows share the commonest width, where that is more than one column."""
    widths = Counter(len(row) for row in rows if any(row)).most_common(1)
    return widths[0][1] if widths and widths[0][0] > 1 else 0


def _header_and_records(rows: list[list[str]], name: str) -> tuple[list[str], list[list[str]]]:
    """Drops titles above the header, rows of dashes, and empty rows and columns."""
    lines = [(n, cells) for n, row in enumerate(rows, 1) if any(cells := [_cleaned(cell) for cell in row])]
    if not lines:
        raise CrownwiseError(f"{name} is empty. It needs a row of column names, and a row for each record.")
    filled = [sum(map(bool, cells)) for _, cells in lines]
    widest = max(filled)
    first = next(i for i, count in enumerate(filled) if count >= min(2, widest) and 2 * count > widest)
    header = lines[first][1]
    records = []
    for number, cells in lines[first + 1 :]:
        if any(cells[len(header) :]):
            raise CrownwiseError(
                f"Line {number} of {name} has {len(cells)} values under {len(header)} column names. "
                "Put quotes around values that hold the separator, such as decimal commas."
            )
        if cells != header and any(cell.strip("-–—_=") for cell in cells):
            records.append(cells + [""] * (len(header) - len(cells)))
    used = [i for i, title in enumerate(header) if title or any(record[i] for record in records)]
    titles = [header[i] or f"field_{i + 1}" for i in used]
    if twice := [title for title, count in Counter(map(str.lower, titles)).items() if count > 1]:
        raise CrownwiseError(f"{name} has two columns named {twice[0]}. Rename one of them.")
    return titles, [[record[i] for i in used] for record in records]


def _cleaned(cell: str) -> str:
    """One spelling of each accent and of a space, with no padding, nor the apostrophe that guards a formula."""
    cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\0", "").strip()
    return cell[1:].strip() if cell.startswith(("'=", "'+", "'-", "'@", "'\t", "'\r")) else cell


def _units_and_records(header: list[str], records: list[list[str]]) -> tuple[dict[str, str], list[list[str]]]:
    """What a row of units under the header says of each column of numbers, and the other rows."""
    if len(records) < 2 or any(decimal_marks([cell]) for cell in records[0] if cell.lower() not in BLANKS):
        return {}, records
    units = {
        name: cell
        for i, (name, cell) in enumerate(zip(header, records[0]))
        if is_unit(cell) and any(record[i] and decimal_marks([record[i]]) for record in records[1:])
    }
    return units, records[1:] if units else records


def _unit_in_cells(heading: str, texts: list[str]) -> str:
    """The unit that follows every number in a column of measurements, as in "31 cm"."""
    if read_heading(heading).role in ("", *NAMING_ROLES):
        return ""
    matches = (re.fullmatch(r"[\d.,]*\d ?(\D+[23]?)", text) for text in texts if text.lower() not in BLANKS)
    units = {match[1] if match else "" for match in matches}
    return unit if len(units) == 1 and is_unit(unit := units.pop()) else ""


def _without_totals(records: list[list[str]], name: str, job: Job) -> list[list[str]]:
    """Drops rows of totals at the foot, which would pass for records."""
    while records and _TOTAL.fullmatch(label := next(filter(None, records[-1]), "")):
        job.warn(f"The row '{label}' at the foot of {name} is skipped.")
        records = records[:-1]
    return records


def _typed(name: str, texts: list[str], decimal_mark: str) -> tuple[Field, list[Any]]:
    """Numbers where the whole column is numbers. Codes such as 007, 1.10 and 1E1 stay text."""
    as_text = Field(name, "text"), [text or None for text in texts]
    if any(re.fullmatch(r"0\d+|\d{16,}", text) for text in texts) or _are_names(name, texts):
        return as_text
    try:
        numbers = parse_numbers(texts, name, decimal_mark)
    except CrownwiseError:
        # Asking this column for numbers raises the error again, and until then it does no harm.
        return as_text
    if np.isnan(numbers).all():
        return as_text
    if all(np.isnan(number) or re.fullmatch(r"[+-]?\d+", text) for text, number in zip(texts, numbers)):
        return Field(name, "integer"), [None if np.isnan(number) else int(number) for number in numbers]
    return Field(name), numbers.tolist()


def _are_names(heading: str, texts: list[str]) -> bool:
    """Whether a column names things, in a way that its numbers would not keep."""
    role, given = read_heading(heading).role, set(texts) - {""}
    if role in NAMING_ROLES:
        return not all(re.fullmatch(r"-?\d+([.,]0)?|\d[.,]\d+[eE]\+\d+", text) for text in given)
    if role or heading.lower() in (*_EASTINGS, *_NORTHINGS, *_LONGITUDES, *_LATITUDES):
        return False
    # Under any other heading, 1.1 beside 1.10 shows it, since a spreadsheet writes one number in one way.
    collide = any(re.fullmatch(r"\d+[.,]\d*[1-9]", text) and f"{text}0" in given for text in given)
    return collide or (bool(given) and all(re.fullmatch(r"\d+[eE]\d+", text) for text in given))
