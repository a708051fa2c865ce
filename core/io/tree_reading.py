"""Reads a layer of crowns, or a field stem list, into the tree table."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.fields import (
    DBH_SOURCE,
    EQUATION_USED,
    FROM_CROWN,
    GIVEN,
    HEIGHT_SOURCE,
    IS_LIVE,
    ROW_PER_HA,
    ROW_STEMS,
    VOLUME_FIELD,
    VOLUME_SOURCE,
)
from ..data.species import BROADLEAF, genus_facts, group_named
from ..data.trees import Trees, circle_diameter
from ..data.units import FOOT
from ..geometry.crs import MetricCRS
from ..geometry.shapes import Shapes
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .edited_crowns import warn_if_edited
from .features import Features, Layer
from .field.columns import Columns, TreeColumns
from .field.selection import STATUS_ROLES
from .field.sizes import DBH_CURE, DIAMETERS, HEIGHT_CURE, HEIGHTS, cm_per_unit, metres_per_unit, positive
from .field.stem_list import is_stem_list, read_stem_list
from .field.vocabulary import UNIT_SIZES
from .layer_records import read_origin, repeat_readings

_LABELS = {
    "species": "the species",
    "group": "conifer or broadleaf",
    "crown_class": "the crown class",
    "wood_density": "the wood density",
}
# Our own fields, which are taken as they are, and what an empty cell of each means.
_OWN_FIELDS = {"agb_kg": np.nan, "carbon_kg": np.nan, "volume_m3": np.nan, "edge": 0.0, "stems": 1.0}
_OWN_FIELDS_OF_LISTS = {ROW_PER_HA.name: np.nan, IS_LIVE.name: 1.0}
_MIN_BOXES = 5
_CUBIC_FEET = {"ft", "ft3", "cuft", "cf", "volcfgrs"}


class TreeReader:
    """The one reader of trees. It finds what each field means once, and then reads each batch of `layer`.

    For a stem list, `layer` is a copy in our own terms: one census, with a row for each standing stem.
    `fields` has the name of each role's field, and `scales` what turns it into our unit.
    """

    def __init__(self, layer: Layer, frame: MetricCRS, job: Job, stated: TreeColumns | None = None) -> None:
        self._frame, self._job = frame, job
        columns = Columns(layer, job, stated)
        repeat_readings(layer, job)
        self.is_stem_list = is_stem_list(columns)
        self.layer = read_stem_list(columns) if self.is_stem_list else layer
        self.fields: dict[str, str] = {}
        self.scales: dict[str, float] = {}
        self._find_sizes(columns)
        for role, meaning in _LABELS.items():
            if role == "species" and self.is_stem_list:
                self._add(role, self.layer.find(role))
            elif column := columns.first(role):
                self._add(role, columns.take(column, meaning))
        if self.fields.get("dbh", "").lower() == "dbh_cm":
            self._add("dbh_source", layer.find(DBH_SOURCE.name))
        self._add("height_source", layer.find(HEIGHT_SOURCE.name))
        self._find_volume(columns)
        for axis in "xy":
            self._add(axis, layer.find(axis))
        self._own = {name: found for name in _OWN_FIELDS if (found := self.layer.find(name))}
        if self.is_stem_list:
            self._own.pop("stems", None)
            sources = {"stems": ROW_STEMS.name, **{name: name for name in _OWN_FIELDS_OF_LISTS}}
            self._own.update(
                {name: found for name, field in sources.items() if (found := self.layer.find(field))}
            )
        if self.is_stem_list or not layer.find("edge"):
            ours = [*self.fields.values(), *self._own.values(), layer.find(EQUATION_USED.name) or ""]
            is_raw_list = self.is_stem_list and "dbh_source" not in self.fields
            columns.log(ours, name_the_rest=is_raw_list)
            if is_raw_list:
                columns.warn_of_untaken()
            if not self.is_stem_list and (status := columns.first(*STATUS_ROLES)):
                job.read_as(f"{columns.subject(status)} is not used, so every crown counts as alive.")

    def has(self, role: str) -> bool:
        outlined = self.layer.geometry == "polygon"
        return role in self.fields or (role == "crown_d" and (outlined or "crown_area" in self.fields))

    def read(self, batch: Features) -> Trees:
        """The sizes and species of some rows."""
        # Detection has already judged the unit of the crowns that it measured.
        is_detected = self.fields.get("height") == "height_m" and self.fields.get("crown_area") == "crown_m2"
        is_judged = is_detected or self.is_stem_list
        heights = HEIGHTS.checked(
            self._numbers(batch, "height"),
            self._subject("height"),
            HEIGHT_CURE,
            self._job,
            unit_is_known=is_judged,
        )
        species = self._texts(batch, "species")
        groups = self._groups(self._texts(batch, "group"), species)
        return Trees(
            {
                "height_m": heights,
                "h_src": self._texts(batch, "height_source"),
                "crown_d_m": self._crown_diameters(batch),
                "dbh_cm": self._stem_diameters(batch),
                "dbh_src": self._texts(batch, "dbh_source"),
                "given_m3": self._given_volumes(batch),
                "wood_density": grams_per_cm3(self._sizes(batch, "wood_density")),
                "species": species,
                "group": groups,
                "broadleaf": np.where(groups == "", np.nan, groups == BROADLEAF),
                "crown_class": self._texts(batch, "crown_class"),
            }
        )

    def read_all(self, plot_field: str = "") -> Trees:
        """All the trees, in their order, with positions, weights and any biomass. Outlines are not kept."""
        layer, job = self.layer, self._job
        labels = {"species": self.fields.get("species"), "plot": plot_field}
        source_fields = [layer.find(field.name) for field in (EQUATION_USED, VOLUME_SOURCE)]
        wanted = {*self.fields.values(), *self._own.values(), *filter(None, (plot_field, *source_fields))}
        table: dict[str, np.ndarray] = {}
        sources: list[set[str]] = [set(), set()]
        count, has_measured_stems = 0, False
        for batch in layer.batches(wanted):
            trees = self.read(batch)
            has_measured_stems |= bool(np.isfinite(trees.measured_dbh).any())
            x, y = batch.tops(self._frame)
            figures = {name: _own_numbers(batch, name, found) for name, found in self._own.items()}
            texts = {name: _shared_texts(batch.texts(found)) for name, found in labels.items() if found}
            figures = {"volume_m3": trees["given_m3"], **figures, "given_m3": np.full(len(batch), np.nan)}
            numbers = trees.with_columns(x=x, y=y, **figures).numbers_only().columns
            # Filled in place, since joining the batches at the end would take twice the memory.
            for name, column in {**numbers, **texts}.items():
                if name not in table:
                    table[name] = np.full(layer.count, np.nan, column.dtype)
                table[name][count : count + len(batch)] = column
            count += len(batch)
            for found, field in zip(sources, source_fields):
                found.update(filter(None, batch.columns[field] if field else ()))
            job.advance(count / layer.count)
        trees = Trees(table)
        origin = read_origin(layer, trees, self._frame, job)
        from_field = has_measured_stems and self.is_stem_list
        equations, volumes = (tuple(sorted(found)) for found in sources)
        origin = replace(origin, from_field=from_field, equations=equations, volumes=volumes)
        return replace(trees, origin=origin)

    def _find_sizes(self, columns: Columns) -> None:
        if self.is_stem_list:
            self._add("height", columns.first("height") and self.layer.find("height_m"))
            self._add("dbh", self.layer.find("dbh_cm") if columns.stem_sizes() else None)
        else:
            if column := columns.first("height"):
                self._add("height", column.name, metres_per_unit(columns, column))
            for column in columns.stem_sizes()[:1]:
                self._add("dbh", column.name, cm_per_unit(columns, column))
        if column := columns.first("crown_d"):
            self._add("crown_d", column.name, columns.length(column, "the crown's diameter", "m"))
        if column := columns.first("crown_area"):
            unit = column.heading.unit("area") or "m²"
            self._add(
                "crown_area", columns.take(column, f"the crown's area in {unit}"), UNIT_SIZES[unit] / 1e-4
            )

    def _find_volume(self, columns: Columns) -> None:
        """Beside a crown, a bare "volume" may be the crown's."""
        self._add("volume_source", self.layer.find(VOLUME_SOURCE.name))
        if ours := self.layer.find(VOLUME_FIELD.name):
            self._add("volume", ours)
        elif self.is_stem_list and (column := columns.first("volume")):
            words = {*column.heading.words}
            unit, size = (
                ("ft³", FOOT**3) if words & _CUBIC_FEET else ("dm³", 1e-3) if "dm" in words else ("m³", 1)
            )
            self._add("volume", columns.take(column, f"the stem's volume in {unit}"), size)

    def _add(self, role: str, name: str | None, scale: float = 1.0) -> None:
        if name:
            self.fields[role], self.scales[role] = name, scale

    def _subject(self, role: str) -> str:
        return f"{self.fields.get(role)} of {self.layer.name}"

    def _numbers(self, batch: Features, role: str) -> np.ndarray:
        if role not in self.fields:
            return np.full(len(batch), np.nan)
        return batch.numbers(self.fields[role]) * self.scales[role]

    def _sizes(self, batch: Features, role: str) -> np.ndarray:
        return positive(self._numbers(batch, role), self._subject(role), self._job)

    def _texts(self, batch: Features, role: str) -> np.ndarray:
        return (
            np.array(batch.texts(self.fields[role]), str) if role in self.fields else np.full(len(batch), "")
        )

    def _stem_diameters(self, batch: Features) -> np.ndarray:
        dbh = self._sizes(batch, "dbh")
        if not self.is_stem_list:
            measured = np.isfinite(dbh) & (self._texts(batch, "dbh_source") != FROM_CROWN)
            dbh[measured] = DIAMETERS.checked(dbh[measured], self._subject("dbh"), DBH_CURE, self._job)
        return dbh

    def _given_volumes(self, batch: Features) -> np.ndarray:
        """Those that are not our own estimates."""
        volumes = self._numbers(batch, "volume")
        if "volume_source" in self.fields:
            volumes[~np.isin(self._texts(batch, "volume_source"), ("", GIVEN))] = np.nan
        return np.where(volumes >= 0, volumes, np.nan)

    def _crown_diameters(self, batch: Features) -> np.ndarray:
        diameters = self._stated_diameters(batch)
        if self.layer.geometry != "polygon":
            return diameters
        edited = warn_if_edited(batch, self._frame, self._job)
        return np.where(np.isnan(edited), diameters, circle_diameter(edited))

    def _stated_diameters(self, batch: Features) -> np.ndarray:
        if "crown_d" in self.fields:
            return self._sizes(batch, "crown_d")
        if "crown_area" in self.fields or self.layer.geometry != "polygon":
            return circle_diameter(self._sizes(batch, "crown_area"))
        shapes = batch.shapes(self._frame)
        areas = shapes.areas()
        if are_boxes(self.layer, shapes):
            self._job.read_as(
                f"The crowns of {self.layer.name} are boxes, so each is taken as the ellipse within."
            )
            areas = areas * np.pi / 4
        return circle_diameter(np.where(areas > 0, areas, np.nan))

    def _groups(self, labels: np.ndarray, species: np.ndarray) -> np.ndarray:
        words, word_of = np.unique(labels, return_inverse=True)
        if unknown := [word for word in words if word and not group_named(word)]:
            self._job.warn(
                f"Field {self.fields['group']} holds values that mean neither conifer nor broadleaf, and "
                f"which are ignored: {listing(unknown)}."
            )
        stated = np.array([group_named(word) for word in words], str)[word_of]
        names, name_of = np.unique(species, return_inverse=True)
        implied = np.array([genus_facts(name).group for name in names], str)[name_of]
        return np.where(stated == "", implied, stated)


def read_trees(
    layer: Layer, frame: MetricCRS, job: Job, *, columns: TreeColumns | None = None, plot_field: str = ""
) -> Trees:
    """All the trees of a layer. `plot_field` becomes their column `plot`."""
    return TreeReader(layer, frame, job, columns).read_all(plot_field)


def grams_per_cm3(density: np.ndarray) -> np.ndarray:
    """Wood density given in either g/cm³ or kg/m³, whose ranges lie far apart."""
    return np.where(density > 10, density / 1000, density)


def are_boxes(layer: Layer, shapes: Shapes) -> bool:
    """Whether nearly all have four corners, as no traced or drawn crown has."""
    corners = np.diff(shapes.ring_starts) - 1
    return bool(layer.count >= _MIN_BOXES and len(corners) and np.mean(corners == 4) > 0.95)


def _own_numbers(batch: Features, name: str, spelling: str) -> np.ndarray:
    values = batch.numbers(spelling)
    if (values < 0).any() or np.isinf(values).any():
        raise CrownwiseError(
            f"Field {spelling} of {batch.source} holds negative or endless values. Correct or empty them."
        )
    return np.where(np.isnan(values), {**_OWN_FIELDS, **_OWN_FIELDS_OF_LISTS}[name], values)


def _shared_texts(texts: Sequence[str]) -> np.ndarray:
    """A column in which each different text takes memory only once."""
    return np.array([sys.intern(text) for text in texts], object)
