"""Adds diameter, biomass and carbon to trees, batch by batch, and says in the log how."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.fields import (
    BIOMASS_FIELDS,
    BY_MODEL,
    BY_SPECIES_TABLE,
    HEIGHT,
    HEIGHT_SOURCE,
    IS_LIVE,
    VOLUME_FIELD,
    Field,
    with_computed,
)
from ..data.labels import name_key
from ..data.species import genus_facts
from ..data.taxa import identify
from ..data.trees import Trees
from ..geometry.crs import MetricCRS
from ..io.features import Features, Layer
from ..io.field.columns import Columns
from ..io.layer_records import with_readings
from ..io.layer_writing import create_layer
from ..io.tree_reading import TreeReader
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from . import equations as eq
from .allometry import Allometry
from .species_table import ANY_SPECIES
from .stem_lists import completed, with_densities

_OUR_FIELDS = {"height": HEIGHT, "species": Field("species", "text"), "group": Field("group", "text")}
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
        self.fields = [*BIOMASS_FIELDS, *[VOLUME_FIELD] * bool(allometry.species and allometry.species.rows)]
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
            job.warn(
                f"{self._ungrouped:,} trees have no known group or species, and are taken as conifers. The "
                "choice can change biomass two- to threefold: set EQUATION, or add a field group."
                + (
                    f" These names are not known: {listing(sorted(self._unknown_names), 30)}."
                    if self._unknown_names
                    else ""
                )
            )
        if equation == eq.NAIDU_BY_CLASS and self._unclassed:
            job.warn(f"{self._unclassed:,} trees have no crown_class, and are taken as dominant.")
        if equation.startswith("jucker") and self._grouped:
            job.info(
                f"{equation} is applied to all groups alike. EQUATION=auto would follow each tree's own."
            )
        if (
            table
            and table.rows
            and (absent := sorted(name for name in self._species if name and not table.lists(name)))
        ):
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


def write_biomass(
    layer: Layer,
    output: str | Path,
    job: Job,
    allometry: Allometry,
    calibrated_kg: np.ndarray | None = None,
    *,
    heights: np.ndarray | None = None,
) -> None:
    """Copies a layer of trees, adding their biomass. `heights` are for a layer that has none."""
    frame = layer.frame(job) if layer.geometry == "polygon" else MetricCRS()
    reader = TreeReader(layer, frame, job, allometry.columns)
    layer, estimator = reader.layer, BiomassEstimator(allometry, job, calibrated_kg)
    if calibrated_kg is None and layer.count:
        _require_measurements(reader, allometry, reader.has("height") or heights is not None)
    # What the user's layer calls otherwise is repeated under our name, so that the stand summary finds it.
    repeated = [
        field
        for role, field in _OUR_FIELDS.items()
        if reader.fields.get(role, field.name).lower() != field.name or reader.scales.get(role, 1) != 1
    ]
    batches = _batches(reader, allometry, heights, job)
    first = list(itertools.islice(batches, 1))
    if any((trees["h_src"] != "").any() for _, trees in first):
        repeated += [HEIGHT, HEIGHT_SOURCE]
    repeated = list(dict.fromkeys(repeated + [HEIGHT] * (heights is not None)))
    fields = with_computed(layer.fields, [*repeated, *estimator.fields], job)
    with create_layer(output, fields, layer, layer.crs) as writer:
        for batch, trees in itertools.chain(first, batches):
            ours = {field.name: _cells(trees, field) for field in repeated}
            seen = replace(batch, columns={**batch.columns, **ours})
            writer.write({**seen.columns, **estimator.estimate(trees, seen)}, batch.geometries)
            job.advance(estimator.count / layer.count)
        estimator.log()
        if reader.is_stem_list:
            layer.record = with_readings(layer.record, job)


def weigh_stems(
    layer: Layer, frame: MetricCRS, job: Job, allometry: Allometry, plot_field: str = ""
) -> Trees:
    """A field list as `write_biomass` would write it and `read_trees` read it back, with no file between."""
    reader, estimator = TreeReader(layer, frame, job, allometry.columns), BiomassEstimator(allometry, job)
    _require_measurements(reader, allometry, reader.has("height"))
    weighed = Trees.join(
        [
            trees.with_columns(**estimator.estimate(trees, batch))
            for batch, trees in _batches(reader, allometry, None, job)
        ]
    )
    estimator.log()
    trees = reader.read_all(plot_field).with_columns(
        **{n: weighed[n] for n in weighed.columns if weighed[n].dtype.kind == "f"}
    )
    return replace(trees, origin=replace(trees.origin, equations=estimator.equations))


def _batches(
    reader: TreeReader, allometry: Allometry, heights: np.ndarray | None, job: Job
) -> Iterator[tuple[Features, Trees]]:
    """The rows and their trees, ready to weigh. A stem list comes whole, since its stems inform each other."""
    layer, start = reader.layer, 0
    for batch in layer.batches(rows=layer.count + 1) if reader.is_stem_list else layer.batches():
        trees = reader.read(batch)
        if heights is not None:
            trees = trees.with_columns(height_m=heights[start : start + len(batch)])
        start += len(batch)
        if reader.is_stem_list:
            if plot := Columns(layer, job).first("plot"):
                trees = trees.with_columns(plot=np.array(batch.texts(plot.name)))
            if live := layer.find(IS_LIVE.name):
                trees = trees.with_columns(is_live=batch.numbers(live))
            trees = completed(trees, layer, allometry, job)
        elif allometry.equation == eq.TROPICAL:
            trees = with_densities(trees, np.ones(len(trees), bool), allometry, job)
        yield batch, trees


def _cells(trees: Trees, field: Field) -> np.ndarray | list[str | None]:
    return [text or None for text in trees[field.name]] if field.kind == "text" else trees[field.name]


def describe_source(name: str) -> str:
    """A value of `agb_eq` in words, with its citation."""
    if equation := eq.BIOMASS_EQUATIONS.get(name):
        return f"{equation.title} ({name}), from {equation.citation}"
    return _OTHER_SOURCES.get(name, name)


def _require_measurements(reader: TreeReader, allometry: Allometry, has_heights: bool) -> None:
    table, name = allometry.species, reader.layer.name
    if (
        table
        and table.rows
        and not (reader.has("species") or reader.has("group") or table.lists(ANY_SPECIES))
    ):
        raise CrownwiseError(
            f"{name} has no field species or group to look up in {table.name}. Add one with "
            "predictattribute, name it as SPECIES_FIELD, or give the table a row * for all trees."
        )
    if allometry.expression:
        return
    equation = eq.BIOMASS_EQUATIONS.get(allometry.equation)
    needs = equation.exponents.keys() if equation else {"dbh_cm"}
    problem = f"The equation {allometry.equation} cannot be used: {name} has no"
    if "wood_density" in needs and not (
        reader.has("wood_density") or reader.has("species") or allometry.wood_density or table
    ):
        raise CrownwiseError(
            f"{problem} field species or wood_density. Add one, or give WOOD_DENSITY for all trees."
        )
    if "dbh_cm" in needs and not (reader.has("dbh") or (has_heights and reader.has("crown_d"))):
        cure = "Name the field as DBH_FIELD or HEIGHT_FIELD, or give crowns a CHM."
        raise CrownwiseError(f"{problem} stem diameters, nor crowns with heights. {cure}")
    has_curve = reader.is_stem_list and allometry.equation == eq.TROPICAL
    if "height_m" in needs and not (has_heights or has_curve):
        raise CrownwiseError(f"{problem} heights. Name their field as HEIGHT_FIELD, or give a CHM.")
    if "crown_d_m" in needs and not reader.has("crown_d"):
        cure = "For a stem list, choose an EQUATION of diameter: auto, or one by Jenkins."
        raise CrownwiseError(f"{problem} crowns. {cure}")
