"""Adds diameter, biomass and carbon to trees, batch by batch, and says in the log how."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..data.fields import (
    BIOMASS_FIELDS,
    BY_MODEL,
    BY_SPECIES_TABLE,
    VOLUME_FIELD,
)
from ..data.labels import name_key
from ..data.species import genus_facts
from ..data.taxa import identify
from ..data.trees import Trees
from ..io.features import Features
from ..runtime.errors import listing
from ..runtime.job import Job
from . import equations as eq
from .allometry import Allometry

_OTHER_SOURCES = {
    eq.CUSTOM: "the user's own expression",
    BY_MODEL: "a model fitted to field plots",
    BY_SPECIES_TABLE: "the user's species table",
}


class BiomassEstimator:
    """Takes batches in order. Biomass comes from `allometry`, or is the next of a model's `calibrated_kg`."""

    def __init__(self, allometry: Allometry, job: Job, calibrated_kg: np.ndarray | None = None) -> None:
        if calibrated_kg is not None and allometry.is_chosen:
            job.warn("The biomass comes from the model, so EQUATION is not used.")
        self._allometry, self._job, self._calibrated_kg = allometry, job, calibrated_kg
        has_volumes = allometry.species and allometry.species.rows
        self.fields = [*BIOMASS_FIELDS, VOLUME_FIELD] if has_volumes else list(BIOMASS_FIELDS)
        self.count = self._grouped = self._ungrouped = self._unclassed = 0
        self._used: Counter[str | None] = Counter()
        self._species: set[str] = set()
        self._unknown_names: set[str] = set()
        self._from_crowns = False

    @property
    def equations(self) -> tuple[str, ...]:
        """The values of `agb_eq` so far."""
        return tuple(sorted(filter(None, self._used)))

    def estimate(self, trees: Trees, rows: Features) -> dict[str, np.ndarray]:
        """The columns of `fields`. `rows` are the same trees as an expression sees them."""
        allometry = self._allometry
        by_allometry = self._calibrated_kg is None or allometry.species
        columns = allometry.estimate(trees, rows) if by_allometry else allometry.diameters(trees)
        if self._calibrated_kg is not None:
            kg = self._calibrated_kg[self.count : self.count + len(trees)]
            used = np.where(np.isnan(kg), np.array(None), BY_MODEL)
            columns.update(agb_kg=kg, carbon_kg=allometry.carbon * kg, agb_eq=used)
        self._count(trees, columns["agb_eq"])
        return columns

    def log(self) -> None:
        job, equation, table = self._job, self._allometry.equation, self._allometry.species
        for name, count in self._used.most_common():
            if name:
                job.info(f"The biomass of {count:,} trees comes from {describe_source(name)}.")
        if (unknown := self._used[None]) and self._used[BY_MODEL]:
            job.warn(f"{unknown:,} trees lie outside the stands or off the data, so their biomass is NULL.")
        elif unknown:
            hint = " Crowns from a photo have heights only where a CHM was given." * self._from_crowns
            job.warn(
                f"{unknown:,} of {self.count:,} trees lack a measurement that their equation needs, so their "
                f"biomass is NULL.{hint}"
            )
        if (self._allometry.wood_density or (table and table.densities)) and not self._used[eq.TROPICAL]:
            job.warn(
                "Only the equation chave_tropical has a use for WOOD_DENSITY, or for a table of densities."
            )
        if equation == eq.AUTO or self._used[eq.TROPICAL]:
            self._log_names()
        if equation == eq.AUTO and self._ungrouped:
            names = listing(sorted(self._unknown_names), 30)
            job.warn(
                f"{self._ungrouped:,} trees have no known group or species, and are taken as conifers. The "
                "choice can change biomass two- to threefold: set EQUATION, or add a field group."
                + (names and f" These names are not known: {names}.")
            )
        if equation == eq.NAIDU_BY_CLASS and self._unclassed:
            job.warn(f"{self._unclassed:,} trees have no crown_class, and are taken as dominant.")
        if equation.startswith("jucker") and self._grouped:
            job.info(
                f"{equation} is applied to all groups alike. EQUATION=auto would follow each tree's own."
            )
        absent = sorted(name for name in self._species if name and table and not table.lists(name))
        if absent and table and table.rows:
            job.warn(
                f"These species are absent from {table.name}: {listing(absent, 30)}. They take the mean of "
                "their group's rows, or else the row *, or else EQUATION."
            )

    def _log_names(self) -> None:
        """Says what each code or common name was taken for."""
        names = sorted(filter(None, self._species))
        taken = {name: str(identify(name)) for name in names if identify(name).genus}
        if read := [
            f"{name} as {latin}"
            for name, latin in taken.items()
            if name_key(latin).split()[0] not in name_key(name)
        ]:
            self._job.read_as(f"Species are read thus: {listing(read, 30)}.")
        unknown = [name for name in names if not genus_facts(name).group and name not in self._unknown_names]
        if unknown and not self._used[eq.TROPICAL]:
            self._job.read_as(f"These names are not known, and go by their group: {listing(unknown, 30)}.")

    def _count(self, trees: Trees, used: np.ndarray) -> None:
        self.count += len(trees)
        self._used.update(used)
        self._species.update(np.unique(trees["species"]))
        by_equation = np.array([name in eq.BIOMASS_EQUATIONS for name in used], bool)
        self._grouped += int(np.sum(trees["group"] != ""))
        ungrouped = (trees["group"] == "") & by_equation & (used != eq.TROPICAL)
        self._ungrouped += int(ungrouped.sum())
        self._unknown_names.update(filter(None, np.unique(trees["species"][ungrouped])))
        self._from_crowns |= trees.knows("crown_d_m")
        self._unclassed += int(np.sum((trees["crown_class"] == "") & by_equation))


def describe_source(name: str) -> str:
    """A value of `agb_eq` in words, with its citation."""
    if equation := eq.BIOMASS_EQUATIONS.get(name):
        return f"{equation.title} ({name}), from {equation.citation}"
    return _OTHER_SOURCES.get(name, name)
