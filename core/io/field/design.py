"""How plots were laid out: the size of each, its slope, its nested circles, or its prism."""

from __future__ import annotations

import numpy as np

from ...data.plots import PlotDesign
from ...runtime.errors import CrownwiseError, listing
from ..features import Features
from .columns import Column, Columns
from .vocabulary import UNIT_SIZES

_LARGEST_PLOT_HA = 1.0
# No plot is under this many square metres, or over this many hectares.
_HECTARES_OR_SQUARE_METRES = 5.0
# Metric prisms count 0.5 to 9 m²/ha, and American ones 5 to 80 ft²/acre.
_LARGEST_METRIC_BAF = 9.5
_STEEPEST = np.radians(70)


def read_design(cells: Features, columns: Columns, radius: float | None) -> PlotDesign:
    """`radius` serves the plots that state no size. Polygons state theirs, but may still be nested."""
    is_drawn, job = columns.layer.geometry == "polygon", columns.job
    radii = [column for column in columns.all("radius") if _holds_numbers(cells, column)]
    sized = radii or [c for c in columns.all("area") if not is_drawn and _is_plots(cells, columns, c, radius)]
    limits = columns.all("dbh_limit")
    if not limits and len(sized) > 1:
        sized = _without_nesting(cells, columns, sized, is_drawn or bool(radius))
    if is_drawn and len(sized) < 2:
        sized = []
    circles = np.column_stack(
        [hectares_in(cells, columns, c) for c in sized] or [np.full(len(cells), np.nan)]
    )
    circles = np.sort(circles, axis=1)
    hectares = np.fmax.reduce(circles, axis=1)
    if radius and not is_drawn:
        given = np.pi * radius**2 / 10_000
        if (np.abs(hectares / given - 1) > 0.01).any():
            job.warn(
                f"The plots' sizes come from {columns.subject(sized[0])}, and PLOT_RADIUS serves only those with "
                f"none. For PLOT_RADIUS throughout, set COLUMNS to {sized[0].name}=ignore."
            )
        hectares = np.where(np.isnan(hectares), given, hectares)
    thresholds = _thresholds(cells, columns, sized, limits)
    shares = np.nan_to_num(circles[:, :-1] / hectares[:, None], nan=1.0)
    prism = columns.first("baf")
    factors = basal_area_factors(cells, columns, prism) if prism else np.full(len(cells), np.nan)
    if not is_drawn and np.isfinite(hectares).any():
        hectares = hectares * _level_share(cells, columns, sized)
    return PlotDesign(hectares, thresholds, shares, factors)


def hectares_in(cells: Features, columns: Columns, column: Column) -> np.ndarray:
    """Takes a column of radii or of areas."""
    values = cells.numbers(column.name)
    values = np.where((values > 0) & np.isfinite(values), values, np.nan)
    if column.heading.role == "radius":
        return np.pi * (values * columns.length(column, "the plot's radius", "m")) ** 2 / 10_000
    if not (unit := column.heading.unit("area")):
        unit = _likely_area_unit(values)
        columns.job.warn(
            f"{columns.subject(column)} states no unit, and is taken to be in {unit}. For another, head it like "
            "area_m2, area_ha or area_acres."
        )
    columns.take(column, f"the plot's area in {unit}")
    return values * UNIT_SIZES[unit]


def basal_area_factors(
    cells: Features, columns: Columns, column: Column, is_imperial: bool = False
) -> np.ndarray:
    """Takes a column of prism factors, and gives them in m²/ha."""
    values, units = cells.numbers(column.name), {*column.heading.units}
    is_metric = bool(units & {"m²", "ha", "m"})
    is_imperial = not is_metric and (is_imperial or bool(units & {"ft²", "acres", "feet"}))
    if not (is_metric or is_imperial) and (values > _LARGEST_METRIC_BAF).any():
        is_imperial = True
        columns.job.warn(
            f"{columns.subject(column)} reaches {np.nanmax(values):g}, so it is taken to be in ft²/acre. If it is in "
            f"m²/ha, set COLUMNS to {column.name}=baf_m2_ha."
        )
    columns.take(column, f"the basal area factor in {'ft²/acre' if is_imperial else 'm²/ha'}")
    return np.where(values > 0, values, np.nan) * (0.3048**2 / UNIT_SIZES["acres"] if is_imperial else 1)


def _without_nesting(cells: Features, columns: Columns, sized: list[Column], has_size: bool) -> list[Column]:
    """Several sizes with no diameter to part them: one size in two units, or else circles that cannot be used."""
    silent = Columns(columns.layer, columns.job.silent())
    first, *others = (hectares_in(cells, silent, column) for column in sized)
    if not any((np.abs(other / first - 1) > 0.05).any() for other in others):
        return sized[:1]
    if not has_size:
        return sized
    columns.job.warn(f"{_unparted(columns, sized)} As it is, those columns are not used.")
    return []


def _unparted(columns: Columns, sized: list[Column]) -> str:
    return (
        f"{columns.layer.name} has nested circles ({listing(column.name for column in sized)}), but does not say "
        "which stems each holds. Add a column such as dbh_limit_cm for each diameter at which a larger circle "
        "begins, or set COLUMNS to ignore all sizes but one."
    )


def _likely_area_unit(values: np.ndarray) -> str:
    return "m²" if np.nanmax(values, initial=0) >= _HECTARES_OR_SQUARE_METRES else "ha"


def _holds_numbers(cells: Features, column: Column) -> bool:
    try:
        return bool((cells.numbers(column.name) > 0).any())
    except CrownwiseError:
        if column.is_chosen or column.heading.units:
            raise
        return False


def _is_plots(cells: Features, columns: Columns, column: Column, radius: float | None) -> bool:
    """Beside PLOT_RADIUS, a large area is that of the stand in which the plot lies."""
    if not _holds_numbers(cells, column):
        return False
    if column.is_chosen or not radius or "plot" in column.heading.words:
        return True
    values, unit = cells.numbers(column.name), column.heading.unit("area")
    if unit and np.nanmax(values) * UNIT_SIZES[unit] <= _LARGEST_PLOT_HA:
        return True
    columns.job.warn(
        f"{columns.subject(column)} is not used, since PLOT_RADIUS is given. If it is the plot's own area, leave "
        "PLOT_RADIUS empty."
    )
    return False


def _thresholds(cells: Features, columns: Columns, sized: list[Column], limits: list[Column]) -> np.ndarray:
    """The diameters in cm at which each circle gives way to the next."""
    steps = max(len(sized) - 1, 0)
    if not steps:
        return np.empty((len(cells), 0))
    if len(limits) not in (steps, steps + 1):
        raise CrownwiseError(_unparted(columns, sized))
    meaning = "the diameter at which a circle begins"
    cm = [cells.numbers(column.name) * 100 * columns.length(column, meaning, "cm") for column in limits]
    # A limit for each circle starts with the least diameter that was measured at all.
    return np.sort(np.column_stack(cm), axis=1)[:, len(limits) - steps :].round(6)


def _level_share(cells: Features, columns: Columns, sized: list[Column]) -> np.ndarray:
    """What is left on the map of an area that was laid out along the slope."""
    column, level = columns.first("slope"), np.ones(len(cells))
    if not column or not _holds_numbers(cells, column):
        return level
    if any({"horizontal", "horiz"} & {*size.heading.words} for size in sized):
        return level
    name, subject, unit = column.name, columns.subject(column), column.heading.unit("angle")
    if not unit:
        columns.job.warn(
            f"{subject} states no unit, and is not used, so the plots' sizes are taken as horizontal. If they were "
            f"measured along the slope, set COLUMNS to {name}=slope_deg or {name}=slope_pct."
        )
        return level
    values = np.nan_to_num(cells.numbers(columns.take(column, f"the slope in {unit}")))
    angles = np.abs(np.arctan(values / 100) if unit == "percent" else values * UNIT_SIZES[unit])
    if (angles > _STEEPEST).any():
        raise CrownwiseError(f"{subject} holds slopes of over 70°. Correct or empty them, or mend the unit.")
    (columns.job.read_as if column.is_chosen else columns.job.warn)(
        f"By {subject}, the plots are taken as laid out along the slope, which makes them up to "
        f"{1 - np.cos(angles.max()):.0%} smaller on the map. If their sizes are horizontal, set COLUMNS to "
        f"{name}=ignore."
    )
    return np.cos(angles)
