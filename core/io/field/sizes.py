"""The diameters and heights of a stem list: their units, and their codes for "not measured"."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...data.fields import DBH, HEIGHT
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ...runtime.limits import MAX_TREE_HEIGHT
from .columns import Column, Columns
from .rows import Rows

MIN_VALUES_TO_JUDGE, MIN_STEMS_TO_JUDGE = 10, 3
_MISSING_CODES = (99, 99.9, 99.99, 888, 999, 999.9, 999.99, 8888, 9999, 9999.9, 99999)
# Metres of height for each centimetre of diameter, between which the median stem of any forest lies.
_STOUTEST, _SLENDEREST = 0.15, 2.0
# Heights beside inches are likely to be feet, so less is needed to doubt them.
_SLENDEREST_BESIDE_INCHES = 1.1
_THICKEST_UNSTATED_CM, _SAPLING_M = 100.0, 8.0


@dataclass(frozen=True)
class PlausibleSizes:
    """No forest has a median beyond `max_median`, but millimetres and feet soon do."""

    unit: str
    max_median: float
    max_value: float

    def checked(
        self, values: np.ndarray, subject: str, cure: str, job: Job, *, unit_is_known: bool = False
    ) -> np.ndarray:
        """The values, with NaN for those that no tree can have. In a known unit, a grove of giants is believed."""
        values = positive(values, subject, job)
        known = values[np.isfinite(values)]
        limit = self.max_value if unit_is_known else self.max_median
        if len(known) >= MIN_VALUES_TO_JUDGE and np.median(known) > limit:
            raise CrownwiseError(
                f"Half the values in {subject} are over {limit:g} {self.unit}, so they seem to be "
                f"in another unit. {cure}"
            )
        if (known > self.max_value).any():
            job.warn(
                f"Values over {self.max_value:g} {self.unit} in {subject} are beyond any tree, and count as "
                "unknown."
            )
        return np.where(values > self.max_value, np.nan, values)


HEIGHTS, DIAMETERS = PlausibleSizes("m", 70.0, MAX_TREE_HEIGHT), PlausibleSizes("cm", 150.0, 1200.0)
DBH_CURE = "Set DBH_UNIT in estimatebiomass, or put the unit in the heading, as in dbh_mm."
HEIGHT_CURE = "Set HEIGHT_UNIT in estimatebiomass, or put the unit in the heading, as in height_ft."


def positive(values: np.ndarray, subject: str, job: Job) -> np.ndarray:
    if (values < 0).any():
        job.warn(f"Negative values in {subject} count as unknown.")
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def are_missing_codes(values: np.ndarray, gap: float) -> np.ndarray:
    """Which values are nines that stand for "not measured", being `gap` times the largest of the others."""
    nines = np.isin(values, _MISSING_CODES)
    largest = np.max(values[~nines & (values > 0)], initial=0)
    return nines & (values > gap * largest) & (largest > 0)


def cm_per_unit(columns: Columns, column: Column, default: str = "cm") -> float:
    """Takes a column of diameters or girths, and gives what turns it into diameters in cm."""
    is_girth, stated = column.heading.role == "girth", columns.stated.cm_per_unit
    meaning = "the stem's girth" if is_girth else "the stem's diameter"
    metres = columns.length(column, meaning, default, stated and stated / 100)
    return round(100 * metres, 9) / (math.pi if is_girth else 1)


def is_imperial(columns: Columns) -> bool:
    """Whether the diameters are in inches."""
    found = columns.stem_sizes()
    return columns.stated.cm_per_unit == 2.54 or bool(found and found[0].heading.unit("length") == "inches")


def metres_per_unit(columns: Columns, column: Column) -> float:
    return columns.length(column, "the height", "m", columns.stated.metres_per_unit)


def with_heights(rows: Rows, columns: Columns) -> None:
    """Adds `height_m`."""
    if column := columns.first("height"):
        metres = _measured(rows, columns, column) * metres_per_unit(columns, column)
        is_stated = columns.stated.metres_per_unit is not None or column.name in columns.layer.meanings
        known = is_stated or is_ours(columns)
        subject = columns.subject(column)
        rows.put(HEIGHT, HEIGHTS.checked(metres, subject, HEIGHT_CURE, columns.job, unit_is_known=known))


def is_ours(columns: Columns) -> bool:
    """Whether the diameters are those that estimating biomass wrote."""
    found = columns.stem_sizes()
    return bool(found and found[0].name.lower() == DBH.name and columns.layer.find("dbh_src"))


def _measured(rows: Rows, columns: Columns, column: Column) -> np.ndarray:
    """A column in its own unit, without what stands for "not measured"."""
    values = rows.cells.numbers(column.name)
    coded = are_missing_codes(values, 1.5)
    # One stem of 99 cm among thin ones is a veteran.
    if column.heading.role != "height" and np.sum(coded & (values < 100)) == 1:
        coded &= values >= 100
    coded |= values < 0
    if coded.any():
        codes = listing(f"{code:g}" for code in np.unique(values[coded]))
        columns.job.warn(
            f"In {columns.subject(column)}, {codes} is taken for “not measured”: {rows.named(coded)}."
        )
    return np.where(coded | ~(values > 0), np.nan, values)


def diameters_in(rows: Rows, columns: Columns, column: Column, default: str = "cm") -> np.ndarray:
    """Takes a column of diameters or girths, and gives diameters in cm."""
    cm = _measured(rows, columns, column) * cm_per_unit(columns, column, default)
    known = columns.stated.cm_per_unit is not None or is_ours(columns)
    return DIAMETERS.checked(cm, columns.subject(column), DBH_CURE, columns.job, unit_is_known=known)


def check_units(rows: Rows, columns: Columns, column: Column, dbh: np.ndarray) -> None:
    """Stops where a unit is not stated and the stems could not stand; warns where it is."""
    if np.isfinite(dbh).sum() < MIN_STEMS_TO_JUDGE or is_ours(columns):
        return
    typical, subject, job = float(np.nanmedian(dbh)), columns.subject(column), columns.job
    is_stated = bool(columns.stated.cm_per_unit or column.heading.unit("length"))
    tall = columns.first("height")
    height = rows.cells.numbers(rows.require(HEIGHT.name)) if tall else np.full(len(dbh), np.nan)
    both = np.isfinite(height + dbh)
    if tall and both.sum() >= MIN_STEMS_TO_JUDGE:
        slenderness, metres = np.median(height[both] / dbh[both]), np.median(height[both])
        lacks_unit = not (columns.stated.metres_per_unit or tall.heading.units)
        slenderest = _SLENDEREST_BESIDE_INCHES if lacks_unit and is_imperial(columns) else _SLENDEREST
        if slenderness < _STOUTEST or (slenderness > slenderest and metres > _SAPLING_M):
            problem = (
                f"By {column.name} and {tall.name} of {rows.name}, the typical stem is {np.median(dbh[both]):.3g} cm "
                f"thick and {metres:.3g} m tall, so one of them seems to be in another unit."
            )
            if not is_stated:
                raise CrownwiseError(f"{problem} {DBH_CURE} For heights, set HEIGHT_UNIT.")
            if slenderness > slenderest and lacks_unit:
                raise CrownwiseError(f"{problem} {HEIGHT_CURE}")
            job.warn(f"{problem} They are read as stated.")
            return
    elif typical > _THICKEST_UNSTATED_CM and not is_stated:
        raise CrownwiseError(
            f"Half the values in {subject} are over {_THICKEST_UNSTATED_CM:g}, so they seem to be in another "
            f"unit than cm. {DBH_CURE}"
        )
    elif typical > DIAMETERS.max_median:
        job.warn(f"Half the stems in {subject} are over {DIAMETERS.max_median:g} cm thick. Check their unit.")
    elif typical < 1 and not is_stated:
        job.warn(f"Half the values in {subject} are under 1 cm. If they are metres, set DBH_UNIT.")
    if (
        odd := (dbh > 150) & (dbh > 4 * np.nanpercentile(dbh, 90, method="lower")) & ~(height > 0.2 * dbh)
    ).any():
        job.warn(
            f"These values of {subject} are far above the rest, and are used as they are: {rows.named(odd)}."
        )
