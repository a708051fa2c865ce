"""Sums trees up by stand, with or without a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..allometry.equations import CARBON_FRACTION, CO2_PER_CARBON
from ..calibration.model import BiomassModel
from ..data.fields import Field, with_computed
from ..data.quantities import BIOMASS, CALIBRATED, CARBON, CO2, HEADLINE, SUMMED
from ..data.trees import Trees
from ..io.layer_writing import create_layer
from ..metrics.plots.cells import Members
from ..metrics.plots.field_stems import stem_weights
from ..metrics.plots.inputs import CanopyData
from ..metrics.plots.stands import Stands
from ..runtime.arithmetic import ratio
from ..runtime.job import Job
from .calibrated import StandEstimates, estimate_stands
from .cautions import check_stands, stand_flags, warn_if_uncalibrated
from .counting import CountingRules
from .fields import DEAD_BIOMASS, DEAD_STEMS, FURTHER_FIELDS, STAND_FIELDS
from .options import StandOptions
from .sums import StandSums

_Number = TypeVar("_Number", float, np.ndarray)


@dataclass(frozen=True)
class Summary:
    """`columns` has a value for each stand, and `totals` the same figures for all of them together."""

    stands: Stands
    sums: StandSums
    columns: Mapping[str, np.ndarray]
    totals: Mapping[str, float]
    model: BiomassModel | None
    counting: CountingRules
    # The species that each field of shares is for.
    species: Mapping[str, str]

    def write(self, path: str | Path, job: Job) -> None:
        further = [field for field in FURTHER_FIELDS if field.name in self.columns]
        shares = [Field(name, alias=f"{species} (%)") for name, species in self.species.items()]
        fields = with_computed(self.stands.fields, [*STAND_FIELDS, *further, *shares], job)
        rows = self.stands.rows
        with create_layer(path, fields, self.stands.geometry, rows.crs) as writer:
            if len(rows):
                writer.write({**rows.columns, **self.columns}, rows.geometries)


def summarize_stands(
    trees: Trees,
    options: StandOptions,
    canopy: CanopyData,
    model: BiomassModel | None,
    counting: CountingRules,
    carbon_fraction: float | None,
    job: Job,
) -> Summary:
    """Figures per hectare, which are always for the part of a stand that lies in the mapped area."""
    estimates = None
    if named := _linked_by_name(trees, options, canopy, counting, job):
        stands, members = named
        hectares = stands.hectares
    else:
        counting = replace(counting, plot_field=None)
        measured = options.measure(trees, canopy, model, job.part(0, 0.9))
        estimates = estimate_stands(model, measured, job) if model else None
        trees, stands, hectares = measured.trees, measured.stands, measured.cells.stand_hectares
        members = stands.members(trees.x, trees.y)
        check_stands(measured, members, options, job)
    job.check()
    is_live = trees["is_live"][members.point] == 1
    members, dead = (Members(members.point[which], members.owner[which]) for which in (is_live, ~is_live))
    weight, known = counting.weights(trees, members, stands, job)
    sums = StandSums(trees, members, weight, hectares * known)
    hectares = (estimates.hectares if estimates else hectares) * known
    columns = _tree_columns(sums.figures(job), counting.correction(stands, job), estimates, carbon_fraction)
    if not is_live.all():
        columns.update(_dead_columns(trees, dead, stands, sums.hectares, counting.min_dbh))
    columns["area_ha"] = np.where(stands.hectares > 0, stands.hectares, np.nan)
    columns["agb_t"] = columns[BIOMASS.field] * hectares
    columns["nodata_pct"] = np.abs(100 * (1 - ratio(hectares, stands.hectares))).round(1)
    job.check()
    composition, species = sums.composition()
    if species:
        job.info(
            f"The shares of species are in: {'; '.join(f'{field}, {name}' for field, name in species.items())}."
        )
    columns["flags"] = stand_flags(columns, stands, model, job)
    warn_if_uncalibrated(trees, model, job)
    totals = _totals(columns, hectares, estimates)
    _log_totals(totals, job)
    return Summary(stands, sums, {**columns, **composition}, totals, model, counting, species)


def _linked_by_name(
    trees: Trees, options: StandOptions, canopy: CanopyData, counting: CountingRules, job: Job
) -> tuple[Stands, Members] | None:
    limited = options.extent or canopy.kinds or canopy.photo
    if not counting.plot_field or (counting.link_is_found and limited and trees.knows("x")):
        return None
    if options.extent:
        job.warn("With PLOT_FIELD, stems are summed by name and not by place, so there is no use for EXTENT.")
    stands = options.read(trees, job)
    members = None if stands is None else counting.members_by_name(trees, stands, job)
    return None if stands is None or members is None else (stands, members)


def _dead_columns(
    trees: Trees, dead: Members, stands: Stands, hectares: np.ndarray, min_dbh: float | None
) -> dict[str, np.ndarray]:
    weight = stem_weights(trees, dead, stands)
    if min_dbh:
        weight = weight * (trees["dbh_cm"][dead.point] >= min_dbh)
    sums = StandSums(trees, dead, weight, hectares)
    tonnes = BIOMASS.per_tree(sums.column(BIOMASS.tree_column))
    return {DEAD_STEMS.name: ratio(sums.sum(1.0), hectares), DEAD_BIOMASS.name: sums.per_hectare(tonnes)}


def _tree_columns(
    figures: Mapping[str, np.ndarray],
    correction: np.ndarray | None,
    estimates: StandEstimates | None,
    carbon_fraction: float | None,
) -> dict[str, np.ndarray]:
    """The plain sums, corrected or replaced by a model's estimates, with their carbon and CO₂."""
    unknown = np.full(len(figures["detected"]), np.nan)
    columns = {**{field.name: unknown for field in STAND_FIELDS}, **figures}
    fraction = np.nan_to_num(ratio(columns[CARBON.field], columns[BIOMASS.field]), nan=CARBON_FRACTION)
    if carbon_fraction:
        fraction[:] = carbon_fraction
    columns[CARBON.field] = fraction * columns[BIOMASS.field]
    for quantity in SUMMED:
        if correction is not None and (raw := columns.get(quantity.field)) is not None:
            columns[quantity.raw_field], columns[quantity.field] = raw, correction * raw
    if estimates:
        columns["extrap_pct"] = 100 * estimates.outside
        for quantity, interval in estimates.stands.items():
            columns.update(zip(quantity.interval_fields, interval))
    return {**columns, **_carbon(columns, fraction)}


def _carbon(figures: Mapping[str, _Number], fraction: _Number) -> dict[str, _Number]:
    """Carbon and CO₂ with their intervals, from those of biomass."""
    derived = {}
    for biomass, carbon, co2 in zip(BIOMASS.interval_fields, CARBON.interval_fields, CO2.interval_fields):
        derived[carbon] = fraction * figures[biomass]
        derived[co2] = CO2_PER_CARBON * derived[carbon]
    return derived


def _totals(
    columns: Mapping[str, np.ndarray], hectares: np.ndarray, estimates: StandEstimates | None
) -> dict[str, float]:
    totals = {name: np.nan for quantity in CALIBRATED for name in quantity.interval_fields}
    totals.update({name: float(np.nansum(columns[name])) for name in ("area_ha", "detected")})
    totals["data_ha"], counted = float(hectares.sum()), hectares > 0
    for name in (
        *(quantity.field for quantity in (*SUMMED, CO2)),
        "cover_pct",
        DEAD_STEMS.name,
        DEAD_BIOMASS.name,
    ):
        if name in columns:
            # One stand that is unknown makes the total unknown.
            totals[name] = float(ratio(np.array(columns[name][counted] @ hectares[counted]), hectares.sum()))
    for quantity, interval in estimates.overall.items() if estimates else ():
        totals.update(zip(quantity.interval_fields, (float(value[0]) for value in interval)))
    fraction = totals[CARBON.field] / totals[BIOMASS.field] if totals[BIOMASS.field] else CARBON_FRACTION
    # Only the intervals are new: carbon and CO₂ themselves stay the means of the stands'.
    return {**_carbon(totals, fraction), **totals}


def describe_dead(totals: Mapping[str, float]) -> str:
    tonnes = totals[DEAD_BIOMASS.name]
    weight = f" and {tonnes:,.1f} t/ha, weighed as if sound" if tonnes >= 0 else ""
    return f"{totals[DEAD_STEMS.name]:,.0f} stems per ha{weight}"


def _log_totals(totals: Mapping[str, float], job: Job) -> None:
    hectares = totals["data_ha"]
    lines = [f"{totals['detected']:,.0f} trees on {hectares:,.2f} ha with data"]
    for quantity in HEADLINE:
        value, low, high = (totals[name] for name in quantity.interval_fields)
        style = ",.1f" if quantity.unit else ",.0f"
        interval = f" (90% interval {low:{style}} to {high:{style}})" if np.isfinite(low) else ""
        total = f"{value * hectares:,.0f} {quantity.unit}".rstrip()
        words = f"{value:{style}} {quantity.rate_unit}{interval}, {total} in all"
        lines.append(f"{quantity.label}: {words if value >= 0 else 'unknown'}")
    if DEAD_STEMS.name in totals:
        lines.append(f"Dead, and in none of these: {describe_dead(totals)}")
    job.info(f"Totals: {'. '.join(lines)}.")
