"""Reads what is known of each tree from a layer of crowns or a field stem list."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..data.fields import DBH_SOURCE, FROM_CROWN, HEIGHT_NAMES
from ..data.species import genus_facts, group_named
from ..geometry.crs import MetricCRS
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT
from .features import Features, Layer

_USUAL_NAMES = {
    "height": HEIGHT_NAMES,
    "dbh": ("dbh_cm", "dbh", "diameter_cm"),
    "crown_d": ("crown_d_m", "crown_diameter_m"),
    "crown_area": ("crown_m2",),
    "group": ("group",),
    "species": ("species",),
    "crown_class": ("crown_class",),
    "wood_density": ("wood_density", "wood_dens"),
    "dbh_source": (DBH_SOURCE.name,),
    "x": ("x",),
    "y": ("y",),
}
_THICKEST_CM = 1200.0
# No forest has a median beyond these, but millimetres and feet soon do.
_USUAL_DBH_CM, _USUAL_HEIGHT_M = 150.0, 70.0


class Measurements(NamedTuple):
    """One array each, with NaN or empty text where unknown. `dbh` is never our own estimate from the crown."""

    height: np.ndarray
    crown_d: np.ndarray
    dbh: np.ndarray
    wood_density: np.ndarray
    group: np.ndarray
    species: np.ndarray
    crown_class: np.ndarray


@dataclass(frozen=True)
class TreeColumns:
    """Where the user's layer differs from ours: field `names` by role, and the size of its units."""

    names: Mapping[str, str | None] = field(default_factory=dict)
    cm_per_unit: float = 1.0
    metres_per_unit: float = 1.0


class TreeReader:
    """Finds the fields of a layer once, and then measures each batch of it."""

    def __init__(self, layer: Layer, frame: MetricCRS, job: Job, columns: TreeColumns | None = None) -> None:
        self._layer, self._frame, self._job, self._columns = layer, frame, job, columns or TreeColumns()
        chosen = {role: layer.require(name) for role, name in self._columns.names.items() if name}
        usual = {role: found for role, names in _USUAL_NAMES.items() if (found := layer.find(*names))}
        self.fields = {**usual, **chosen}
        if "dbh" not in chosen and layer.find("dbh") and layer.find("dbh_cm"):
            job.warn(
                f"{layer.name} has both dbh and dbh_cm, and dbh_cm is used. For the other, set DBH_FIELD."
            )
        for role, unit, size in (
            ("dbh", "cm", self._columns.cm_per_unit),
            ("height", "m", self._columns.metres_per_unit),
        ):
            if size == 1 and not self.fields.get(role, f"_{unit}").lower().endswith(f"_{unit}"):
                job.info(f"Field {self.fields[role]} of {layer.name} is taken to be in {unit}.")

    def has(self, role: str) -> bool:
        outlined = self._layer.geometry == "polygon"
        return role in self.fields or (role == "crown_d" and (outlined or "crown_area" in self.fields))

    def measure(self, batch: Features) -> Measurements:
        height = self._sizes(batch, "height") * self._columns.metres_per_unit
        dbh = self.diameters(batch)
        if self.fields.get("dbh", "").lower() == "dbh_cm":
            dbh[self._texts(batch, "dbh_source") == FROM_CROWN] = np.nan
        self._refuse_implausible(height, "height", "m", _USUAL_HEIGHT_M, MAX_TREE_HEIGHT, "HEIGHT_UNIT")
        self._refuse_implausible(dbh, "dbh", "cm", _USUAL_DBH_CM, _THICKEST_CM, "DBH_UNIT")
        species = self._texts(batch, "species")
        return Measurements(
            height,
            self._crown_diameters(batch),
            dbh,
            grams_per_cm3(self._sizes(batch, "wood_density")),
            self._groups(self._texts(batch, "group"), species),
            species,
            self._texts(batch, "crown_class"),
        )

    def diameters(self, batch: Features) -> np.ndarray:
        """Stem diameters in cm, whatever their source."""
        return self._sizes(batch, "dbh") * self._columns.cm_per_unit

    def _sizes(self, batch: Features, role: str) -> np.ndarray:
        if role not in self.fields:
            return np.full(len(batch), np.nan)
        values = batch.numbers(self.fields[role])
        if (values < 0).any():
            self._job.warn(f"Negative values in {self.fields[role]} of {self._layer.name} count as unknown.")
        return np.where((values > 0) & np.isfinite(values), values, np.nan)

    def _texts(self, batch: Features, role: str) -> np.ndarray:
        return np.array(batch.texts(self.fields[role])) if role in self.fields else np.full(len(batch), "")

    def _crown_diameters(self, batch: Features) -> np.ndarray:
        if "crown_d" in self.fields:
            return self._sizes(batch, "crown_d")
        if "crown_area" in self.fields or self._layer.geometry != "polygon":
            return 2 * np.sqrt(self._sizes(batch, "crown_area") / np.pi)
        areas = batch.shapes(self._frame).areas()
        return 2 * np.sqrt(np.where(areas > 0, areas, np.nan) / np.pi)

    def _groups(self, labels: np.ndarray, species: np.ndarray) -> np.ndarray:
        words, word_of = np.unique(labels, return_inverse=True)
        if strange := [word for word in words.tolist() if word and not group_named(word)]:
            self._job.warn(
                f"Field {self.fields['group']} holds values that mean neither conifer nor broadleaf, and "
                f"which are ignored: {listing(strange)}."
            )
        stated = np.array([group_named(word) for word in words.tolist()], str)[word_of]
        names, name_of = np.unique(species, return_inverse=True)
        implied = np.array([genus_facts(name)[0] for name in names.tolist()], str)[name_of]
        return np.where(stated == "", implied, stated)

    def _refuse_implausible(
        self, values: np.ndarray, role: str, unit: str, usual: float, most: float, parameter: str
    ) -> None:
        known = values[np.isfinite(values)]
        if len(known) >= 10 and np.median(known) > usual:
            raise CrownwiseError(
                f"Half the values in {self.fields[role]} of {self._layer.name} are over {usual:g} {unit}, so "
                f"they seem to be in another unit. Set {parameter} in estimatebiomass."
            )
        if role == "dbh" and len(known) >= 10 and np.median(known) < 1:
            self._job.warn(
                f"Half the values in {self.fields[role]} are under 1 cm. If they are metres, convert them."
            )
        if len(known) and known.max() > most:
            self._job.warn(
                f"Values over {most:g} {unit} in {self.fields[role]} of {self._layer.name} are beyond any "
                "tree, and count as unknown."
            )
            values[values > most] = np.nan


def grams_per_cm3(density: np.ndarray) -> np.ndarray:
    """Wood density given in either g/cm³ or kg/m³, whose ranges lie far apart."""
    return np.where(density > 10, density / 1000, density)
