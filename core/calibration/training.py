"""Fits a biomass model to field plots."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..allometry.plot_sums import LOG_OF_ZERO
from ..data.quantities import BASAL_AREA, BIOMASS, STEMS, Quantity
from ..data.trees import Trees
from ..io.features import Layer
from ..metrics.plots.cells import Members
from ..metrics.plots.inputs import CanopyData
from ..metrics.plots.plot_metrics import PlotMetrics
from ..ml.validation import cross_validate, grouped_folds
from ..runtime.errors import CrownwiseError, listing, require_choice
from ..runtime.job import DEFAULT_SEED, Job, single_threaded_blas
from .checks import check_plots, log_collinear
from .classes import ClassModel, ClassTally, class_error
from .estimator import Estimator, EstimatorChoice, select_estimator
from .field_plots import FieldData, MeasuredPlots, measure_plots
from .field_record import FieldRecord, PlotValues
from .methods import AUTO, METHOD_CHOICES, METHODS
from .model import RANGE_METRICS, BiomassModel, Calibration
from .outliers import stray_plots
from .tree_equation import TreeEquation
from .uncertainty import NEIGHBOUR_M

_FOLDS, _FOLDS_FOR_MANY, _MANY_PLOTS = 12, 5, 80
_CLUSTER_M, _MIN_CLUSTERS = 150.0, 6


@dataclass(frozen=True)
class BiomassTraining:
    """A model, and what its report needs: the plots' names, and for each quantity their values and errors."""

    model: BiomassModel
    names: Sequence[str]
    folds: Sequence[np.ndarray]
    observed: Mapping[Quantity, np.ndarray]
    choices: Mapping[Quantity, EstimatorChoice]
    # The plots' stems by diameter class: as tallied, and as estimated when they were held out.
    classes: tuple[ClassTally, ClassTally] | None = None


def train_biomass(
    crowns: Layer,
    field_data: FieldData,
    job: Job,
    *,
    method: str = AUTO,
    canopy: CanopyData | None = None,
    seed: int = DEFAULT_SEED,
) -> BiomassTraining:
    """Fits each quantity that the field data gives and, from a stem list, the diameter classes."""
    require_choice("METHOD", method, METHOD_CHOICES)
    canopy = canopy or CanopyData()
    measured = measure_plots(crowns, field_data, canopy, canopy.kinds, job.part(0, 0.6))
    check_plots(measured.plots, measured.metrics, job)
    centres = np.column_stack(measured.plots.shapes.centroids())
    groups = measured.plots.groups if field_data.group_field else _clusters(centres, job)
    kept = ~stray_plots(measured.plots, measured.metrics, measured.observed, job)
    used, neighbours = measured.take(kept), _pairs(centres[kept], NEIGHBOUR_M)
    with single_threaded_blas():
        training = calibrate(
            used.metrics,
            used.observed,
            used.plots.names,
            groups[kept],
            neighbours,
            method,
            seed,
            job.part(0.6, 1),
        )
    if used.classes:
        training = _with_classes(training, used.metrics, used.classes, groups[kept], job)
    detector = measured.trees.origin.detector
    if not detector:
        job.info(
            f"{crowns.name} does not record how its trees were found, so the model is taken to be for those of "
            "localmaxima with its defaults. Crowns that are saved as a GeoPackage record it."
        )
    record = _field_record(field_data.plots.name, training, measured, kept, groups, job)
    return replace(training, model=replace(training.model, detector=detector, field=record))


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
    return BiomassTraining(_model(method, plots, calibrations), names, folds, observed, choices)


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


def _with_classes(
    training: BiomassTraining, plots: PlotMetrics, tally: ClassTally, groups: np.ndarray, job: Job
) -> BiomassTraining:
    def fit(rows: np.ndarray, _job: Job) -> ClassModel | None:
        has_stems = tally.stems[rows].any()
        return ClassModel.fit(plots.take(rows).metrics, tally.take(rows), groups[rows]) if has_stems else None

    def predict(model: ClassModel | None, rows: np.ndarray) -> np.ndarray:
        return model.predict(plots.take(rows).metrics) if model else 0 * tally.stems[rows]

    model = ClassModel.fit(plots.metrics, tally, groups)
    shares = np.array(cross_validate(fit, predict, training.folds, job.part(1, 1)).held_out)
    held_out = model.tally(shares).matched(*(training.choices[q].held_out for q in (STEMS, BASAL_AREA)))
    job.info(
        "Diameter classes: on held-out plots, the errors add up to "
        f"{class_error(tally.stems, held_out.stems):.0%} of the stems."
    )
    return replace(training, model=replace(training.model, classes=model), classes=(tally, held_out))


def _field_record(
    name: str,
    training: BiomassTraining,
    measured: MeasuredPlots,
    kept: np.ndarray,
    groups: np.ndarray,
    job: Job,
) -> FieldRecord:
    values, frame = {}, measured.trees.origin.frame
    for quantity, choice in training.choices.items():
        fitted = choice.estimator.predict(measured.metrics)
        held_out = fitted.copy()
        held_out[kept] = choice.held_out
        values[quantity] = PlotValues(measured.observed[quantity], fitted, held_out)
    centres = np.column_stack(frame.from_metres(*measured.plots.shapes.centroids()))
    notes = measured.min_dbh, measured.sources, tuple(job.warnings)
    return FieldRecord(name, tuple(measured.plots.names), frame.crs, centres, groups, values, *notes)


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
        f"{quantity.title}: {' averaged with '.join(calibration.estimator.members)}. On held-out plots "
        f"the RMSE is {scores.rmse:.1f} {unit} and the bias {scores.bias:+.1f}; guessing the mean gives "
        f"{scores.baseline_rmse:.1f}."
    )
    if scores.rmse >= scores.baseline_rmse:
        job.warn(
            f"The model of {quantity.title.lower()} does no better than guessing the plots' mean. Check "
            "the plots' positions and values, or add plots that differ more."
        )
