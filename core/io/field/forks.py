"""Rows with several diameters: the stems of a fork, one stem measured twice, or one at several dates."""

from __future__ import annotations

import itertools

import numpy as np

from ...data.fields import DBH, FORK
from ...runtime.errors import CrownwiseError, listing
from .columns import Column, Columns
from .headings import read_heading
from .rows import Rows
from .sizes import MIN_STEMS_TO_JUDGE, MIN_VALUES_TO_JUDGE, check_units, diameters_in, is_ours

_MAX_FORKS = 50
# What a row holds for the whole tree, which its further stems must not repeat.
_TOTALS = ("agb_kg", "carbon_kg")


def with_diameters(rows: Rows, columns: Columns) -> Rows:
    """The rows with `dbh_cm`, and with one for each stem of a forked tree."""
    if not (found := columns.stem_sizes()):
        return rows
    main, others = found[0], [] if is_ours(columns) else found[1:]
    stems = [diameters_in(rows, columns, main)]
    check_units(rows, columns, main, stems[0])
    _warn_of_rivals(columns, main, others)
    further = _further_stems(others, main)
    for column in further:
        values = diameters_in(rows, columns, column, main.heading.unit("length") or "cm")
        if _measures_the_same(stems[0], values):
            stems[0] = _combined(stems[0], values, main, column, columns)
        else:
            columns.take(column, "the diameter of a fork's further stem")
            stems.append(values)
    if len(stems) == 1 and (counts := columns.first("forks")):
        if counts.is_chosen:
            stems = _equal_stems(rows, columns, counts, stems[0])
            further.append(counts)
        elif not is_ours(columns) and any(rows.cells.texts(counts.name)):
            columns.job.warn(
                f"{columns.subject(counts)} is not used, so each row is one stem. If it counts the stems whose "
                f"combined diameter the row gives, set COLUMNS to {counts.name}=forks."
            )
    if len(stems) == 1:
        rows.put(DBH, stems[0])
        return rows
    rows.drop([column.name for column in further])
    return _row_for_each_stem(rows, np.column_stack(stems), main, columns)


def _warn_of_rivals(columns: Columns, main: Column, others: list[Column]) -> None:
    """Those of another year, or a bare dbh beside dbh_cm, may hold other values."""
    rivals = [
        name
        for name, (_, word, units, number, _), _ in others
        if number > 1900 or (word == main.heading.word and not (units or number))
    ]
    if rivals and not (main.is_chosen or columns.stated.census):
        columns.job.warn(
            f"{columns.layer.name} has diameters in {listing(rivals)} too, and {main.name} is used. For another, "
            "set DBH_FIELD."
        )


def _further_stems(others: list[Column], main: Column) -> list[Column]:
    """Those headed dbh2, dbh3 and so on beside dbh or dbh1. A lone d7 is the diameter at 7 m."""
    numbered = {c.heading.number: c for c in others if c.heading.word == main.heading.word}
    if main.heading.number > 1:
        return []
    return [numbered[number] for number in itertools.takewhile(numbered.__contains__, itertools.count(2))]


def _measures_the_same(first: np.ndarray, second: np.ndarray) -> bool:
    """A second stem is rare and of any size. A second measurement is on most rows, and near the first."""
    both = np.isfinite(first + second)
    if both.sum() < max(0.7 * np.isfinite(first).sum(), MIN_STEMS_TO_JUDGE):
        return False
    return bool(np.median(np.abs(np.log(second[both] / first[both]))) < 0.15)


def _combined(
    first: np.ndarray, second: np.ndarray, main: Column, column: Column, columns: Columns
) -> np.ndarray:
    both = np.isfinite(first + second)
    columns.take(column, f"a second measurement, which is averaged with {main.name}")
    if both.sum() >= MIN_VALUES_TO_JUDGE and abs(np.mean(np.sign(second - first)[both])) > 0.8:
        columns.job.warn(
            f"{columns.subject(column)} is averaged with {main.name}, as if taken across the same stem, yet it lies "
            f"on one side of it throughout. If it is another census, set COLUMNS to {main.name}=ignore or "
            f"{column.name}=ignore. If it is another stem, give it a row of its own."
        )
    return np.where(both, (first + second) / 2, np.fmax(first, second))


def _equal_stems(rows: Rows, columns: Columns, column: Column, combined: np.ndarray) -> list[np.ndarray]:
    """Stems that share the basal area of a combined diameter."""
    counts = rows.cells.numbers(columns.take(column, "the number of stems that share the diameter"))
    counts = np.fmax(counts, 1).round()
    if counts.max(initial=1) > _MAX_FORKS:
        raise CrownwiseError(f"{columns.subject(column)} gives a tree over {_MAX_FORKS} stems. Correct it.")
    return [
        np.where(counts > i, combined / np.sqrt(counts), np.nan) for i in range(int(counts.max(initial=1)))
    ]


def _row_for_each_stem(rows: Rows, diameters: np.ndarray, main: Column, columns: Columns) -> Rows:
    layer, job = columns.layer, columns.job
    present = np.isfinite(diameters)
    present[:, 0] = True
    tree, stem = np.nonzero(present)
    is_further = stem > 0
    job.read_as(f"{rows.name} has {is_further.sum():,} further stems of forked trees, and each gets a row.")
    rows = rows.take(tree)
    for field in rows.fields:
        is_total = field.name.lower() in _TOTALS or read_heading(layer.heading(field.name)).role == "volume"
        if field.name == main.name or is_total:
            own = np.array(rows.cells.columns[field.name], object)
            own[is_further] = None if field.name == main.name else 0
            rows.put(field, own)
    rows.put(DBH, diameters[tree, stem])
    rows.put(FORK, np.cumsum(present, axis=1)[tree, stem])
    return rows
