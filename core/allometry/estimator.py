"""Adds diameter, biomass and carbon to trees, batch by batch, and says in the log how."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..data.fields import BY_MODEL
from ..data.labels import name_key
from ..data.provenance import Origin
from ..data.species import genus_facts
from ..data.taxa import identify
from ..data.trees import Trees
from ..io.features import Features
from ..runtime.errors import listing
from ..runtime.job import Job
from . import equations as eq
from .allometry import Allometry
from .wording import describe_source, describe_volume

# Values of the trees by their column, `agb_kg` or `volume_m3`, which take the place of the equations'.
Calibrated = Mapping[str, np.ndarray]


class BiomassEstimator:
    """Takes batches in order. Figures come from `allometry`, or are the next of a model's `calibrated` ones."""

    def __init__(
        self,
        allometry: Allometry,
        job: Job,
        calibrated: Calibrated | None = None,
        *,
        is_photo_alone: bool = False,
    ) -> None:
        self._allometry, self._job, self._calibrated = allometry, job, calibrated or {}
        if "agb_kg" in self._calibrated and allometry.is_chosen:
            job.warn("The biomass comes from the model, so EQUATION is not used.")
        # Nobody expects biomass of a photo with no heights, unless they chose an equation.
        self._is_photo_alone = is_photo_alone and not allometry.is_chosen
        self._volumes: set[str | None] = set()
        self.count = self._grouped = self._ungrouped = self._unclassed = 0
        self._used: Counter[str | None] = Counter()
        self._species: set[str] = set()
        self._unknown_names: set[str] = set()
        self._from_crowns = False

    def recorded_in(self, origin: Origin) -> Origin:
        """The origin with the values of `agb_eq` and `vol_eq` so far. An expression is spelled out."""
        expression = self._allometry.expression
        names = (expression.label if expression and n == eq.CUSTOM else n for n in self._used if n)
        return replace(
            origin, equations=tuple(sorted(names)), volumes=tuple(sorted(filter(None, self._volumes)))
        )

    def estimate(self, trees: Trees, rows: Features) -> dict[str, np.ndarray]:
        """The columns of `BIOMASS_FIELDS`. `rows` are the same trees as an expression sees them."""
        allometry = self._allometry
        if "agb_kg" not in self._calibrated or allometry.species:
            columns = allometry.estimate(trees, rows)
        else:
            columns = allometry.diameters(trees)
            columns.update(allometry.volumes(trees, rows, columns["dbh_cm"]))
        for name, source in (("agb_kg", "agb_eq"), ("volume_m3", "vol_eq")):
            if name in self._calibrated:
                columns[name] = self._calibrated[name][self.count : self.count + len(trees)]
                columns[source] = np.where(np.isnan(columns[name]), np.array(None), BY_MODEL)
        if "agb_kg" in self._calibrated:
            columns["carbon_kg"] = allometry.carbon * columns["agb_kg"]
        self._volumes.update(columns["vol_eq"])
        self._count(trees, columns["agb_eq"])
        return columns

    def log(self) -> None:
        job, equation, table = self._job, self._allometry.equation, self._allometry.species
        for name, count in self._used.most_common():
            if name:
                job.info(f"The biomass of {count:,} trees comes from {describe_source(name)}.")
        for name in sorted(filter(None, self._volumes)):
            job.info(f"Stem volume comes from {describe_volume(name)}.")
        if (unknown := self._used[None]) and self._used[BY_MODEL]:
            job.warn(f"{unknown:,} trees lie outside the stands or off the data, so their biomass is NULL.")
        elif unknown and not (self._is_photo_alone and unknown == self.count):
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
