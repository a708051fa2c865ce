"""The user's species table, and Ayrey's chain from diameter and height to volume, biomass and carbon."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from ..data.labels import name_key
from ..data.quantities import basal_area
from ..data.species import genus_facts, group_named
from ..data.taxa import Taxon, identify
from ..io.features import Layer
from ..io.field.columns import Columns
from ..io.tree_reading import grams_per_cm3
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .equations import BIOMASS_EQUATIONS

ANY_SPECIES = "*"
CHAIN_CARBON_FRACTION = 0.5

_POWER = ("vol_a", "vol_b", "vol_c")
_TAPER = tuple(f"taper_{name}" for name in ("a0", "a1", "a2", "b1", "b2", "b3", "b4", "b5", "b6"))
_BRANCH, _FOLIAGE = ("branch_a", "branch_b"), ("foliage_a", "foliage_b")
_SINGLE = ("form_factor", "wood_density", "carbon_fraction", "abundance")
_NUMBERS = (*_POWER, *_TAPER, *_BRANCH, *_FOLIAGE, *_SINGLE)
_RANGES = {
    "form_factor": (0.1, 1.0),
    "wood_density": (0.08, 1.5),
    "carbon_fraction": (0.3, 0.7),
    **dict.fromkeys(("abundance", "vol_a", "taper_a0", "branch_a", "foliage_a"), (0.0, np.inf)),
}
_BREAST_HEIGHT = 1.3
_SECTIONS = 50


@dataclass(frozen=True)
class SpeciesRow:
    """One row of the table. `numbers` holds only the cells that are filled."""

    name: str
    group: str
    equation: str
    numbers: Mapping[str, float]

    def volume(self, dbh: np.ndarray, height: np.ndarray) -> np.ndarray:
        if taper := self._terms(_TAPER):
            return kozak_volume(dbh, height, taper)
        if power := self._terms(_POWER):
            return power[0] * dbh ** power[1] * height ** power[2]
        return self.numbers.get("form_factor", np.nan) * basal_area(dbh) * height

    def chain(self, dbh: np.ndarray, height: np.ndarray, crown_d: np.ndarray, carbon: float) -> np.ndarray:
        """Three rows: volume in m³, and biomass and carbon in kg."""
        volume, density = self.volume(dbh, height), self.numbers.get("wood_density", np.nan)
        if self.equation:
            equation = BIOMASS_EQUATIONS[self.equation]
            biomass = equation(dbh_cm=dbh, height_m=height, crown_d_m=crown_d, wood_density=density)
        else:
            crown = filter(None, (self._terms(_BRANCH), self._terms(_FOLIAGE)))
            biomass = 1000 * density * volume + sum(a * dbh**b for a, b in crown)
        return np.array([volume, biomass, biomass * self.numbers.get("carbon_fraction", carbon)])

    def _terms(self, names: tuple[str, ...]) -> list[float]:
        return [self.numbers[name] for name in names if name in self.numbers]


@dataclass(frozen=True)
class SpeciesTable:
    """A table of nothing but wood densities has `densities`, and no `rows`."""

    name: str
    rows: Mapping[str, SpeciesRow]
    densities: Mapping[str, float] = field(default_factory=dict)

    def density_of(self, species: str) -> float | None:
        """That of its name as given, or of its Latin name, or of its genus, or of the row `*`."""
        taxon = identify(species)
        names = (species, str(taxon), str(Taxon(taxon.genus)), ANY_SPECIES)
        return next(filter(None, (self.densities.get(name_key(name)) for name in names)), None)

    def lists(self, species: str) -> bool:
        return name_key(species) in self.rows

    def rows_for(self, species: str, group: str) -> list[tuple[SpeciesRow, float]]:
        """The rows to average for a tree, with their shares: its own, or its group's, or the `*` row."""
        if self.lists(species):
            return [(self.rows[name_key(species)], 1.0)]
        in_group = [row for row in self.rows.values() if group and row.group == group]
        abundances = [row.numbers.get("abundance", 1.0) for row in in_group]
        if total := sum(abundances):
            return [(row, abundance / total) for row, abundance in zip(in_group, abundances) if abundance]
        return [(self.rows[ANY_SPECIES], 1.0)] if ANY_SPECIES in self.rows else []


def kozak_volume(dbh: np.ndarray, height: np.ndarray, coefficients: list[float]) -> np.ndarray:
    """The whole stem in m³, as the sum of short sections of Kozak's (2004) variable-exponent taper."""
    a0, a1, a2, b1, b2, b3, b4, b5, b6 = coefficients
    height = np.where(height > _BREAST_HEIGHT, height, np.nan)
    sections = np.zeros(len(dbh))
    for z in (np.arange(_SECTIONS) + 0.5) / _SECTIONS:
        q = 1 - z ** (1 / 3)
        x = q / (1 - (_BREAST_HEIGHT / height) ** (1 / 3))
        power = b1 * z**4 + b2 * np.exp(-dbh / height) + b3 * x**0.1 + b4 / dbh + b5 * height**q + b6 * x
        sections += basal_area(a0 * dbh**a1 * height**a2 * x**power)
    return sections * height / _SECTIONS


def read_species_table(layer: Layer, job: Job) -> SpeciesTable:
    cells, columns = layer.read(), Columns(layer, job)
    if (density := columns.first("wood_density")) and not layer.find(
        "equation", "form_factor", *_POWER, *_TAPER
    ):
        return SpeciesTable(layer.name, {}, _read_densities(columns, density.name))
    names = cells.texts(layer.require("species", "The species table needs it to name each row."))
    numbers = {name: cells.numbers(found) for name in _NUMBERS if (found := layer.find(name))}
    if "wood_density" in numbers:
        numbers["wood_density"] = grams_per_cm3(numbers["wood_density"])
    if "carbon_fraction" in numbers:
        fraction = numbers["carbon_fraction"]
        numbers["carbon_fraction"] = np.where(fraction > 1, fraction / 100, fraction)
    groups, equations = (
        cells.texts(found) if (found := layer.find(name)) else [""] * len(names)
        for name in ("group", "equation")
    )
    known = {layer.find(name) for name in ("species", "group", "equation", "fid", *_NUMBERS)}
    if unused := [field.name for field in layer.fields if field.name not in known]:
        job.warn(f"These columns of {layer.name} mean nothing in a species table: {listing(unused)}.")

    rows: dict[str, SpeciesRow] = {}
    for i, name in enumerate(names):
        filled = {column: float(values[i]) for column, values in numbers.items() if np.isfinite(values[i])}
        if not name or name_key(name) in rows:
            problem = f"lists {name} twice" if name else f"names no species in row {i + 1}"
            raise CrownwiseError(f"{layer.name} {problem}. Give each species one row.")
        if groups[i] and not group_named(groups[i]):
            raise CrownwiseError(f"In {layer.name}, the group of {name} must be conifer or broadleaf.")
        group = group_named(groups[i]) or genus_facts(name).group
        rows[name_key(name)] = SpeciesRow(name, group, equations[i].lower(), filled)
        _check(rows[name_key(name)], layer.name, job)
    if not rows:
        raise CrownwiseError(f"{layer.name} lists no species. Give it a row for each.")
    return SpeciesTable(layer.name, rows)


def _read_densities(columns: Columns, field: str) -> dict[str, float]:
    layer = columns.layer
    cells = layer.read()
    if not (named := [column for role in ("genus", "species") if (column := columns.first(role))]):
        layer.require("species", "The species table needs it to name each row.")
    parts = zip(*(cells.texts(column.name) for column in named))
    names = [own[-1] if own[-1].startswith(own[0]) else " ".join(own) for own in parts]
    values = defaultdict(list)
    low, high = _RANGES["wood_density"]
    for name, density in zip(names, grams_per_cm3(cells.numbers(field))):
        if density < low or density > high:
            raise CrownwiseError(
                f"In {layer.name}, {name} has {field} {density:g}, which must lie from {low:g} to {high:g}."
            )
        if name.strip() and np.isfinite(density):
            for key in {name_key(name), name_key(str(identify(name)))} - {""}:
                values[key].append(density)
    return {key: float(np.mean(own)) for key, own in values.items()}


def _check(row: SpeciesRow, table: str, job: Job) -> None:
    def refuse(problem: str) -> NoReturn:
        raise CrownwiseError(f"In {table}, {row.name} {problem}")

    for terms in (_POWER, _TAPER, _BRANCH, _FOLIAGE):
        lacking = [name for name in terms if name not in row.numbers]
        if 0 < len(lacking) < len(terms):
            refuse(f"lacks {listing(lacking)}. Fill in all of {listing(terms)}, or none.")
    for name, (low, high) in _RANGES.items():
        if not low <= row.numbers.get(name, low) <= high:
            refuse(f"has {name} {row.numbers[name]:g}, which must lie from {low:g} to {high:g}.")
    if row.equation and row.equation not in BIOMASS_EQUATIONS:
        refuse(f"has the equation {row.equation}. Choose one of: {listing(BIOMASS_EQUATIONS, 30)}.")
    dbh, height = np.array([30.0]), np.array([20.0])
    with np.errstate(all="ignore"):
        volume, biomass, _ = row.chain(dbh, height, np.array([5.0]), CHAIN_CARBON_FRACTION)[:, 0]
    if np.isnan(biomass):
        refuse(
            "has too little to give a biomass. It needs wood_density and a volume (form_factor, vol_a to "
            "vol_c, or taper_a0 to taper_b6), or else a built-in equation."
        )
    form = volume / (basal_area(dbh)[0] * height[0])
    if form < 0.1 or form > 1.2:
        refuse(
            f"gives {volume:.3g} m³ for a stem of 30 cm and 20 m, which holds about 0.7 m³. "
            "The coefficients must be for centimetres, metres and cubic metres."
        )
    if not row.equation and "branch_a" not in row.numbers:
        job.warn(f"Rows of {table} with no branch_a and branch_b give biomass without branches.")
