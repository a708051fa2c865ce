"""Turns a stem list as it was kept into one with our own fields, in our units, a row for each standing stem."""

from __future__ import annotations

import numpy as np

from ...data.fields import DBH, OFFSET_EAST, OFFSET_NORTH, Field
from ...data.taxa import fia_name, identify
from ...geometry.wkb import from_wkb
from ...runtime.errors import CrownwiseError
from .columns import Columns
from .forks import with_diameters
from .headings import IGNORE
from .rows import Rows
from .selection import STATUS_ROLES, one_census, standing
from .sizes import with_heights
from .vocabulary import UNIT_SIZES
from .weights import with_weights

PLOT = Field("plot", "text")
_WIDEST_PLOT_M = 330.0


def is_stem_list(columns: Columns) -> bool:
    """Whether a layer was kept in the field, and is not of detected or drawn crowns, which may be millions."""
    layer = columns.layer
    if layer.geometry == "polygon" or layer.find("edge"):
        return False
    if layer.geometry == "none":
        return True
    return bool(columns.stem_sizes() or columns.first(*STATUS_ROLES, "census", "bearing", "east"))


def read_stem_list(columns: Columns, *, positions_only: bool = False) -> Rows:
    """With `positions_only`, there is a row for each tree, and its diameters and weights are not read."""
    rows = Rows(columns)
    # Whoever reads our copy of the list is not told to ignore them again.
    rows.drop([name for name, meaning in columns.layer.meanings.items() if meaning == IGNORE])
    _name_plots(rows, columns)
    rows = standing(one_census(rows, columns), columns)
    if tag := columns.first("tag"):
        columns.take(tag, "the tree")
    columns.job.check()
    with_heights(rows, columns)
    _add_offsets(rows, columns)
    if positions_only:
        return rows
    rows = with_diameters(rows, columns)
    columns.job.check()
    _name_species(rows, columns)
    with_weights(rows, columns)
    if (name := rows.find(DBH.name)) and not columns.first("crown_d", "crown_area"):
        lacking = np.isnan(rows.cells.numbers(name))
        if lacking.any():
            columns.job.warn(
                f"These stems of {rows.name} have no diameter, so each counts as the mean stem of its plot: "
                f"{rows.named(lacking)}."
            )
    return rows


def _name_plots(rows: Rows, columns: Columns) -> None:
    """Field sheets may name a plot on its first row alone."""
    if not (column := columns.first("plot")):
        return
    names = rows.cells.texts(columns.take(column, "the plot"))
    given = list(filter(None, names))
    if names and names[0] and len(set(given)) == len(given) <= len(names) / 2:
        columns.take(column, "the plot, down to the next that it names")
        last = np.maximum.accumulate([row if name else 0 for row, name in enumerate(names)])
        rows.put(Field(column.name, "text"), np.array(names)[last])
    if column.is_chosen and column.name.lower() != PLOT.name:
        rows.put(PLOT, [name or None for name in rows.cells.texts(column.name)])


def _name_species(rows: Rows, columns: Columns) -> None:
    """Adds `species` where that takes more than one column, or a table of codes."""
    species, genus = columns.first("species", "epithet", "fia_code"), columns.first("genus")
    if genus and species and not species.is_chosen:
        species = columns.first("epithet") or species
    names = rows.cells.texts(columns.take(species, "the species")) if species else [""] * rows.count
    if species and species.heading.role == "fia_code":
        names = list(map(fia_name, names))
    elif genus:
        genera = rows.cells.texts(columns.take(genus, "the genus"))
        names = list(map(_with_genus, genera, names))
    elif not species or species.name == "species":
        return
    rows.put(Field("species", "text"), [name or None for name in names])


def _with_genus(genus: str, name: str) -> str:
    """The name beside a genus may be an epithet, or may be whole already."""
    is_whole = name.lower().startswith(genus.lower()) or identify(name).epithet
    return name if is_whole else f"{genus} {name}".strip()


def _local_positions(rows: Rows, columns: Columns) -> np.ndarray | None:
    """The stems' x and y, where those are small and the plots would lie on top of each other."""
    plot = columns.first("plot")
    if not plot or rows.geometry != "point" or np.abs(rows.bounds).max() > _WIDEST_PLOT_M:
        return None
    xy = np.column_stack(from_wkb(rows.cells.wkb).centroids())
    placed = np.isfinite(xy[:, 0])
    plots = np.unique(np.array(rows.cells.texts(plot.name))[placed], return_inverse=True)[1]
    if len(plots) < 3 * len({*plots}) or not len(plots):
        return None
    if plots.max() == 0:
        is_around_origin = (np.nanmin(xy, axis=0) < 0).all() and (np.nanmax(xy, axis=0) > 0).all()
        return xy if is_around_origin and not rows.crs else None
    centres = np.column_stack([np.bincount(plots, axis) / np.bincount(plots) for axis in xy[placed].T])[plots]
    return xy if centres.var(axis=0).sum() < (xy[placed] - centres).var(axis=0).sum() else None


def _add_offsets(rows: Rows, columns: Columns) -> None:
    """Adds the metres from the plot's centre, where they are given as such or as a bearing and a distance."""
    east, north, bearing, distance = map(columns.first, ("east", "north", "bearing", "distance"))
    if (local := _local_positions(rows, columns)) is not None:
        columns.job.read_as(f"The positions in {rows.name} are taken as metres from each plot's centre.")
        rows.forget_positions()
        if not (east and north):
            rows.put(OFFSET_EAST, local[:, 0])
            rows.put(OFFSET_NORTH, local[:, 1])
            return
    if east and north:
        for field, column in ((OFFSET_EAST, east), (OFFSET_NORTH, north)):
            size = columns.length(column, f"the way {column.heading.role} of the plot's centre", "m")
            rows.put(field, size * rows.cells.numbers(column.name))
    elif bearing and distance:
        try:
            angles, lengths = rows.cells.numbers(bearing.name), rows.cells.numbers(distance.name)
        except CrownwiseError as error:
            columns.job.warn(f"The stems' bearings and distances are not used. {error}")
            return
        unit = bearing.heading.unit("angle") or (
            "gon" if ((angles > 360) & (angles <= 400)).any() else "degrees"
        )
        columns.take(bearing, f"the bearing from the plot's centre in {unit}")
        metres = lengths * columns.length(distance, "the horizontal distance from it", "m")
        metres[(angles < -180) | (angles > 400) | (lengths < 0)] = np.nan
        rows.put(OFFSET_EAST, metres * np.sin(angles * UNIT_SIZES[unit]))
        rows.put(OFFSET_NORTH, metres * np.cos(angles * UNIT_SIZES[unit]))
