"""Adds diameter, biomass and carbon to trees, batch by batch, and says in the log how."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import numpy as np

from ..data.fields import (
    BIOMASS_FIELDS,
    BY_MODEL,
    BY_SPECIES_TABLE,
    HEIGHT,
    VOLUME_FIELD,
    Field,
    with_computed,
)
from ..data.trees import Trees
from ..geometry.crs import MetricCRS
from ..io.features import Features, Layer
from ..io.layer_writing import create_layer
from ..io.tree_reading import TreeReader
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from . import equations as eq
from .allometry import Allometry
from .species_table import ANY_SPECIES

_OUR_NAMES = {"height": HEIGHT.name, "species": "species", "group": "group"}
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
        if allometry.wood_density and allometry.equation != "chave_tropical":
            job.warn("Only the equation chave_tropical has a use for WOOD_DENSITY.")
        self._allometry, self._job, self._calibrated_kg = allometry, job, calibrated_kg
        self.fields = [*BIOMASS_FIELDS, VOLUME_FIELD] if allometry.species else list(BIOMASS_FIELDS)
        self.count = self._grouped = self._ungrouped = self._unclassed = 0
        self._used: Counter[str | None] = Counter()
        self._species: set[str] = set()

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
            job.warn(
                f"{unknown:,} of {self.count:,} trees lack a measurement that their equation needs, so their "
                "biomass is NULL. Crowns from a photo have heights only where a CHM was given."
            )
        if equation == eq.AUTO and self._ungrouped:
            job.warn(
                f"{self._ungrouped:,} trees have no known group or species, and are taken as conifers. The "
                "choice can change biomass two- to threefold: set EQUATION, or add a field group."
            )
        if equation == eq.NAIDU_BY_CLASS and self._unclassed:
            job.warn(f"{self._unclassed:,} trees have no crown_class, and are taken as dominant.")
        if equation.startswith("jucker") and self._grouped:
            job.info(
                f"{equation} is applied to all groups alike. EQUATION=auto would follow each tree's own."
            )
        if table and (absent := sorted(name for name in self._species if name and not table.lists(name))):
            job.warn(
                f"These species are absent from {table.name}: {listing(absent, 30)}. They take the mean of "
                "their group's rows, or else the row *, or else EQUATION."
            )

    def _count(self, trees: Trees, used: np.ndarray) -> None:
        self.count += len(trees)
        self._used.update(used)
        self._species.update(np.unique(trees["species"]))
        by_equation = np.array([name in eq.BIOMASS_EQUATIONS for name in used])
        self._grouped += int(np.sum(trees["group"] != ""))
        self._ungrouped += int(np.sum((trees["group"] == "") & by_equation))
        self._unclassed += int(np.sum((trees["crown_class"] == "") & by_equation))


def write_biomass(
    layer: Layer, output: str | Path, job: Job, allometry: Allometry, calibrated_kg: np.ndarray | None = None
) -> None:
    """Copies a layer of trees, adding their biomass."""
    frame = layer.frame(job) if layer.geometry == "polygon" else MetricCRS()
    reader = TreeReader(layer, frame, job, allometry.columns)
    if calibrated_kg is None and layer.count:
        _require_measurements(reader, allometry, layer.name)
    estimator = BiomassEstimator(allometry, job, calibrated_kg)
    # What the user's layer calls otherwise is repeated under our name, so that the stand summary finds it.
    renamed = {role for role, name in _OUR_NAMES.items() if reader.fields.get(role, name).lower() != name}
    in_other_unit = reader.has("height") and allometry.columns.metres_per_unit != 1
    heights = [HEIGHT] if "height" in renamed or in_other_unit else []
    labels = [Field(role, "text") for role in ("species", "group") if role in renamed]
    fields = with_computed(layer.fields, [*heights, *labels, *estimator.fields], job)
    with create_layer(output, fields, layer, layer.crs) as writer:
        for batch in layer.batches():
            trees = reader.read(batch)
            columns = {**batch.columns, **estimator.estimate(trees, batch)}
            columns.update({field.name: trees.height for field in heights})
            columns.update({field.name: [text or None for text in trees[field.name]] for field in labels})
            writer.write(columns, batch.geometries)
            job.advance(estimator.count / layer.count)
    estimator.log()


def describe_source(name: str) -> str:
    """A value of `agb_eq` in words, with its citation."""
    if equation := eq.BIOMASS_EQUATIONS.get(name):
        return f"{equation.title} ({name}), from {equation.citation}"
    return _OTHER_SOURCES.get(name, name)


def _require_measurements(reader: TreeReader, allometry: Allometry, name: str) -> None:
    table = allometry.species
    if table and not (reader.has("species") or reader.has("group") or table.lists(ANY_SPECIES)):
        raise CrownwiseError(
            f"{name} has no field species or group to look up in {table.name}. Add one with "
            "predictattribute, name it as SPECIES_FIELD, or give the table a row * for all trees."
        )
    if allometry.expression:
        return
    equation = eq.BIOMASS_EQUATIONS.get(allometry.equation)
    needs = equation.exponents.keys() if equation else {"dbh_cm"}
    problem = f"The equation {allometry.equation} cannot be used: {name} has no"
    if "wood_density" in needs and not (reader.has("wood_density") or allometry.wood_density):
        raise CrownwiseError(f"{problem} field wood_density. Add one, or give WOOD_DENSITY for all trees.")
    if "dbh_cm" in needs and not (reader.has("dbh") or (reader.has("height") and reader.has("crown_d"))):
        cure = "Name the field as DBH_FIELD or HEIGHT_FIELD."
        raise CrownwiseError(f"{problem} stem diameters, nor crowns with heights. {cure}")
    if "height_m" in needs and not reader.has("height"):
        raise CrownwiseError(f"{problem} heights. Name their field as HEIGHT_FIELD.")
    if "crown_d_m" in needs and not reader.has("crown_d"):
        cure = "For a stem list, choose an EQUATION of diameter: auto, or one by Jenkins."
        raise CrownwiseError(f"{problem} crowns. {cure}")
