"""Weighs a whole layer of crowns or stems."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.fields import (
    BIOMASS_FIELDS,
    GIVEN,
    HEIGHT,
    HEIGHT_SOURCE,
    IS_LIVE,
    TREE_FIELDS,
    Field,
    with_computed,
)
from ..data.trees import Trees
from ..data.units import METRIC, Units, with_twins
from ..geometry.crs import MetricCRS
from ..io.features import Features, Layer
from ..io.field.columns import Columns
from ..io.layer_records import with_readings
from ..io.layer_writing import create_layer
from ..io.tree_reading import TreeReader
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from . import equations as eq
from .allometry import Allometry
from .estimator import BiomassEstimator, Calibrated
from .species_table import ANY_SPECIES
from .stem_lists import completed, with_densities

_OUR_FIELDS = {"height": HEIGHT, "species": Field("species", "text"), "group": Field("group", "text")}
_SIZES = [field for field in TREE_FIELDS if field.name in ("height_m", "crown_m2", "crown_d_m")]


def write_biomass(
    layer: Layer,
    output: str | Path,
    job: Job,
    allometry: Allometry,
    calibrated: Calibrated | None = None,
    *,
    heights: np.ndarray | None = None,
    units: Units = METRIC,
) -> None:
    """Copies a layer of trees, adding their biomass. `heights` are for a layer that has none."""
    frame = layer.frame(job) if layer.geometry == "polygon" else MetricCRS()
    reader = TreeReader(layer, frame, job, allometry.columns)
    layer, estimator = reader.layer, BiomassEstimator(allometry, job, calibrated)
    if not calibrated and layer.count:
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
    # The sizes that a tree already has get their US twins too.
    real = {field.name for field in layer.fields if field.kind == "real"}
    sizes = [field for field in _SIZES if units.is_us and field not in repeated and field.name in real]
    computed = units.fields([*repeated, *sizes, *BIOMASS_FIELDS], layer.fields)
    fields = with_computed(layer.fields, [field for field in computed if field not in sizes], job)
    with create_layer(output, fields, layer, layer.crs) as writer:
        for batch, trees in itertools.chain(first, batches):
            ours = {field.name: _cells(trees, field) for field in repeated}
            seen = replace(batch, columns={**batch.columns, **ours})
            numbers = {field.name: batch.numbers(field.name) for field in sizes}
            columns = with_twins({**numbers, **ours, **estimator.estimate(trees, seen)}, computed)
            writer.write({**seen.columns, **columns}, batch.geometries)
            job.advance(estimator.count / layer.count)
        estimator.log()
        if allometry.expression:
            job.read_as(f"The expression for biomass in kg is {allometry.expression.text}")
        if reader.is_stem_list or allometry.expression:
            layer.record = with_readings(layer.record, job)


def weigh_stems(
    layer: Layer, frame: MetricCRS, job: Job, allometry: Allometry, plot_field: str = ""
) -> Trees:
    """A field list as `write_biomass` would write it and `read_trees` read it back, with no file between.

    A list in which every live stem has its own `agb_kg` keeps that, unless an equation was chosen.
    """
    reader, estimator = TreeReader(layer, frame, job, allometry.columns), BiomassEstimator(allometry, job)
    _require_measurements(reader, allometry, reader.has("height"))
    weighed = Trees.join(
        [
            trees.with_columns(**estimator.estimate(trees, batch))
            for batch, trees in _batches(reader, allometry, None, job)
        ]
    )
    numbers = {name: column for name, column in weighed.columns.items() if column.dtype.kind == "f"}
    trees = reader.read_all(plot_field)
    origin = estimator.recorded_in(trees.origin)
    if allometry.is_chosen or allometry.species or np.isnan(trees["agb_kg"][trees["is_live"] == 1]).any():
        estimator.log()
    else:
        job.read_as(f"The stems' biomass is the field agb_kg of {layer.name}. An EQUATION would replace it.")
        numbers["agb_kg"] = trees["agb_kg"]
        origin = replace(origin, equations=trees.origin.equations or (GIVEN,))
    return replace(trees.with_columns(**numbers), origin=origin)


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


def _require_measurements(reader: TreeReader, allometry: Allometry, has_heights: bool) -> None:
    table, name = allometry.species, reader.layer.name
    is_named = reader.has("species") or reader.has("group")
    if table and table.rows and not (is_named or table.lists(ANY_SPECIES)):
        raise CrownwiseError(
            f"{name} has no field species or group to look up in {table.name}. Add one with "
            "predictattribute, name it as SPECIES_FIELD, or give the table a row * for all trees."
        )
    if allometry.expression:
        return
    equation = eq.BIOMASS_EQUATIONS.get(allometry.equation)
    needs = equation.exponents.keys() if equation else {"dbh_cm"}
    problem = f"The equation {allometry.equation} cannot be used: {name} has no"
    has_density = reader.has("wood_density") or reader.has("species") or allometry.wood_density or table
    if "wood_density" in needs and not has_density:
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
