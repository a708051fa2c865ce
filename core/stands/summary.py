"""Sums trees up by stand, with or without a model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..allometry.equations import CARBON_FRACTION, CO2_PER_CARBON
from ..calibration.methods import BIOMASS, DENSITY
from ..calibration.model import BiomassModel
from ..data.fields import BY_MODEL, Field, with_computed
from ..io.features import Layer
from ..io.layer_writing import create_layer
from ..metrics.plots.site import Canopy, working_frame
from ..metrics.plots.stands import Stands, read_stands
from ..metrics.plots.tree_table import TreeTable, read_tree_table
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from . import fields
from .application import StandEstimates, estimate_stands, require_positions
from .areas import Areas, open_stands
from .counting import Counting
from .sums import SUMS, Tallies

_STEMS = {DENSITY: "trees", BIOMASS: "agb"}
# Without a model, cells serve only to measure the area with data.
_MEASURING_HA = 0.25
# A stand is flagged when more of it than this is unlike the plots; a few cells of any stand are.
_OUTSIDE_PCT = 25.0


@dataclass(frozen=True)
class Summary:
    """`columns` has a value for each stand, and `totals` the same figures for all of them together."""

    stands: Stands
    tallies: Tallies
    columns: Mapping[str, np.ndarray]
    totals: Mapping[str, float]
    model: BiomassModel | None = None
    counting: Counting = field(default_factory=Counting)
    # The species that each field of shares is for.
    species: Mapping[str, str] = field(default_factory=dict)

    def write(self, path: str | Path, job: Job) -> None:
        further = [field for field in fields.FURTHER_FIELDS if field.name in self.columns]
        shares = [Field(name, alias=f"{species} (%)") for name, species in self.species.items()]
        all_fields = with_computed(self.stands.fields, [*fields.STAND_FIELDS, *further, *shares], job)
        rows = self.stands.rows
        with create_layer(path, all_fields, self.stands.geometry, rows.crs) as writer:
            if len(rows):
                writer.write({**rows.columns, **self.columns}, rows.geometries)

    def lines(self) -> list[str]:
        """The totals in words."""
        totals, hectares = self.totals, self.totals["data_ha"]
        lines = [f"{totals['detected']:,.0f} trees on {hectares:,.2f} ha with data"]
        for label, name, stem, unit in (
            ("Stems", "trees_ha", "trees", "per ha"),
            ("Biomass", "agb_t_ha", "agb", "t/ha"),
            ("Carbon", "carb_t_ha", "carb", "t/ha"),
            ("CO₂", "co2_t_ha", "co2", "t/ha"),
        ):
            value, low, high, digits = (
                totals[name],
                totals[f"{stem}_lo"],
                totals[f"{stem}_hi"],
                int(unit == "t/ha"),
            )
            interval = f" (90% interval {low:,.{digits}f} to {high:,.{digits}f})" if np.isfinite(low) else ""
            total = f"{value * hectares:,.0f}{' t' * digits} in all"
            lines.append(
                f"{label}: " + (f"{value:,.{digits}f} {unit}{interval}, {total}" if value >= 0 else "unknown")
            )
        return lines


def summarize_stands(
    layer: Layer,
    job: Job,
    areas: Areas | None = None,
    *,
    model: BiomassModel | None = None,
    canopy: Canopy | None = None,
    counting: Counting | None = None,
    carbon_fraction: float | None = None,
) -> Summary:
    """Figures per hectare, which are always for the part of a stand that has data."""
    areas, canopy, counting = areas or Areas(), canopy or Canopy(), counting or Counting()
    counting = counting.settled(layer, areas.layer, model is not None)
    if model:
        model.require_inputs(canopy.inputs)
    if not counting.plot_field:
        require_positions(layer)
    frame = working_frame(layer, areas.layer, canopy, job)
    trees = read_tree_table(layer, frame, job.part(0, 0.5), plot_field=counting.plot_field or "")
    estimates = None
    if counting.plot_field and areas.layer:
        stands = read_stands(areas.layer, frame, job, areas.plot_radius)
        members, hectares = counting.members_by_name(trees, stands, job), stands.hectares
    else:
        with open_stands(trees, areas, canopy, model, frame, job.part(0.5, 0.7)) as (site, stands):
            cells = stands.cells(
                site.footprint, model.plot_ha if model else _MEASURING_HA, job.part(0.7, 0.8)
            )
            estimates = estimate_stands(model, site, stands, cells, job.part(0.8, 0.95)) if model else None
        trees, members = site.trees, stands.members(trees["x"], trees["y"])
        hectares = cells.stand_hectares(len(stands))
        _check_overlap(trees, stands, members.point, hectares, areas, site.footprint_is_inferred, job)
    job.check()
    weight, known = counting.weights(trees, members, stands, job)
    tallies = Tallies(trees, members, weight, hectares * known)
    if estimates:
        hectares = estimates.hectares
    columns = _columns(tallies, counting, stands, hectares * known, estimates, carbon_fraction, job)
    job.check()
    composition, species = tallies.composition()
    columns["flags"] = _flags(columns, stands, model, job)
    _say_what_is_uncalibrated(trees, model, job)
    totals = _totals(columns, hectares * known, estimates)
    summary = Summary(stands, tallies, {**columns, **composition}, totals, model, counting, species)
    job.info(f"Totals: {'. '.join(summary.lines())}.")
    return summary


def _columns(
    tallies: Tallies,
    counting: Counting,
    stands: Stands,
    hectares: np.ndarray,
    estimates: StandEstimates | None,
    carbon_fraction: float | None,
    job: Job,
) -> dict[str, np.ndarray]:
    unknown = np.full(len(stands), np.nan)
    columns = {**{field.name: unknown for field in fields.STAND_FIELDS}, **tallies.figures(job)}
    fraction = np.nan_to_num(ratio(columns["carb_t_ha"], columns["agb_t_ha"]), nan=CARBON_FRACTION)
    if carbon_fraction:
        fraction[:] = carbon_fraction
    columns["carb_t_ha"] = fraction * columns["agb_t_ha"]
    if (factor := counting.correction(stands, job)) is not None:
        for name in filter(columns.__contains__, SUMS):
            columns[f"{name.partition('_')[0]}_raw"], columns[name] = columns[name], factor * columns[name]
    if estimates:
        columns["extrap_pct"] = 100 * estimates.outside
        for quantity, interval in estimates.stands.items():
            columns.update(zip(_interval_names(_STEMS[quantity]), interval))
    for agb, carbon, co2 in zip(*map(_interval_names, ("agb", "carb", "co2"))):
        columns[carbon] = fraction * columns[agb]
        columns[co2] = CO2_PER_CARBON * columns[carbon]
    columns["area_ha"] = np.where(stands.hectares > 0, stands.hectares, np.nan)
    columns["detected"] = np.bincount(tallies.members.owner, minlength=len(stands))
    columns["agb_t"] = columns["agb_t_ha"] * hectares
    columns["nodata_pct"] = np.abs(100 * (1 - ratio(hectares, stands.hectares))).round(1)
    return columns


def _interval_names(stem: str) -> tuple[str, str, str]:
    return "trees_ha" if stem == "trees" else f"{stem}_t_ha", f"{stem}_lo", f"{stem}_hi"


def _totals(
    columns: Mapping[str, np.ndarray], hectares: np.ndarray, estimates: StandEstimates | None
) -> dict[str, float]:
    totals = {name: float(np.nansum(columns[name])) for name in ("area_ha", "detected")}
    totals["data_ha"], counted = float(hectares.sum()), hectares > 0
    for name in filter(columns.__contains__, (*SUMS, "co2_t_ha", "cover_pct")):
        # One stand that is unknown makes the total unknown.
        totals[name] = float(ratio(np.array(columns[name][counted] @ hectares[counted]), hectares.sum()))
    for stem in ("trees", "agb", "carb", "co2"):
        totals[f"{stem}_lo"] = totals[f"{stem}_hi"] = np.nan
    for quantity, interval in estimates.overall.items() if estimates else ():
        totals.update(zip(_interval_names(_STEMS[quantity]), (float(value[0]) for value in interval)))
    fraction = totals["carb_t_ha"] / totals["agb_t_ha"] if totals["agb_t_ha"] else CARBON_FRACTION
    for end in ("lo", "hi"):
        totals[f"carb_{end}"] = fraction * totals[f"agb_{end}"]
        totals[f"co2_{end}"] = CO2_PER_CARBON * totals[f"carb_{end}"]
    return totals


def _flags(
    columns: Mapping[str, np.ndarray], stands: Stands, model: BiomassModel | None, job: Job
) -> np.ndarray:
    missing = columns["nodata_pct"]
    cautions = {
        fields.NO_DATA: (
            ~(missing < 100) & np.isnan(columns["trees_ha"]),
            "have no data, so their figures are NULL",
        ),
        fields.PARTLY_NO_DATA: (
            (missing > 0) & np.isfinite(columns["trees_ha"]),
            "are partly without data, and their figures per hectare are for the rest",
        ),
        fields.OUTSIDE_RANGE: (
            columns["extrap_pct"] > _OUTSIDE_PCT,
            "are outside the training range, so their figures and intervals may not hold",
        ),
        fields.NO_BIOMASS: (
            np.isnan(columns["agb_t_ha"])
            & (columns["detected"] > 0)
            & (missing < 100)
            & (columns["agb_t_ha"] >= 0).any(),
            "have no tree with a biomass, so the total is NULL (delete rows that only mark an empty plot)",
        ),
        fields.SMALL: (
            stands.hectares < (model.plot_ha / 2 if model else 0),
            "are much smaller than the plots, so their own figures are rough",
        ),
    }
    for flagged, words in cautions.values():
        if flagged.any():
            job.warn(f"These stands {words}: {listing(itertools.compress(stands.names, flagged))}.")
    rows = zip(*(flagged.tolist() for flagged, _ in cautions.values()))
    return np.array(["; ".join(itertools.compress(cautions, row)) or None for row in rows], object)


def _check_overlap(
    trees: TreeTable,
    stands: Stands,
    held: np.ndarray,
    hectares: np.ndarray,
    areas: Areas,
    inferred: bool,
    job: Job,
) -> None:
    if inferred and not len(trees):
        job.warn(
            f"{trees.name} holds no trees. Give CHM or POINTS to tell bare ground from ground with no data."
        )
    if not areas.layer:
        return
    if not hectares.any():
        raise CrownwiseError(
            f"The stands in {areas.layer.name} do not overlap the data of {trees.name}. Check both and their CRSs."
        )
    if len(trees) and not len(held):
        job.warn(f"No tree of {trees.name} stands in {areas.layer.name}. Check both and their CRSs.")
    if len(np.unique(held)) < len(held):
        job.warn("Some stands overlap. Their shared trees count in each, and so twice in the totals.")
    if inferred and len(trees) and not trees.from_field:
        job.info(
            "Where the data ends is judged from the crowns that its border cuts. CHM or POINTS tell exactly."
        )


def _say_what_is_uncalibrated(trees: TreeTable, model: BiomassModel | None, job: Job) -> None:
    calibrated = model.quantities if model else {}
    if len(trees) and not trees.knows("agb_kg") and BIOMASS not in calibrated:
        job.warn(
            f"{trees.name} has no values of agb_kg, so biomass is NULL. Run estimatebiomass first, or give a MODEL."
        )
    if trees.from_field:
        return
    doubts = []
    if DENSITY not in calibrated:
        doubts.append("The stem count is uncalibrated: it misses the trees that are hidden under the canopy.")
    if BIOMASS not in calibrated and trees.knows("agb_kg") and trees.sources != (BY_MODEL,):
        doubts.append("The biomass is uncalibrated, and can be off by half.")
    if doubts:
        job.warn(
            " ".join(
                [*doubts, "A model from trainbiomass and field plots corrects that, and gives intervals."]
            )
        )
