"""What a row of a stem list stands for: so many stems on its plot, or so many on each hectare."""

from __future__ import annotations

import numpy as np

from ...data.fields import DBH, ROW_PER_HA, ROW_STEMS
from ...data.labels import encode_labels
from ...data.quantities import basal_area
from ...runtime.errors import CrownwiseError
from .columns import Column, Columns
from .design import basal_area_factors, hectares_in
from .rows import Rows
from .sizes import is_imperial
from .vocabulary import ROLES, STEM_COUNTS, UNIT_SIZES

# The stems of the largest circle have a relative factor of 1, and few plots exceed a quarter of a hectare.
_LEAST_PER_HA = 4.0


def with_weights(rows: Rows, columns: Columns) -> None:
    """Adds `row_stems` and `row_per_ha`, where the list has anything to say of them."""
    if rows.find(ROW_STEMS.name, ROW_PER_HA.name):
        for field in (ROW_STEMS, ROW_PER_HA):
            if name := rows.find(field.name):
                columns.take(columns.named(name), f"the {field.alias.lower()}")
        return
    tally = next((column for column in columns.all("tally") if _is_tally(rows, columns, column)), None)
    stems = np.ones(rows.count)
    if tally:
        stems = np.nan_to_num(_amounts(rows, columns, tally, "the number of such stems"), nan=1.0)
    per_ha = np.full(rows.count, np.nan)
    # A bare "density" may be the wood's.
    if column := next((column for column in columns.all("per_area") if column.heading.unit("area")), None):
        per_ha = _per_hectare(rows, columns, column, column.heading.unit("area"))
    if column := columns.first("expansion"):
        factors = _amounts(rows, columns, column, "a factor on the stem's count")
        headed = column.heading.unit("area")
        if headed or (np.nanmin(factors, initial=np.inf) >= _LEAST_PER_HA and not column.is_chosen):
            unit = headed or ("acres" if is_imperial(columns) else "ha")
            per_ha = np.where(np.isnan(per_ha), stems * _per_hectare(rows, columns, column, unit), per_ha)
            if not headed and np.isfinite(factors).any():
                columns.job.warn(
                    f"{columns.subject(column)} is taken as stems per {unit.rstrip('s')}. If it multiplies the "
                    f"count on the plot, set COLUMNS to {column.name}=expansion."
                )
        else:
            stems = stems * np.nan_to_num(factors, nan=1.0)
    if (column := columns.first("baf")) and rows.find(DBH.name):
        factors = basal_area_factors(rows.cells, columns, column, is_imperial(columns))
        by_prism = stems * factors / basal_area(rows.cells.numbers(rows.require(DBH.name)))
        per_ha = np.where(np.isnan(per_ha), by_prism, per_ha)
    if np.isnan(per_ha).any() and (column := _own_plot_size(columns)):
        per_ha = np.where(np.isnan(per_ha), stems / hectares_in(rows.cells, columns, column), per_ha)
    if np.isfinite(per_ha).any():
        rows.put(ROW_PER_HA, per_ha)
    if (stems != 1).any() or np.isfinite(per_ha).any():
        rows.put(ROW_STEMS, stems)


def _own_plot_size(columns: Columns) -> Column | None:
    """The size of the circle on which each stem was counted. A bare "area" may be its crown's or its stand's."""
    for column in columns.all("radius", "area"):
        role, word, _, _, words = column.heading
        if column.is_chosen or {*words} & {*ROLES["plot"], "subplot"} or (role == "radius" and word != "r"):
            return column
    return None


def _per_hectare(rows: Rows, columns: Columns, column: Column, unit: str) -> np.ndarray:
    meaning = f"the stems that the row stands for per {unit.rstrip('s')}"
    return _amounts(rows, columns, column, meaning) / UNIT_SIZES[unit]


def _amounts(rows: Rows, columns: Columns, column: Column, meaning: str) -> np.ndarray:
    values = rows.cells.numbers(columns.take(column, meaning))
    if (bad := (values < 0) | np.isinf(values)).any():
        raise CrownwiseError(
            f"Field {columns.subject(column)} holds negative or endless values: {rows.named(bad)}. Correct or "
            "empty them."
        )
    return values


def _is_tally(rows: Rows, columns: Columns, column: Column) -> bool:
    """Such a heading may also number the trees, repeat the plot's count, or count the stems of a fork."""
    if column.is_chosen:
        return True
    name, subject, is_ours = column.name, columns.subject(column), column.name.lower() == "stems"
    try:
        values = rows.cells.numbers(name)
    except CrownwiseError:
        if column.heading.word in ("nombre", "n", "number"):
            return False
        raise
    if not (values > 1).any():
        return True
    if column.heading.word in STEM_COUNTS and (tag := columns.first("tag")):
        fate = "taken as a weight, so that a row counts that many times" if is_ours else "not used"
        columns.job.warn(
            f"{subject} is {fate}, though each row has its own {tag.name}. If a row is a forked tree with one "
            f"combined diameter, set COLUMNS to {name}=forks. If each of its stems has that diameter, set "
            f"{name}=tally."
        )
        return is_ours
    plot = columns.first("plot")
    plots = np.array(encode_labels(rows.cells.texts(plot.name))[0]) + 1 if plot else np.zeros(rows.count, int)
    sizes = np.bincount(plots)[plots]
    is_numbering = (
        rows.count > 4
        and sizes.max() > 2
        and len({*zip(plots, values)}) == rows.count
        and _runs_on(values, plots)
    )
    if not is_ours and (is_numbering or (values == sizes).all()):
        columns.job.warn(
            f"{subject} seems to {'number the trees' if is_numbering else 'count the whole plot'}, and is not "
            f"used. If a row stands for that many stems, set COLUMNS to {name}=tally."
        )
        return False
    return True


def _runs_on(values: np.ndarray, plots: np.ndarray) -> bool:
    steps = np.diff(values[np.lexsort((values, plots))])
    return bool(np.mean(steps == 1) > 0.6)
