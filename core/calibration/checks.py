"""What the user should know of the plots and their values before a model is fitted to them."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..allometry.equations import BIOMASS_EQUATIONS
from ..data.plots import Plots
from ..data.quantities import BASAL_AREA, BIOMASS, STEMS, VOLUME, Quantity
from ..metrics.plots.plot_metrics import PlotMetrics
from ..ml.least_squares import collinear_pairs
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job

_ADVISED_PLOTS = 20
# The heaviest forests known hold about this many tonnes a hectare.
_HEAVIEST_T_HA, _HEAVY_T_HA = 3000.0, 1000.0
# Only thickets hold more stems than this, and no crew counts so many of them on one plot.
_DENSE_STEMS_HA, _MOST_COUNTED = 4000.0, 300
# Hardly any forest holds more than the first per hectare, and none more than the second.
_MOST_WOOD = {BASAL_AREA: (100.0, 400.0), VOLUME: (2000.0, 10_000.0)}


def log_collinear(plots: PlotMetrics, job: Job) -> None:
    names, table = list(plots.metrics), np.column_stack(list(plots.metrics.values()))
    handling = "Stepwise regression passes over such metrics, and ridge regression shares their weight."
    if pairs := collinear_pairs(table, 0.99):
        named = listing((f"{names[a]} with {names[b]}" for a, b in pairs), 4)
        job.info(f"Some metrics are collinear on these plots: {named}. {handling}")
    if constant := list(itertools.compress(names, np.ptp(table, axis=0) < 1e-9)):
        job.info(f"These metrics are the same on every plot, and are not used: {listing(constant)}.")


def check_plots(plots: Plots, metrics: PlotMetrics, job: Job) -> None:
    if empty := list(itertools.compress(plots.names, ~metrics.wooded)):
        job.warn(
            f"These plots are empty of detected trees: {listing(empty, 30)}. Their estimate is 0, so they "
            "count in the error but do not shape the fit."
        )
    if len(plots) < _ADVISED_PLOTS:
        job.warn(
            f"With only {len(plots)} plots the error is itself uncertain. {_ADVISED_PLOTS} or more are advised."
        )
    if plots.hectares.max() > 3 * plots.hectares.min():
        job.warn(
            f"The plots range from {plots.hectares.min():.3g} to {plots.hectares.max():.3g} ha. The model treats "
            "them alike, and is applied in cells of their mean size."
        )


def check_values(quantity: Quantity, values: np.ndarray, field: str, plots: PlotMetrics, job: Job) -> None:
    """Checks that the plots' `field` can hold this quantity, in its unit."""
    if not 0 < values[plots.wooded].max() <= values.max() < 1e9:
        raise CrownwiseError(f"{field} is 0 on every plot with trees, or infinite. Check the field.")
    if quantity is BIOMASS:
        _check_biomass_unit(values, field, plots, job)
    elif quantity is STEMS:
        _check_stems_unit(values, field, plots, job)
    else:
        _check_wood_unit(quantity, values, field, plots, job)


def check_count(stems_ha: np.ndarray, field: str, plots: PlotMetrics, job: Job) -> None:
    """Checks that a count which was taken as per plot is not per hectare."""
    usual, detected = np.median(stems_ha[plots.wooded]), np.median(plots.metrics["trees"][plots.wooded])
    if usual < _DENSE_STEMS_HA or usual < 10 * detected:
        return
    problem = (
        f"As a count on each plot, {field} comes to {usual:,.0f} stems/ha, where {detected:,.0f} are detected. If "
        "it is per hectare, give it as DENSITY_FIELD."
    )
    if np.median(plots.hectares) * usual > _MOST_COUNTED:
        raise CrownwiseError(f"{problem} If it is not, give the stems per hectare there.")
    job.warn(problem)


def _check_biomass_unit(values: np.ndarray, field: str, plots: PlotMetrics, job: Job) -> None:
    usual, expected = float(np.median(values[plots.wooded])), _usual_biomass(plots)
    cure = "BIOMASS_FIELD must be in t/ha: divide kg by 1000, and a plot's total by its hectares."
    if usual > _HEAVIEST_T_HA:
        raise CrownwiseError(
            f"{field} is typically {usual:,.0f}, which looks like kg rather than t/ha. {cure}"
        )
    if usual > _HEAVY_T_HA or usual > 10 * expected:
        job.warn(f"{field} is typically {usual:,.0f}, which for these trees looks like kg, not t/ha. {cure}")
    elif usual < expected / 10:
        job.warn(
            f"{field} is typically {usual:.3g}, which for these trees looks like tonnes per plot. {cure}"
        )
    if values.max() > max(_HEAVIEST_T_HA, 20 * usual):
        job.warn(f"One value of {field} is {values.max():,.0f}, which looks like kg. {cure}")


def _check_wood_unit(
    quantity: Quantity, values: np.ndarray, field: str, plots: PlotMetrics, job: Job
) -> None:
    usual, (much, most) = float(np.median(values[plots.wooded])), _MOST_WOOD[quantity]
    problem = f"{field} is typically {usual:,.3g} {quantity.rate_unit}"
    cure = "Check its unit, and give it a heading such as ba_ft2_ac or vol_m3_plot in COLUMNS."
    if usual > most:
        raise CrownwiseError(f"{problem}, which no forest has. {cure}")
    if usual > much:
        job.warn(f"{problem}, which hardly any forest has. {cure}")
    elif usual < _usual_biomass(plots) / (40 if quantity is BASAL_AREA else 4):
        job.warn(f"{problem}, which for these trees looks like a plot's total. {cure}")


def _check_stems_unit(values: np.ndarray, field: str, plots: PlotMetrics, job: Job) -> None:
    if values.sum() < plots.metrics["trees"].sum() / 4:
        job.warn(
            f"{field} is far below the detected trees per hectare, and looks like a count per plot. "
            "DENSITY_FIELD must be in stems/ha; give a count as COUNT_FIELD."
        )


def _usual_biomass(plots: PlotMetrics) -> float:
    """The median t/ha by a published crown equation, or NaN where that cannot be applied."""
    if not (plots.has("height_m") and plots.has("crown_d_m")):
        return math.nan
    kg = BIOMASS_EQUATIONS["jucker_conifer"](**plots.trees.columns)
    return float(np.median(plots.per_hectare(kg)[plots.wooded])) / 1000
