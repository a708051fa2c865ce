"""Fits a biomass model to field plots."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..io.features import Layer
from ..io.plots import read_plots
from ..metrics.plots.cells import Members
from ..metrics.plots.samples import PlotMetrics
from ..metrics.plots.site import Canopy, open_site, working_frame
from ..metrics.plots.stands import PolygonStands
from ..metrics.plots.tree_table import TreeTable, read_tree_table
from ..ml.validation import grouped_folds
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import DEFAULT_SEED, Job
from .checks import check_plots, check_values, mention_collinear
from .methods import AUTO, BIOMASS, DENSITY, METHOD_CHOICES, METHODS, UNITS
from .model import RANGE_METRICS, BiomassModel, Calibration, Estimator
from .per_tree import TreeEquation
from .selection import Selection, scores_of, select
from .uncertainty import NEIGHBOUR_M, Uncertainty

_FOLDS, _FOLDS_FOR_MANY, _MANY_PLOTS = 12, 5, 80
_LEAST_DATA_SHARE = 0.8
_CLUSTER_M, _LEAST_CLUSTERS = 150.0, 6


@dataclass(frozen=True)
class Training:
    """A model, and what its report needs: the plots' names, and for each quantity their values and errors."""

    model: BiomassModel
    names: Sequence[str]
    folds: int
    observed: Mapping[str, np.ndarray]
    selections: Mapping[str, Selection]


def train_biomass(
    crowns: Layer,
    plot_layer: Layer,
    job: Job,
    *,
    biomass_field: str | None = None,
    density_field: str | None = None,
    count_field: str | None = None,
    method: str = AUTO,
    canopy: Canopy | None = None,
    plot_radius: float | None = None,
    group_field: str | None = None,
    seed: int = DEFAULT_SEED,
) -> Training:
    """Fits biomass (t/ha), stem density (stems/ha) or both to the plots' values. A count can stand for density."""
    if density_field and count_field:
        raise CrownwiseError("Both DENSITY_FIELD and COUNT_FIELD are given. Keep one.")
    fields = {
        quantity: name
        for quantity, name in ((BIOMASS, biomass_field), (DENSITY, density_field or count_field))
        if name
    }
    if not fields:
        raise CrownwiseError(
            "Name the plots' field of biomass as BIOMASS_FIELD, or of stems as DENSITY_FIELD."
        )
    if method not in METHOD_CHOICES:
        raise CrownwiseError(f"METHOD cannot be {method}. Choose one of: {listing(METHOD_CHOICES)}.")
    if not crowns.count or crowns.geometry not in ("point", "polygon"):
        raise CrownwiseError(f"{crowns.name} holds no trees with a position. Give the output of detecttrees.")
    canopy = canopy or Canopy()
    frame = working_frame(crowns, plot_layer, canopy, job)
    plots = read_plots(
        plot_layer, frame, job, values=[*fields.values()], radius=plot_radius, group=group_field or ""
    )
    plots.require_enough()
    trees = read_tree_table(crowns, frame, job.part(0, 0.1))
    stands = PolygonStands(plots.names, plots.shapes, frame)
    with open_site(trees, canopy, frame, job.part(0.1, 0.5), needs_points=True, stands=stands) as site:
        cells = stands.cells(site.footprint, math.inf, job.part(0.5, 0.5))
        sample, _, reached = site.sample(stands, cells, canopy.inputs, job.part(0.5, 0.6))
    usable = reached & (cells.hectares >= _LEAST_DATA_SHARE * plots.hectares[cells.stand])
    plots = plots.without(
        ~np.isin(np.arange(len(plots)), cells.stand[usable]), "lie partly or wholly off the data", job
    )
    plots.require_enough()
    observed = {quantity: plots.values[name] for quantity, name in fields.items()}
    if count_field:
        observed[DENSITY] = observed[DENSITY] / plots.hectares
    sample = sample.take(usable)
    check_plots(plots, sample, job)
    check_values(observed, fields, sample, job)
    centres = np.column_stack(plots.shapes.centroids())
    groups = plots.groups if group_field else _clusters(centres, job)
    return calibrate(
        sample, observed, plots.names, groups, _pairs(centres, NEIGHBOUR_M), method, seed, job.part(0.6, 1)
    )


def calibrate(
    sample: PlotMetrics,
    observed: Mapping[str, np.ndarray],
    names: Sequence[str],
    groups: np.ndarray,
    neighbours: np.ndarray,
    method: str,
    seed: int,
    job: Job,
) -> Training:
    """The fitting itself, given what is known of each plot. `neighbours` are pairs of plots close together."""
    folds = grouped_folds(groups, _FOLDS if len(sample) < _MANY_PLOTS else _FOLDS_FOR_MANY, seed)
    methods = _methods(method, sample, len(folds), job)
    selections, quantities = {}, {}
    for i, (quantity, values) in enumerate(observed.items()):
        part = job.part(i / len(observed), (i + 1) / len(observed))
        selection = selections[quantity] = select(sample, values, quantity, methods, folds, seed, part)
        uncertainty = Uncertainty.of(values, selection.held_out, neighbours)
        quantities[quantity] = Calibration(
            selection.estimator, uncertainty, scores_of(values, selection.held_out)
        )
        _log_result(quantity, quantities[quantity], job)
    model = BiomassModel(method, len(sample), float(sample.hectares.mean()), _ranges(sample), quantities)
    return Training(model, names, len(folds), observed, selections)


def height_density_model(
    coefficients: Sequence[float],
    heights: Sequence[np.ndarray],
    hectares: np.ndarray,
    observed: np.ndarray,
    held_out: np.ndarray,
    groups: np.ndarray,
) -> dict[str, Any]:
    """The body of a model file for Bortolot's equation in kg, fitted elsewhere to plots' t/ha and tree `heights`."""
    height = np.concatenate(heights)
    unit = np.repeat(np.arange(len(heights)), [len(plot) for plot in heights])
    trees = TreeTable(len(height), {"height": np.where(height > 0, height, 1.0)})
    sample = PlotMetrics.of(trees, Members(np.arange(len(unit)), unit), np.asarray(hectares), {})
    in_tonnes = np.r_[max(coefficients[0] - math.log(1000), -700), coefficients[1:]]
    members = {"height_density": TreeEquation(("height", "density"), in_tonnes)}
    neighbours = np.argwhere(np.triu(np.equal.outer(groups, groups), 1))
    calibration = Calibration(
        Estimator.of(members, sample, observed, BIOMASS),
        Uncertainty.of(observed, held_out, neighbours),
        scores_of(observed, held_out),
    )
    plot_ha = float(np.mean(hectares))
    return BiomassModel(
        "height_density", len(sample), plot_ha, _ranges(sample), {BIOMASS: calibration}
    ).to_dict()


def _ranges(sample: PlotMetrics) -> dict[str, tuple[float, float]]:
    wooded = {name: sample.metrics[name][sample.wooded] for name in RANGE_METRICS if name in sample.metrics}
    return {
        name: (float(values.min()), float(values.max())) for name, values in wooded.items() if len(values)
    }


def _obstacle(method: str, sample: PlotMetrics) -> str:
    """What the method needs and does not have."""
    if method == "height_density" and "height" not in sample.trees:
        return "tree heights. Give a canopy height model as CHM"
    if method == "power_law" and not sample.trees.keys() & {"height", "crown_d"}:
        return "tree heights or crown sizes. Give crowns, or a CHM"
    if method in ("area_based", "random_forest") and not sample.metrics.keys() & {"chm_mean", "points_mean"}:
        return "metrics of the canopy. Give CHM or POINTS"
    return ""


def _methods(method: str, sample: PlotMetrics, folds: int, job: Job) -> list[str]:
    plots = int(sample.wooded.sum())
    if method != AUTO:
        if obstacle := _obstacle(method, sample):
            raise CrownwiseError(f"The method {method} needs {obstacle}, or choose another METHOD.")
        if plots < METHODS[method].least_plots:
            raise CrownwiseError(
                f"There are too few plots for the method {method}: it needs at least "
                f"{METHODS[method].least_plots} with trees, and there are {plots}. Add plots, or use METHOD=auto."
            )
        methods = [method]
    elif folds < 3:
        job.warn("Two groups of plots are too few to compare methods, so the simplest one, ratio, is used.")
        methods = ["ratio"]
    else:
        possible = [name for name in METHODS if not _obstacle(name, sample)]
        methods = [name for name in possible if plots >= METHODS[name].auto_plots]
        if left_out := [f"{name} ({METHODS[name].auto_plots})" for name in possible if name not in methods]:
            job.info(f"With {plots} plots, there are too few to try these methods: {listing(left_out)}.")
        if "random_forest" in methods and not importlib.util.find_spec("sklearn"):
            job.info("The random forest is not tried, since scikit-learn is not installed.")
            methods.remove("random_forest")
    if {"stepwise", "area_based", "combined"} & set(methods):
        mention_collinear(sample.take(sample.wooded), job)
    return methods


def _pairs(centres: np.ndarray, metres: float) -> np.ndarray:
    from scipy.spatial import KDTree

    return KDTree(centres).query_pairs(metres, output_type="ndarray")


def _clusters(centres: np.ndarray, job: Job) -> np.ndarray:
    """Neighbouring plots err alike, so they are held out together wherever that leaves enough groups."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    first, second = _pairs(centres, _CLUSTER_M).T
    links = coo_matrix((np.ones(len(first)), (first, second)), (len(centres), len(centres)))
    count, labels = connected_components(links, directed=False)
    if count < _LEAST_CLUSTERS or count == len(centres) or np.bincount(labels).max() > len(centres) / 3:
        return np.arange(len(centres))
    job.info(f"Plots within {_CLUSTER_M:g} m of each other are held out together, in {count} groups.")
    return labels


def _log_result(quantity: str, calibration: Calibration, job: Job) -> None:
    scores, unit = calibration.scores, UNITS[quantity]
    job.info(
        f"{quantity.capitalize()}: {' averaged with '.join(calibration.estimator.members)}. On held-out plots "
        f"the RMSE is {scores.rmse:.1f} {unit} and the bias {scores.bias:+.1f}; guessing the mean gives "
        f"{scores.guess_rmse:.1f}."
    )
    if scores.rmse >= scores.guess_rmse:
        job.warn(
            f"The {quantity} model does no better than guessing the plots' mean. Check the plots' positions "
            "and values, or add plots that differ more."
        )
