"""Figures for several stands together, and those that follow from biomass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..allometry.equations import CARBON_FRACTION, CO2_PER_CARBON
from ..calibration.model import BiomassModel
from ..calibration.uncertainty import Interval
from ..data.labels import encode_labels
from ..data.quantities import (
    BIOMASS,
    CALIBRATED,
    CARBON,
    CO2,
    REPORTED,
    ROOTS,
    TOTAL_CARBON,
    TOTAL_CO2,
    VOLUME,
    WITH_ROOTS,
    Quantity,
)
from ..data.units import METRIC, Units
from ..io.features import Layer
from ..metrics.plots.stands import Stands
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .fields import DEAD_BIOMASS, DEAD_STEMS
from .sampled import require_sample

_NO_STRATUM = "(none)"


@dataclass(frozen=True)
class Accounting:
    """`root_ratio` is of roots to shoots. `sampled` says that the model's plots are a sample of the stands.

    `units` are those of the log, the report and the added fields.
    """

    carbon_fraction: float | None = None
    root_ratio: float | None = None
    stratum_field: str | None = None
    sampled: bool = False
    units: Units = METRIC

    def check(self, stands: Layer | None, model: BiomassModel | None) -> None:
        """Refuses what cannot be done, before any long work."""
        if self.sampled:
            require_sample(model)
        if self.stratum_field and not stands:
            raise CrownwiseError(f"The field {self.stratum_field} needs STANDS to be given.")
        if self.stratum_field and stands:
            stands.require(self.stratum_field)


class Strata(NamedTuple):
    """The number of each stand's stratum, and their names, of which there are none without a field."""

    of_stand: np.ndarray
    names: list[str]

    @classmethod
    def read(cls, stands: Stands, field: str | None, job: Job) -> Strata:
        if not (field and stands.layer):
            return cls(np.zeros(len(stands), np.int64), [])
        labels = stands.rows.texts(stands.layer.require(field))
        stands.warn(np.array(labels) == "", f"have no {field}, and make a stratum of their own", job)
        codes, names = encode_labels(label or _NO_STRATUM for label in labels)
        return cls(np.array(codes, np.int64), names)


def following_from(
    figures: Mapping[str, Any], carbon_fraction: Any, root_ratio: float | None
) -> dict[str, Any]:
    """Carbon, CO₂ and any roots, with the intervals of biomass; and each interval's half as a percentage."""
    factors = {CARBON: carbon_fraction, CO2: CO2_PER_CARBON * carbon_fraction}
    if root_ratio is not None:
        whole = 1 + root_ratio
        factors.update(
            {ROOTS: root_ratio, TOTAL_CARBON: whole * factors[CARBON], TOTAL_CO2: whole * factors[CO2]}
        )
    derived = {
        name: factor * figures[biomass]
        for quantity, factor in factors.items()
        for name, biomass in zip(quantity.interval_fields, BIOMASS.interval_fields)
    }
    for quantity in CALIBRATED:
        value, _, high = (np.asarray(figures[name]) for name in quantity.interval_fields)
        derived[quantity.uncertainty_field] = 100 * ratio(high - value, value)
    return derived


def totals_of(
    columns: Mapping[str, np.ndarray],
    which: np.ndarray,
    intervals: Mapping[Quantity, Interval],
    root_ratio: float | None,
    model_ha: float | None = None,
) -> dict[str, float]:
    """The figures of the stands where `which` is true, as one.

    A model's `intervals` replace the stands' means, and the area that they are for replaces the stands' own.
    """
    totals: dict[str, Any] = {name: np.nan for quantity in REPORTED for name in quantity.interval_fields}
    totals.update({name: np.nansum(columns[name][which]) for name in ("area_ha", "detected")})
    hectares = columns["data_ha"]
    counted = which & (hectares > 0)
    totals["data_ha"] = hectares[counted].sum() if model_ha is None else model_ha
    means = (*(quantity.field for quantity in REPORTED), "cover_pct", DEAD_STEMS.name, DEAD_BIOMASS.name)
    for name in filter(columns.__contains__, means):
        # One stand that is unknown makes the total unknown.
        totals[name] = ratio(np.array(columns[name][counted] @ hectares[counted]), hectares[counted].sum())
    fraction = totals[CARBON.field] / totals[BIOMASS.field] if totals[BIOMASS.field] > 0 else CARBON_FRACTION
    for quantity, interval in intervals.items():
        totals.update(zip(quantity.interval_fields, (end[0] for end in interval)))
    totals.update({**following_from(totals, fraction, root_ratio), **amounts(totals)})
    return {name: float(value) for name, value in totals.items()}


def amounts(figures: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that are for all the area with data."""
    return {
        "agb_t": figures[BIOMASS.field] * figures["data_ha"],
        "vol_m3": figures[VOLUME.field] * figures["data_ha"],
    }


def describe_dead(totals: Mapping[str, float], units: Units) -> str:
    per_area, mass = units["per ha"], units["t/ha"]
    tonnes = totals[DEAD_BIOMASS.name]
    weight = f" and {mass(tonnes):,.1f} {mass}, weighed as if sound" if tonnes >= 0 else ""
    return f"{per_area(totals[DEAD_STEMS.name]):,.0f} stems {per_area}{weight}"


def describe_rate(quantity: Quantity, figures: Sequence[float], units: Units) -> str:
    """From a value per hectare, and the ends of any interval."""
    unit, style = units[quantity.rate_unit], ",.1f" if quantity.unit else ",.0f"
    value, low, high = map(unit, figures)
    interval = f" (90% interval {low:{style}} to {high:{style}})" if np.isfinite(low) else ""
    return f"{quantity.label}: {value:{style}} {unit}{interval}"


def log_totals(title: str, totals: Mapping[str, float], units: Units, job: Job) -> None:
    hectares = totals["data_ha"]
    lines = [f"{totals['detected']:,.0f} trees on {units['ha'](hectares):,.2f} {units['ha']} with data"]
    if totals["cover_pct"] >= 0:
        lines.append(f"Canopy cover: {totals['cover_pct']:.0f}%")
    for quantity in (*REPORTED, *WITH_ROOTS):
        if not totals.get(quantity.field, np.nan) >= 0:
            continue
        unit, figures = units[quantity.unit], [totals[name] for name in quantity.interval_fields]
        total = f"{unit(figures[0] * hectares):,.0f} {unit}".rstrip()
        lines.append(f"{describe_rate(quantity, figures, units)}, {total} in all")
    if DEAD_STEMS.name in totals:
        lines.append(f"Dead, and in none of these: {describe_dead(totals, units)}")
    job.info(f"{title}: {'. '.join(lines)}.")
