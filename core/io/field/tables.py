"""Readies an input for the reader: the sheet of a workbook that is meant, and what the user says of its columns."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence

from ...data.labels import label_key
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ..features import Layer
from ..tables import Table
from .columns import Columns
from .headings import IGNORE, is_unit, read_heading

STEMS, PLOTS = "stems", "plots"
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
_UNNAMED = re.compile(r"(sheet|feuil(le)?|tabelle|hoja|foglio|folha|planilha|blad) ?\d+", re.I)


class FieldTables:
    """The inputs of one run. `meanings` gives columns the headings that they should have had."""

    def __init__(self, meanings: str | Mapping[str, str] | None, job: Job) -> None:
        self._meanings, self._job = (
            _parsed(meanings) if isinstance(meanings, str) else dict(meanings or {}),
            job,
        )
        self._unmatched = set(self._meanings)
        for name, meaning in self._meanings.items():
            heading = read_heading(meaning)
            if meaning != IGNORE and not (heading.role or heading.units or "plot" in heading.words):
                raise CrownwiseError(
                    f"COLUMNS gives {name} the meaning “{meaning}”, which is not known. Give a heading such as "
                    "dbh_mm, girth_cm, height_ft, species, plot, status, tally, radius_m, or ignore."
                )

    def stems(self, layer: Layer) -> Layer:
        return self._ready(layer, STEMS)

    def plots(self, layer: Layer) -> Layer:
        return self._ready(layer, PLOTS)

    def check(self) -> None:
        if self._unmatched:
            raise CrownwiseError(
                f"COLUMNS names {listing(sorted(self._unmatched))}, which no input has. Check the spelling."
            )

    def _ready(self, layer: Layer, holding: str) -> Layer:
        if isinstance(layer, Table) and len(layer.sheets) > 1:
            layer = self._of_sheets(layer, holding)
        return self._explained(layer)

    def _explained(self, layer: Layer) -> Layer:
        found = {name: own for name in self._meanings if (own := layer.find(name))}
        meanings = {own: self._meanings[name] for name, own in found.items()}
        layer.meanings = {own: f"{own} {said}" if is_unit(said) else said for own, said in meanings.items()}
        self._unmatched -= found.keys()
        return layer

    def _of_sheets(self, book: Table, holding: str) -> Layer:
        columns = {name: Columns(self._explained(sheet), self._job) for name, sheet in book.sheets.items()}
        with_stems = [name for name, own in columns.items() if own.stem_sizes()]
        if holding == STEMS:
            names = with_stems or [name for name, own in columns.items() if own.first("height", "species")]
        else:
            others = [name for name in columns if name not in with_stems] or with_stems
            names = [name for name in others if columns[name].first("plot", "stand")] or others
        joined = _joined({name: book.sheets[name] for name in names}, self._job) if names else None
        if joined is None:
            raise CrownwiseError(
                f"{book.name} has the sheets {listing(book.sheets, 30)}, and it is not clear which holds the "
                f"{holding}. Load that sheet in QGIS, or add |layername=NAME to the path."
            )
        rest = [name for name in book.sheets if name not in names]
        self._job.read_as(
            f"The {holding} of {book.name} are those of the sheet{'s' * (len(names) > 1)} {listing(names)}."
            + (f" Not used: {listing(rest)}." if rest else "")
        )
        joined.name, joined.paths = book.name, book.paths
        return joined


def _parsed(text: str) -> dict[str, str]:
    pairs = [entry.rpartition("=") for entry in re.split(r"[;\n]", text) if entry.strip()]
    if any(not name.strip() or "=" in name for name, _, _ in pairs):
        raise CrownwiseError(
            "COLUMNS must be pairs with semicolons between them, as in D=dbh_mm; slope=ignore."
        )
    return {name.strip(): meaning.strip().lower() for name, _, meaning in pairs}


def _joined(sheets: Mapping[str, Table], job: Job) -> Table | None:
    """Sheets of the same columns as one table, where each is a plot or a census of its own."""
    first, *others = sheets.values()
    if not others:
        return first
    if any(_layout(sheet) != _layout(first) for sheet in others):
        return None
    columns, years = Columns(first, job), [year[0] for name in sheets if (year := _YEAR.search(name))]
    plot, added = columns.first("plot"), {}
    plots = [
        {*map(label_key, sheet.texts[sheet.require(plot.name)])} - {""} for sheet in sheets.values() if plot
    ]
    if (plots and not any(a & b for a, b in itertools.combinations(plots, 2))) or (
        columns.first("census") and years
    ):
        pass
    elif len(set(years)) == len(sheets):
        added = {"year": years}
    elif not plot and all(re.search(r"\d", name) and not _UNNAMED.fullmatch(name) for name in sheets):
        added = {"plot": [_plot_name(name) for name in sheets]}
    else:
        return None
    rows: list[Sequence[str]] = [[*first.texts, *added]]
    for i, sheet in enumerate(sheets.values()):
        own = zip(*(sheet.texts[name] for name in map(sheet.require, first.texts) if name in sheet.texts))
        rows += [[*row, *(values[i] for values in added.values())] for row in own]
    joined = Table(first.paths[0], [list(row) for row in rows], first.crs, job)
    joined.units = first.units
    return joined


def _layout(sheet: Table) -> set[str]:
    return {label_key(sheet.heading(name)) for name in sheet.texts}


def _plot_name(sheet: str) -> str:
    """The 3 of "Plot 3"."""
    word, _, rest = sheet.replace("_", " ").partition(" ")
    return rest.strip() if rest and read_heading(word).role == "plot" else sheet
