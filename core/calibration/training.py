"""Fits a biomass model to field plots."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..allometry.plot_sums import LOG_OF_ZERO
from ..data.plots import Plots
from ..data.quantities import BIOMASS, STEMS, Quantity
from ..data.trees import Trees
from ..io.features import Layer
from ..io.field.plot_values import per_hectare
from ..io.plots import read_plots
from ..io.tree_reading import read_trees
from ..metrics.plots.cells import Members
from ..metrics.plots.inputs import CanopyData, measure_stands, working_frame
from ..metrics.plots.plot_metrics import PlotMetrics
from ..metrics.plots.stands import Stands
from ..ml.validation import grouped_folds
from ..runtime.errors import CrownwiseError, listing, require_choice
from ..runtime.job import DEFAULT_SEED, Job
from .checks import check_count, check_plots, check_values, log_collinear
from .estimator import Estimator, EstimatorChoice, select_estimator
from .methods import AUTO, METHOD_CHOICES, METHODS
from .model import RANGE_METRICS, BiomassModel, Calibration
from .outliers import stray_plots
from .tree_equation import TreeEquation
from .uncertainty import NEIGHBOUR_M

_FOLDS, _FOLDS_FOR_MANY, _MANY_PLOTS = 12, 5, 80
_MIN_DATA_SHARE = 0.8
_CLUSTER_M, _MIN_CLUSTERS = 150.0, 6


@dataclass(frozen=True)
class BiomassTraining:
    """A model, and what its report needs: the plots' names, and for each quantity their values and errors."""

    model: BiomassModel
    names: Sequence[str]
    folds: int
    observed: Mapping[Quantity, np.ndarray]
    choices: Mapping[Quantity, EstimatorChoice]


def train_biomass(
    crowns: Layer,
    plot_layer: Layer,
    job: Job,
    *,
    biomass_field: str | None = None,
    density_field: str | None = None,
    count_field: str | None = None,
    method: str = AUTO,
    canopy: CanopyData | None = None,
    plot_radius: float | None = None,
    group_field: str | None = None,
    seed: int = DEFAULT_SEED,
) -> BiomassTraining:
    """Fits biomass (t/ha), stem density (stems/ha) or both to the plots' values. A count can stand for density."""
    if density_field and count_field:
        raise CrownwiseError("Both DENSITY_FIELD and COUNT_FIELD are given. Keep one.")
    named = {BIOMASS: biomass_field, STEMS: density_field or count_field}
    fields = {quantity: name for quantity, name in named.items() if name}
    if not fields:
        raise CrownwiseError(
            "Name the plots' field of biomass as BIOMASS_FIELD, or of stems as DENSITY_FIELD."
        )
    require_choice("METHOD", method, METHOD_CHOICES)
    if not crowns.count or crowns.geometry not in ("point", "polygon"):
        raise CrownwiseError(f"{crowns.name} holds no trees with a position. Give the output of detecttrees.")
    canopy = canopy or CanopyData()
    frame = working_frame(crowns, plot_layer, canopy, job)
    plots = read_plots(
        plot_layer, frame, job, values=[*fields.values()], radius=plot_radius, group=group_field or ""
    )
    plots.require_enough()
    trees = read_trees(crowns, frame, job.part(0, 0.1))
    plots, metrics = _measure_plots(plots, trees, canopy, job.part(0.1, 0.6))
    observed = {
        quantity: per_hectare(
            plot_layer,
            name,
            plots.values[name],
            plots.hectares,
            job,
            is_count=quantity is STEMS and bool(count_field),
        )
        for quantity, name in fields.items()
    }
    check_plots(plots, metrics, job)
    for quantity, values in observed.items():
        check_values(quantity, values, fields[quantity], metrics, job)
    if count_field:
        check_count(observed[STEMS], count_field, metrics, job)
    kept = ~stray_plots(plots, metrics, observed, job)
    plots, metrics = plots.take(kept), metrics.take(kept)
    observed = {quantity: values[kept] for quantity, values in observed.items()}
    centres = np.column_stack(plots.shapes.centroids())
    groups = plots.groups if group_field else _clusters(centres, job)
    neighbours = _pairs(centres, NEIGHBOUR_M)
    training = calibrate(metrics, observed, plots.names, groups, neighbours, method, seed, job.part(0.6, 1))
    if not trees.origin.detector:
        job.info(
            f"{crowns.name} does not record how its trees were found, so the model is taken to be for those of "
            "localmaxima with its defaults. Crowns that are saved as a GeoPackage record it."
        )
    return replace(training, model=replace(training.model, detector=trees.origin.detector))


def calibrate(
    plots: PlotMetrics,
    observed: Mapping[Quantity, np.ndarray],
    names: Sequence[str],
    groups: np.ndarray,
    neighbours: np.ndarray,
    method: str,
    seed: int,
    job: Job,
) -> BiomassTraining:
    """The fitting itself, given what is known of each plot. `neighbours` are pairs of plots close together."""
    folds = grouped_folds(groups, _FOLDS if len(plots) < _MANY_PLOTS else _FOLDS_FOR_MANY, seed)
    methods = _methods(method, plots, len(folds), job)
    choices, calibrations = {}, {}
    for i, (quantity, values) in enumerate(observed.items()):
        part = job.part(i / len(observed), (i + 1) / len(observed))
        choice = select_estimator(plots, values, quantity, methods, folds, seed, part)
        calibration = Calibration.from_held_out(choice.estimator, values, choice.held_out, neighbours)
        choices[quantity], calibrations[quantity] = choice, calibration
        _log_result(quantity, calibration, job)
    return BiomassTraining(_model(method, plots, calibrations), names, len(folds), observed, choices)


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
    trees = Trees({"height_m": np.where(height > 0, height, 1.0)})
    plot_of_tree = np.repeat(np.arange(len(heights)), [len(plot) for plot in heights])
    plots = PlotMetrics.from_trees(trees, Members(np.arange(len(trees)), plot_of_tree), hectares, {})
    in_tonnes = np.r_[max(coefficients[0] - math.log(1000), LOG_OF_ZERO), coefficients[1:]]
    equation = TreeEquation(("height", "density"), in_tonnes)
    estimator = Estimator.from_members({"height_density": equation}, plots, observed, BIOMASS)
    neighbours = np.argwhere(np.triu(np.equal.outer(groups, groups), 1))
    quantities = {BIOMASS: Calibration.from_held_out(estimator, observed, held_out, neighbours)}
    return _model("height_density", plots, quantities).to_dict()


def _measure_plots(plots: Plots, trees: Trees, canopy: CanopyData, job: Job) -> tuple[Plots, PlotMetrics]:
    """The plots that lie on the data, and their metrics."""
    stands = Stands(plots.names, plots.shapes, trees.origin.frame)
    measured = measure_stands(trees, canopy, stands, math.inf, canopy.kinds, job)
    cells, metrics = measured.cells, measured.cell_metrics()
    usable = metrics.has_canopy & (cells.hectares >= _MIN_DATA_SHARE * plots.hectares[cells.stand])
    unusable = ~np.isin(np.arange(len(plots)), cells.stand[usable])
    plots = plots.without(unusable, "lie partly or wholly off the data", job)
    plots.require_enough()
    return plots, metrics.take(usable)


def _model(method: str, plots: PlotMetrics, quantities: Mapping[Quantity, Calibration]) -> BiomassModel:
    wooded = {name: plots.metrics[name][plots.wooded] for name in RANGE_METRICS if name in plots.metrics}
    ranges = {name: (values.min(), values.max()) for name, values in wooded.items() if len(values)}
    return BiomassModel(method, len(plots), float(plots.hectares.mean()), ranges, quantities)


def _missing_input(method: str, plots: PlotMetrics) -> str:
    """What the method needs and does not have."""
    if method == "height_density" and not plots.has("height_m"):
        return "tree heights. Give a canopy height model as CHM"
    if method == "power_law" and not (plots.has("height_m") or plots.has("crown_d_m")):
        return "tree heights or crown sizes. Give crowns, or a CHM"
    if method in ("area_based", "random_forest") and not plots.metrics.keys() & {"chm_mean", "points_mean"}:
        return "metrics of the canopy. Give CHM or POINTS"
    return ""


def _methods(method: str, plots: PlotMetrics, folds: int, job: Job) -> list[str]:
    count = int(plots.wooded.sum())
    if method != AUTO:
        if missing := _missing_input(method, plots):
            raise CrownwiseError(f"The method {method} needs {missing}, or choose another METHOD.")
        if count < METHODS[method].min_plots:
            raise CrownwiseError(
                f"There are too few plots for the method {method}: it needs at least "
                f"{METHODS[method].min_plots} with trees, and there are {count}. Add plots, or use METHOD=auto."
            )
        methods = [method]
    elif folds < 3:
        job.warn("Two groups of plots are too few to compare methods, so the simplest one, ratio, is used.")
        methods = ["ratio"]
    else:
        possible = [name for name in METHODS if not _missing_input(name, plots)]
        methods = [name for name in possible if count >= METHODS[name].auto_plots]
        if left_out := [f"{name} ({METHODS[name].auto_plots})" for name in possible if name not in methods]:
            job.info(f"With {count} plots, there are too few to try these methods: {listing(left_out)}.")
        if "random_forest" in methods and not importlib.util.find_spec("sklearn"):
            job.info("The random forest is not tried, since scikit-learn is not installed.")
            methods.remove("random_forest")
    if {"stepwise", "area_based", "combined"} & set(methods):
        log_collinear(plots.take(plots.wooded), job)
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
    if count < _MIN_CLUSTERS or count == len(centres) or np.bincount(labels).max() > len(centres) / 3:
        return np.arange(len(centres))
    job.info(f"Plots within {_CLUSTER_M:g} m of each other are held out together, in {count} groups.")
    return labels


def _log_result(quantity: Quantity, calibration: Calibration, job: Job) -> None:
    scores, unit = calibration.scores, quantity.full_rate_unit
    job.info(
        f"{quantity.name.capitalize()}: {' averaged with '.join(calibration.estimator.members)}. On held-out plots "
        f"the RMSE is {scores.rmse:.1f} {unit} and the bias {scores.bias:+.1f}; guessing the mean gives "
        f"{scores.baseline_rmse:.1f}."
    )
    if scores.rmse >= scores.baseline_rmse:
        job.warn(
            f"The {quantity.name} model does no better than guessing the plots' mean. Check the plots' positions "
            "and values, or add plots that differ more."
        )
