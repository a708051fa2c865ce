"""Checks stand figures on field plots that the model has not seen."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..calibration.classes import ClassTally, class_error
from ..calibration.field_plots import FieldData, MeasuredPlots, measure_plots
from ..calibration.model import BiomassModel
from ..calibration.uncertainty import Interval
from ..data.fields import with_computed
from ..data.quantities import BASAL_AREA, STEMS, Quantity
from ..data.units import Units, with_twins
from ..io.features import Layer
from ..io.layer_writing import create_layer
from ..metrics.plots.inputs import CanopyData
from ..metrics.plots.stands import Stands
from ..ml.metrics import bias, rmse
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .calibrated import estimate_stands
from .diameters import StandClasses
from .fields import checked_fields
from .sums import StandSums

# Limits of diameter that differ by more than this many cm count other stems.
_SAME_LIMIT_CM = 2.0


class Check(NamedTuple):
    """One quantity per hectare on each plot. A plain sum has an interval of NaN."""

    observed: np.ndarray
    estimated: Interval

    @property
    def rmse(self) -> float:
        return rmse(self.observed, self.estimated.value)

    @property
    def bias(self) -> float:
        return bias(self.observed, self.estimated.value)

    @property
    def held(self) -> np.ndarray:
        """1 where the interval holds what was observed, 0 where not, and NaN where there is none."""
        _, low, high = self.estimated
        return np.where(np.isnan(low), np.nan, (low <= self.observed) & (self.observed <= high))


@dataclass(frozen=True)
class StandAssessment:
    """`classes` are the plots' stems by diameter, as tallied and as estimated."""

    measured: MeasuredPlots
    layer: Layer
    model: BiomassModel | None
    checks: Mapping[Quantity, Check]
    classes: tuple[ClassTally, ClassTally] | None

    @property
    def class_error(self) -> float:
        return class_error(*(tally.stems for tally in self.classes)) if self.classes else np.nan

    @property
    def scores(self) -> dict[str, float]:
        """Such as `agb_rmse`, `agb_bias` and `agb_covered`, the share of the intervals that held."""
        scores = {
            f"{quantity.prefix}_{name}": float(value)
            for quantity, check in self.checks.items()
            for name, value in (("rmse", check.rmse), ("bias", check.bias), ("covered", check.held.mean()))
        }
        return {**scores, "class_error": self.class_error}

    def write(self, path: str | Path, units: Units, job: Job) -> None:
        plots, frame, rows = self.measured.plots, self.measured.trees.origin.frame, self.layer.read()
        columns: dict[str, Any] = {}
        for quantity, check in self.checks.items():
            held = [None if np.isnan(value) else int(value) for value in check.held]
            names = (field.name for field in checked_fields(quantity))
            columns.update(zip(names, (check.observed, *check.estimated, held)))
        computed = units.fields(field for quantity in self.checks for field in checked_fields(quantity))
        own = {name: np.array(values, object)[plots.rows] for name, values in rows.columns.items()}
        crs = self.layer.crs or frame.crs
        outlines = plots.shapes.mapped(lambda x, y: frame.from_metres(x, y, crs))
        kind = self.layer if self.layer.geometry == "polygon" else "polygon"
        with create_layer(path, with_computed(self.layer.fields, computed, job), kind, crs) as writer:
            drawn = outlines if isinstance(kind, str) else list(np.array(rows.wkb, object)[plots.rows])
            writer.write({**own, **with_twins(columns, computed)}, drawn)


def assess_stands(
    crowns: Layer, field_data: FieldData, model: BiomassModel | None, canopy: CanopyData, job: Job
) -> StandAssessment:
    """Sets what `summarize_stands` gives for each plot beside what was measured there."""
    if model:
        model.require_inputs(canopy.kinds)
    cell_ha, needs = (model.plot_ha, model.needs) if model else (None, set())
    measured = measure_plots(crowns, field_data, canopy, needs, job.part(0, 0.95), cell_ha)
    trees, stands = measured.trees, measured.stands.stands
    members = stands.members(trees.x, trees.y)
    sums = StandSums(trees, members, trees["stems"][members.point], measured.stands.hectares)
    summed, unknown = sums.figures(job), np.full(len(stands), np.nan)
    found = {q: Interval(summed[q.field], unknown, unknown) for q in measured.observed if q.field in summed}
    estimates = estimate_stands(model, measured.stands, job) if model else None
    if model and estimates:
        found.update(estimates.stands)
        _check_independence(model, measured, job)
    used = measured.stand_of_plot
    checks = {
        quantity: Check(observed, Interval(*(end[used] for end in found[quantity])))
        for quantity, observed in measured.observed.items()
        if quantity in found and np.isfinite(found[quantity].value[used]).all()
    }
    if lacking := [quantity.label.lower() for quantity in measured.observed if quantity not in checks]:
        problem = (
            f"{crowns.name} gives no {listing(lacking)} to check. Give a MODEL, or run estimatebiomass first."
        )
        if not checks:
            raise CrownwiseError(problem)
        job.warn(problem)

    classes = None
    if measured.classes and {STEMS, BASAL_AREA} <= checks.keys():
        by_class = StandClasses(sums, estimates, found[STEMS].value, found[BASAL_AREA].value)
        if by_class.are_known:
            by_class.warn_if_borrowed(job)
            tallies = measured.classes, by_class.whole().take(used)
            width = max(tally.stems.shape[1] for tally in tallies)
            classes = tallies[0].widened(width), tallies[1].widened(width)
    assessment = StandAssessment(measured, field_data.plots, model, checks, classes)
    _log(assessment, job)
    return assessment


def _check_independence(model: BiomassModel, measured: MeasuredPlots, job: Job) -> None:
    if not (record := model.field):
        job.info(f"{model.name} does not record its plots, so make sure that these are others.")
        return
    plots = measured.plots
    stands = Stands(plots.names, plots.shapes, measured.trees.origin.frame)
    seen = np.isin(np.arange(len(plots)), stands.members(*record.centres_in(stands.frame)).owner)
    if seen.any():
        job.warn(
            f"{model.name} was trained on {seen.sum()} of these {len(plots)} plots, so it does better here "
            f"than it will elsewhere: {listing(itertools.compress(plots.names, seen))}."
        )
    if record.min_dbh and measured.min_dbh and abs(record.min_dbh - measured.min_dbh) > _SAME_LIMIT_CM:
        job.warn(
            f"The model's plots counted stems from {record.min_dbh:g} cm, and these from "
            f"{measured.min_dbh:g} cm, so their counts are not of the same thing. Set MIN_DBH alike for both."
        )


def _log(assessment: StandAssessment, job: Job) -> None:
    for quantity, check in assessment.checks.items():
        held = "It is uncalibrated"
        if np.isfinite(check.held).all():
            held = f"The 90% interval holds on {check.held.sum():.0f} of {len(check.held)} plots"
        job.info(
            f"{quantity.title}: the RMSE is {check.rmse:.1f} {quantity.full_rate_unit} and the bias "
            f"{check.bias:+.1f}, where the mean is {check.observed.mean():.1f}. {held}."
        )
    if assessment.classes:
        job.info(f"Diameter classes: the errors add up to {assessment.class_error:.0%} of the stems.")
