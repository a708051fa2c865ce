"""Copies a layer of trees, batch by batch, adding diameter, biomass and carbon."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..data.fields import BIOMASS_FIELDS, BY_MODEL, BY_SPECIES_TABLE, HEIGHT, VOLUME, Field, with_computed
from ..geometry.crs import MetricCRS
from ..io.features import Layer
from ..io.layer_writing import create_layer
from ..io.tree_reading import Measurements, TreeReader
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from . import equations as eq
from .allometry import Allometry

_OTHER_SOURCES = {
    eq.CUSTOM: "the user's own expression",
    BY_MODEL: "a model fitted to field plots",
    BY_SPECIES_TABLE: "the user's species table",
}


def estimate_biomass(
    layer: Layer, output: str | Path, job: Job, allometry: Allometry, calibrated_kg: np.ndarray | None = None
) -> None:
    """Writes the trees with their biomass: by `allometry`, or `calibrated_kg` where a model gave each row's."""
    frame = layer.frame(job) if layer.geometry == "polygon" else MetricCRS()
    reader = TreeReader(layer, frame, job, allometry.columns)
    if calibrated_kg is None and layer.count:
        _require_measurements(reader, allometry, layer.name)
    if calibrated_kg is not None and (allometry.equation != eq.AUTO or allometry.expression):
        job.warn("The biomass comes from the model, so EQUATION is not used.")
    renamed = reader.fields.get("height", HEIGHT.name).lower() != HEIGHT.name
    converted = renamed or (reader.has("height") and allometry.columns.metres_per_unit != 1)
    # Under their usual names, so that the stand summary finds them.
    labels = [role for role in ("species", "group") if reader.fields.get(role, role).lower() != role]
    computed = [
        *[HEIGHT] * converted,
        *(Field(role, "text") for role in labels),
        *BIOMASS_FIELDS,
        *[VOLUME] * bool(allometry.species),
    ]
    tally = _Tally(allometry)
    with create_layer(output, with_computed(layer.fields, computed, job), layer, layer.crs) as writer:
        for batch in layer.batches():
            trees = reader.measure(batch)
            by_allometry = calibrated_kg is None or allometry.species
            values = allometry.estimate(trees, batch) if by_allometry else allometry.diameters(trees)
            if calibrated_kg is not None:
                kg = calibrated_kg[tally.count : tally.count + len(batch)]
                used = np.where(np.isnan(kg), np.array(None), BY_MODEL)
                values.update(agb_kg=kg, carbon_kg=allometry.carbon * kg, agb_eq=used)
            heights = {HEIGHT.name: trees.height} if converted else {}
            named = {role: [text or None for text in getattr(trees, role).tolist()] for role in labels}
            writer.write({**batch.columns, **values, **heights, **named}, batch.geometries)
            tally.add(trees, values["agb_eq"])
            job.advance(tally.count / layer.count)
    tally.report(job)


def describe_source(name: str) -> str:
    """A value of `agb_eq` in words, with its citation."""
    if equation := eq.BIOMASS_EQUATIONS.get(name):
        return f"{equation.title} ({name}), from {equation.citation}"
    return _OTHER_SOURCES.get(name, name)


def _require_measurements(reader: TreeReader, allometry: Allometry, name: str) -> None:
    if allometry.species and not (
        reader.has("species") or reader.has("group") or allometry.species.lists("*")
    ):
        raise CrownwiseError(
            f"{name} has no field species or group to look up in {allometry.species.name}. Add one with "
            "predictattribute, name it as SPECIES_FIELD, or give the table a row * for all trees."
        )
    if allometry.expression:
        return
    equation = eq.BIOMASS_EQUATIONS.get(allometry.equation)
    needed: Iterable[str] = equation.exponents if equation else ["dbh_cm"]
    has_crown = reader.has("height") and reader.has("crown_d")
    lacks = {
        "height_m": not reader.has("height") and "heights. Name their field as HEIGHT_FIELD",
        "crown_d_m": not reader.has("crown_d")
        and "crowns. For a stem list, choose an EQUATION of diameter: auto, or one by Jenkins",
        "dbh_cm": not (reader.has("dbh") or has_crown)
        and "stem diameters, nor crowns with heights. Name the field as DBH_FIELD or HEIGHT_FIELD",
        "wood_density": not (reader.has("wood_density") or allometry.wood_density)
        and "field wood_density. Add one, or give WOOD_DENSITY for all trees",
    }
    if lack := next(filter(None, map(lacks.get, needed)), None):
        raise CrownwiseError(f"The equation {allometry.equation} cannot be used: {name} has no {lack}.")


class _Tally:
    """What was done to how many trees, for the log."""

    def __init__(self, allometry: Allometry) -> None:
        self._allometry = allometry
        self._used: Counter[str | None] = Counter()
        self._species: set[str] = set()
        self.count = self._grouped = self._assumed = self._unclassed = 0

    def add(self, trees: Measurements, used: np.ndarray) -> None:
        self.count += len(used)
        self._used.update(used.tolist())
        self._species.update(np.unique(trees.species).tolist())
        by_equation = np.array([name in eq.BIOMASS_EQUATIONS for name in used.tolist()])
        self._grouped += int(np.sum(trees.group != ""))
        self._assumed += int(np.sum((trees.group == "") & by_equation))
        self._unclassed += int(np.sum((trees.crown_class == "") & by_equation))

    def report(self, job: Job) -> None:
        equation, table = self._allometry.equation, self._allometry.species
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
        if equation == eq.AUTO and self._assumed:
            job.warn(
                f"{self._assumed:,} trees have no known group or species, and are taken as conifers. The "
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
