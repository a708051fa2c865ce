"""Reads a layer of crowns, or a field stem list, into the tree table."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.fields import DBH_SOURCE, EQUATION_USED, FROM_CROWN, HEIGHT_NAMES
from ..data.species import BROADLEAF, genus_facts, group_named
from ..data.trees import Trees, circle_diameter
from ..geometry.crs import MetricCRS
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT
from .features import Features, Layer
from .layer_records import read_origin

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
# Our own fields, which are taken as they are, and what an empty cell of each means.
_OWN_FIELDS = {"agb_kg": np.nan, "carbon_kg": np.nan, "volume_m3": np.nan, "edge": 0.0, "stems": 1.0}
_MIN_VALUES_TO_JUDGE = 10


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
        values = _positive(values, subject, job)
        known = values[np.isfinite(values)]
        limit = self.max_value if unit_is_known else self.max_median
        if len(known) >= _MIN_VALUES_TO_JUDGE and np.median(known) > limit:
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


@dataclass(frozen=True)
class TreeColumns:
    """Where the user's layer differs from ours: field `names` by role, and the size of its units."""

    names: Mapping[str, str | None] = field(default_factory=dict)
    cm_per_unit: float = 1.0
    metres_per_unit: float = 1.0


class TreeReader:
    """Finds the fields of a layer once, and then reads the sizes and species of each batch of it."""

    def __init__(self, layer: Layer, frame: MetricCRS, job: Job, columns: TreeColumns | None = None) -> None:
        self._layer, self._frame, self._job, self._columns = layer, frame, job, columns or TreeColumns()
        chosen = {role: layer.require(name) for role, name in self._columns.names.items() if name}
        usual = {role: found for role, names in _USUAL_NAMES.items() if (found := layer.find(*names))}
        self.fields = {**usual, **chosen}
        if self.fields.get("dbh", "").lower() != "dbh_cm":
            self.fields.pop("dbh_source", None)
        if "dbh" not in chosen and layer.find("dbh") and layer.find("dbh_cm"):
            job.warn(
                f"{layer.name} has both dbh and dbh_cm, and dbh_cm is used. For the other, set DBH_FIELD."
            )
        for role, unit, size in (
            ("dbh", "cm", self._columns.cm_per_unit),
            ("height", "m", self._columns.metres_per_unit),
        ):
            if size == 1 and not self.fields.get(role, f"_{unit}").lower().endswith(f"_{unit}"):
                job.info(f"Field {self._subject(role)} is taken to be in {unit}.")

    def has(self, role: str) -> bool:
        outlined = self._layer.geometry == "polygon"
        return role in self.fields or (role == "crown_d" and (outlined or "crown_area" in self.fields))

    def read(self, batch: Features) -> Trees:
        heights = self._numbers(batch, "height") * self._columns.metres_per_unit
        # Detection has already judged the unit of the crowns that it measured.
        is_detected = self.fields.get("height") == "height_m" and self.fields.get("crown_area") == "crown_m2"
        cure = "Set HEIGHT_UNIT in estimatebiomass."
        heights = HEIGHTS.checked(
            heights, self._subject("height"), cure, self._job, unit_is_known=is_detected
        )
        species = self._texts(batch, "species")
        groups = self._groups(self._texts(batch, "group"), species)
        return Trees(
            {
                "height_m": heights,
                "crown_d_m": self._crown_diameters(batch),
                "dbh_cm": self._stem_diameters(batch),
                "dbh_src": self._texts(batch, "dbh_source"),
                "wood_density": grams_per_cm3(self._sizes(batch, "wood_density")),
                "species": species,
                "group": groups,
                "broadleaf": np.where(groups == "", np.nan, groups == BROADLEAF),
                "crown_class": self._texts(batch, "crown_class"),
            }
        )

    def _subject(self, role: str) -> str:
        return f"{self.fields.get(role)} of {self._layer.name}"

    def _numbers(self, batch: Features, role: str) -> np.ndarray:
        return batch.numbers(self.fields[role]) if role in self.fields else np.full(len(batch), np.nan)

    def _sizes(self, batch: Features, role: str) -> np.ndarray:
        return _positive(self._numbers(batch, role), self._subject(role), self._job)

    def _texts(self, batch: Features, role: str) -> np.ndarray:
        return np.array(batch.texts(self.fields[role])) if role in self.fields else np.full(len(batch), "")

    def _stem_diameters(self, batch: Features) -> np.ndarray:
        dbh = self._sizes(batch, "dbh") * self._columns.cm_per_unit
        measured = np.isfinite(dbh) & (self._texts(batch, "dbh_source") != FROM_CROWN)
        if measured.sum() >= _MIN_VALUES_TO_JUDGE and np.median(dbh[measured]) < 1:
            self._job.warn(
                f"Half the values in {self.fields['dbh']} are under 1 cm. If they are metres, convert them."
            )
        cure = "Set DBH_UNIT in estimatebiomass."
        dbh[measured] = DIAMETERS.checked(dbh[measured], self._subject("dbh"), cure, self._job)
        return dbh

    def _crown_diameters(self, batch: Features) -> np.ndarray:
        if "crown_d" in self.fields:
            return self._sizes(batch, "crown_d")
        if "crown_area" in self.fields or self._layer.geometry != "polygon":
            return circle_diameter(self._sizes(batch, "crown_area"))
        areas = batch.shapes(self._frame).areas()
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
    """All the trees of a layer, in its order. Their outlines stream past and are not kept."""
    reader = TreeReader(layer, frame, job, columns)
    own = {name: found for name in _OWN_FIELDS if (found := layer.find(name))}
    labels = {"species": reader.fields.get("species"), "plot": plot_field}
    equation_field = layer.find(EQUATION_USED.name)
    wanted = {*reader.fields.values(), *own.values(), *filter(None, (plot_field, equation_field))}
    table: dict[str, np.ndarray] = {}
    equations: set[str] = set()
    count, has_measured_stems = 0, False
    for batch in layer.batches(wanted):
        trees = reader.read(batch)
        has_measured_stems |= bool(np.isfinite(trees.measured_dbh).any())
        x, y = batch.tops(frame)
        figures = {name: _own_numbers(batch, name, found) for name, found in own.items()}
        texts = {name: _shared_texts(batch.texts(found)) for name, found in labels.items() if found}
        numbers = trees.with_columns(x=x, y=y, **figures).numbers_only().columns
        # Filled in place, since joining the batches at the end would take twice the memory.
        for name, column in {**numbers, **texts}.items():
            if name not in table:
                table[name] = np.full(layer.count, np.nan, column.dtype)
            table[name][count : count + len(batch)] = column
        count += len(batch)
        if equation_field:
            equations.update(filter(None, batch.columns[equation_field]))
        job.advance(count / layer.count)
    trees = Trees(table)
    from_field = has_measured_stems and layer.geometry != "polygon" and "edge" not in own
    origin = read_origin(layer, trees, frame, job)
    return replace(trees, origin=replace(origin, from_field=from_field, equations=tuple(sorted(equations))))


def grams_per_cm3(density: np.ndarray) -> np.ndarray:
    """Wood density given in either g/cm³ or kg/m³, whose ranges lie far apart."""
    return np.where(density > 10, density / 1000, density)


def _positive(values: np.ndarray, subject: str, job: Job) -> np.ndarray:
    if (values < 0).any():
        job.warn(f"Negative values in {subject} count as unknown.")
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _own_numbers(batch: Features, name: str, spelling: str) -> np.ndarray:
    values = batch.numbers(spelling)
    if (values < 0).any() or np.isinf(values).any():
        raise CrownwiseError(
            f"Field {name} of {batch.source} holds negative or endless values. Correct or empty them."
        )
    return np.where(np.isnan(values), _OWN_FIELDS[name], values)


def _shared_texts(texts: Sequence[str]) -> np.ndarray:
    """A column in which each different text takes memory only once."""
    return np.array([sys.intern(text) for text in texts], object)
