"""Chooses the equation for each tree, and applies it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..data.fields import BY_FORM_FACTOR, BY_SPECIES_TABLE, FROM_CROWN, GIVEN
from ..data.quantities import basal_area
from ..data.species import CONIFER, JENKINS_BY_GROUP, genus_facts
from ..data.trees import Trees
from ..io.features import Features
from ..io.field.columns import TreeColumns
from ..io.tree_reading import grams_per_cm3
from ..runtime.errors import CrownwiseError, listing, require_choice
from . import equations as eq
from .species_table import CHAIN_CARBON_FRACTION, SpeciesTable

_SUPPRESSED = ("s", "suppressed", "overtopped", "o")
_DOMINANT = ("", "d", "dominant", "c", "codominant", "co-dominant", "i", "intermediate")
# Given volumes that are typically outside these shares of the stem's cylinder are in another unit.
_FORM_LIMITS = (0.08, 1.5)


class Expression(NamedTuple):
    """The user's `text`, and what works it out for each tree from the layer's own fields and `dbh_cm`."""

    text: str
    evaluate: Callable[[Features], np.ndarray]

    def __call__(self, rows: Features, dbh: np.ndarray) -> np.ndarray:
        own = {field: values for field, values in rows.columns.items() if field.lower() != "dbh_cm"}
        values = np.asarray(self.evaluate(replace(rows, columns={**own, "dbh_cm": dbh})), float)
        return np.where(np.isfinite(values), np.maximum(values, 0), np.nan)

    @property
    def label(self) -> str:
        return f"{eq.CUSTOM}: {' '.join(self.text.split())}"


@dataclass(frozen=True)
class Allometry:
    """How to get from a tree's measurements to its biomass. `expression` goes with the equation `custom`."""

    equation: str = eq.AUTO
    expression: Expression | None = None
    species: SpeciesTable | None = None
    region: str = "global"
    wood_density: float | None = None
    carbon_fraction: float | None = None
    columns: TreeColumns = field(default_factory=TreeColumns)
    volume_expression: Expression | None = None
    form_factor: float | None = None

    def __post_init__(self) -> None:
        require_choice("EQUATION", self.equation, eq.EQUATION_CHOICES)
        require_choice("REGION", self.region, eq.REGIONS)
        if self.equation == eq.CUSTOM and not self.expression:
            raise CrownwiseError("EQUATION is custom, so give an EXPRESSION, such as 0.1 * dbh_cm ^ 2.4.")
        if self.expression and self.equation not in (eq.AUTO, eq.CUSTOM):
            raise CrownwiseError(f"Both EXPRESSION and the equation {self.equation} are given. Keep one.")

    @property
    def is_chosen(self) -> bool:
        """Whether the user asked for a particular equation."""
        return self.equation != eq.AUTO or self.expression is not None

    @property
    def carbon(self) -> float:
        return self.carbon_fraction or eq.CARBON_FRACTION

    def diameters(self, trees: Trees) -> dict[str, np.ndarray]:
        """`dbh_cm` as given or else from the crown, and `dbh_src`, which says which."""
        dbh = trees.measured_dbh
        given = np.isfinite(dbh)
        implied = self.equation.removeprefix("jucker_") if self.equation.startswith("jucker_") else ""
        for group in np.unique(trees["group"]):
            which = (trees["group"] == group) & ~given
            equation = eq.diameter_equation(self.region, group or implied)
            from_crown = equation(height_m=trees.height[which], crown_d_m=trees.crown_diameter[which])
            dbh[which] = from_crown.round(2)
        source = np.where(given, GIVEN, FROM_CROWN).astype(object)
        source[np.isnan(dbh)] = None
        return {"dbh_cm": dbh, "dbh_src": source}

    def estimate(self, trees: Trees, rows: Features) -> dict[str, np.ndarray]:
        """The columns of `BIOMASS_FIELDS`."""
        columns = self.diameters(trees)
        dbh = columns["dbh_cm"]
        biomass, used = np.full(len(dbh), np.nan), np.full(len(dbh), None, object)
        volume, carbon = biomass.copy(), biomass.copy()
        for which, species, group in _by_species_and_group(trees):
            if self.species and (table_rows := self.species.rows_for(species, group)):
                sizes = dbh[which], trees.height[which], trees.crown_diameter[which]
                fraction = self.carbon_fraction or CHAIN_CARBON_FRACTION
                yields = [share * row.chain(*sizes, fraction) for row, share in table_rows]
                volume[which], biomass[which], carbon[which] = np.sum(yields, axis=0)
                used[which] = BY_SPECIES_TABLE
            else:
                used[which] = self._choose(trees, which, species, group)
        for name in set(used) - {BY_SPECIES_TABLE}:
            which = used == name
            biomass[which] = self._apply(name, trees, dbh, rows)[which]
            carbon[which] = self.carbon * biomass[which]
        used[np.isnan(biomass)] = None
        columns.update(self.volumes(trees, rows, dbh, volume))
        return {**columns, "agb_kg": biomass, "carbon_kg": carbon, "agb_eq": used}

    def volumes(
        self, trees: Trees, rows: Features, dbh: np.ndarray, tabled: np.ndarray | float = np.nan
    ) -> dict[str, np.ndarray]:
        """`volume_m3` and `vol_eq`: by the expression, the species table, the tree's own column or a form factor."""
        cylinder, factor = basal_area(dbh) * trees.height, self.form_factor or eq.FORM_FACTOR
        _check_volume_unit(trees["given_m3"], cylinder, rows.source)
        ways = {
            BY_SPECIES_TABLE: tabled,
            GIVEN: trees["given_m3"],
            f"{BY_FORM_FACTOR}: {factor:g}": factor * cylinder,
        }
        if self.volume_expression:
            ways = {self.volume_expression.label: self.volume_expression(rows, dbh), **ways}
        volume, source = np.full(len(dbh), np.nan), np.full(len(dbh), None, object)
        for name, values in ways.items():
            filled = np.isnan(volume) & np.isfinite(values)
            volume, source[filled] = np.where(filled, values, volume), name
        return {"volume_m3": volume, "vol_eq": source}

    def _choose(self, trees: Trees, which: np.ndarray, species: str, group: str) -> np.ndarray | str:
        if self.expression:
            return eq.CUSTOM
        if self.equation == eq.NAIDU_BY_CLASS:
            classes = np.char.lower(trees["crown_class"][which])
            if unknown := set(classes) - {*_SUPPRESSED, *_DOMINANT}:
                raise CrownwiseError(
                    f"The crown class must be D (dominant) or S (suppressed), not {listing(sorted(unknown))}."
                )
            return np.where(np.isin(classes, _SUPPRESSED), "naidu_suppressed", "naidu_dominant")
        if self.equation != eq.AUTO:
            return self.equation
        facts = genus_facts(species)
        # A local code may happen to be the USDA's for another tree, which the stated group then gives away.
        is_mistaken = species.isupper() and " " not in species and facts.group != group
        by_genus = "" if is_mistaken else facts.jenkins_equation
        by_stem = np.where(
            trees["tropical"][which], eq.TROPICAL, by_genus or JENKINS_BY_GROUP[group or CONIFER]
        )
        return np.where(np.isfinite(trees.measured_dbh[which]), by_stem, f"jucker_{group or CONIFER}")

    def _apply(self, name: str, trees: Trees, dbh: np.ndarray, rows: Features) -> np.ndarray:
        if self.expression:
            return self.expression(rows, dbh)
        fallback = grams_per_cm3(np.array(self.wood_density or np.nan))
        density = np.where(np.isnan(trees["wood_density"]), fallback, trees["wood_density"])
        return eq.BIOMASS_EQUATIONS[name](
            height_m=trees.height, crown_d_m=trees.crown_diameter, dbh_cm=dbh, wood_density=density
        )


def _check_volume_unit(given: np.ndarray, cylinder: np.ndarray, name: str) -> None:
    both = (given > 0) & (cylinder > 0)
    if (
        both.sum() >= 5
        and not _FORM_LIMITS[0] < (form := np.median(given[both] / cylinder[both])) < _FORM_LIMITS[1]
    ):
        raise CrownwiseError(
            f"The volumes in {name} are typically {form:.2g} times a cylinder of the stem's diameter and "
            "height. Give their unit in COLUMNS, as in vol=volume_ft3 or vol=volume_dm3, or leave them "
            "out with vol=ignore."
        )


def _by_species_and_group(trees: Trees) -> Iterator[tuple[np.ndarray, str, str]]:
    """The rows of each pair of species and group."""
    for group in np.unique(trees["group"]):
        in_group = trees["group"] == group
        for species in np.unique(trees["species"][in_group]):
            yield in_group & (trees["species"] == species), species, group
