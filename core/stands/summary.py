"""Sums trees up by stand, with or without a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..allometry.equations import CARBON_FRACTION
from ..calibration.model import BiomassModel
from ..calibration.uncertainty import Interval
from ..data.fields import Field, with_computed
from ..data.quantities import BASAL_AREA, BIOMASS, CARBON, STEMS, SUMMED, Quantity
from ..data.trees import Trees
from ..data.units import with_twins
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
from .diameters import StandClasses
from .fields import DEAD_BIOMASS, DEAD_STEMS, FURTHER_FIELDS, STAND_FIELDS, STRATUM_NAME, TOTAL_FIELDS
from .options import StandOptions
from .sampled import SampleEstimates, estimate_from_sample
from .sums import StandSums
from .totals import Accounting, Strata, amounts, describe_rate, following_from, log_totals, totals_of

_COVER_BY_SUM = "the summed area of the crowns whose tops a stand holds, since they have no outlines"


@dataclass(frozen=True)
class Summary:
    """`columns` has a value for each stand, and `totals` the same figures for all of them together."""

    stands: Stands
    sums: StandSums
    columns: Mapping[str, np.ndarray]
    totals: Mapping[str, float]
    # The totals of each stratum, by its name.
    subtotals: Mapping[str, Mapping[str, float]]
    classes: StandClasses
    model: BiomassModel | None
    sample: SampleEstimates | None
    counting: CountingRules
    accounting: Accounting
    # The species that each field of shares is for.
    species: Mapping[str, str]
    # What cover was measured as, in words.
    cover_basis: str

    def write(self, path: str | Path, job: Job) -> None:
        further = [field for field in FURTHER_FIELDS if field.name in self.columns]
        shares = [Field(name, alias=f"{species} (%)") for name, species in self.species.items()]
        computed = self.accounting.units.fields([*STAND_FIELDS, *further, *shares], self.stands.fields)
        fields, rows = with_computed(self.stands.fields, computed, job), self.stands.rows
        with create_layer(path, fields, self.stands.geometry, rows.crs) as writer:
            if len(rows):
                writer.write({**rows.columns, **with_twins(self.columns, computed)}, rows.geometries)

    def write_tables(self, classes: str | Path | None, totals: str | Path | None, job: Job) -> None:
        if classes:
            self.classes.warn_if_borrowed(job)
            self.classes.write(self.stands, classes, self.accounting.units, job)
        if totals:
            self._write_totals(totals)

    def _write_totals(self, path: str | Path) -> None:
        """A table with a row for each stratum, and a last one for the total."""
        names, rows = zip(*self.subtotals.items(), ("Total", self.totals))
        known = [field for field in TOTAL_FIELDS if field.name in self.totals]
        columns = {field.name: np.array([row[field.name] for row in rows]) for field in known}
        computed = self.accounting.units.fields(known)
        with create_layer(path, [STRATUM_NAME, *computed], "none", "") as writer:
            writer.write({STRATUM_NAME.name: names, **with_twins(columns, computed)}, [None] * len(names))


def summarize_stands(
    trees: Trees,
    options: StandOptions,
    canopy: CanopyData,
    model: BiomassModel | None,
    counting: CountingRules,
    accounting: Accounting,
    job: Job,
) -> Summary:
    """Figures per hectare, which are always for the part of a stand that lies in the mapped area."""
    estimates = cover = None
    if named := _linked_by_name(trees, options, canopy, counting, job):
        stands, members = named
        hectares = stands.hectares
    else:
        counting = replace(counting, plot_field=None)
        measured = options.measure(trees, canopy, model, job.part(0, 0.9), with_cover=True)
        estimates = estimate_stands(model, measured, job) if model else None
        trees, stands, hectares, cover = measured.trees, measured.stands, measured.hectares, measured.cover
        members = stands.members(trees.x, trees.y)
        check_stands(measured, members, options, job)
    job.check()
    is_live = trees["is_live"][members.point] == 1
    members, dead = (Members(members.point[which], members.owner[which]) for which in (is_live, ~is_live))
    weight, known = counting.weights(trees, members, stands, job)
    sums = StandSums(trees, members, weight, hectares * known)
    strata = Strata.read(stands, accounting.stratum_field, job)
    sample = (
        estimate_from_sample(estimates, stands, strata.of_stand, job)
        if estimates and accounting.sampled
        else None
    )
    # A single stand is the total.
    intervals = sample.assisted if sample and len(stands) == 1 else estimates.stands if estimates else {}
    columns = _tree_columns(sums.figures(job), counting.correction(stands, job), intervals, accounting)
    if not is_live.all():
        columns.update(_dead_columns(trees, dead, stands, sums.hectares, counting.min_dbh))
    if cover:
        columns["cover_pct"] = 100 * np.where(hectares > 0, cover.shares, np.nan)
    if estimates:
        columns["extrap_pct"] = 100 * estimates.outside
    columns["area_ha"] = np.where(stands.hectares > 0, stands.hectares, np.nan)
    columns["data_ha"] = (estimates.hectares if estimates else hectares) * known
    columns["nodata_pct"] = np.abs(100 * (1 - ratio(columns["data_ha"], stands.hectares))).round(1)
    columns.update(amounts(columns))
    job.check()
    composition, species = sums.composition()
    if species:
        job.info(
            f"The shares of species are in: {'; '.join(f'{field}, {name}' for field, name in species.items())}."
        )
    columns["flags"] = stand_flags(columns, stands, model, job)
    warn_if_uncalibrated(trees, model, job)
    totals, subtotals = _totals(columns, strata, estimates, sample, accounting, job)
    return Summary(
        stands,
        sums,
        {**columns, **composition},
        totals,
        subtotals,
        StandClasses(sums, estimates, columns[STEMS.field], columns[BASAL_AREA.field]),
        model,
        sample,
        counting,
        accounting,
        species,
        cover.basis if cover else _COVER_BY_SUM,
    )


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
    intervals: Mapping[Quantity, Interval],
    accounting: Accounting,
) -> dict[str, np.ndarray]:
    """The plain sums, corrected or replaced by a model's `intervals`, with what follows from them."""
    unknown = np.full(len(figures["detected"]), np.nan)
    columns = {**{field.name: unknown for field in STAND_FIELDS}, **figures}
    fraction = np.nan_to_num(ratio(columns[CARBON.field], columns[BIOMASS.field]), nan=CARBON_FRACTION)
    if accounting.carbon_fraction:
        fraction[:] = accounting.carbon_fraction
    columns[CARBON.field] = fraction * columns[BIOMASS.field]
    for quantity in SUMMED:
        if correction is not None and (quantity.field in figures or quantity in (BIOMASS, CARBON)):
            raw = columns[quantity.field]
            columns[quantity.raw_field], columns[quantity.field] = raw, correction * raw
    for quantity, interval in intervals.items():
        columns.update(zip(quantity.interval_fields, interval))
    return {**columns, **following_from(columns, fraction, accounting.root_ratio)}


def _totals(
    columns: Mapping[str, np.ndarray],
    strata: Strata,
    estimates: StandEstimates | None,
    sample: SampleEstimates | None,
    accounting: Accounting,
    job: Job,
) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
    """Of all the stands, and of each stratum."""
    subtotals, roots, units = {}, accounting.root_ratio, accounting.units
    by_model = estimates.grouped(strata.of_stand, len(strata.names)) if estimates and strata.names else {}
    for number, name in enumerate(strata.names):
        own = {quantity: Interval(*(end[[number]] for end in each)) for quantity, each in by_model.items()}
        intervals = sample.strata.get(number, own) if sample else own
        subtotals[name] = totals_of(columns, strata.of_stand == number, intervals, roots)
        log_totals(f"Stratum {name}", subtotals[name], units, job)
    overall = sample.assisted if sample else estimates.overall() if estimates else {}
    hectares = estimates.total_ha if estimates else None
    totals = totals_of(columns, np.ones(len(strata.of_stand), bool), overall, roots, hectares)
    log_totals("Totals", totals, units, job)
    if sample:
        alone = (describe_rate(q, [end[0] for end in found], units) for q, found in sample.alone.items())
        job.info(f"From the {sample.plots} plots alone. {'. '.join(alone)}.")
    return totals, subtotals
