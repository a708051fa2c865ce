"""Crownwise without QGIS: each stage as a function, with paths in and files out.

Outputs appear whole or not at all, and bad input raises `CrownwiseError`. Every function takes a `job`, which
sets the threads, the tile size and a Dask scheduler, and whose `Feedback` gets messages and progress and can
cancel. By default it uses every core, and messages go to the `crownwise` logger.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .core.accuracy.rules import Rule
from .core.accuracy.workflow import assess_layers
from .core.allometry.allometry import Allometry
from .core.allometry.species_table import read_species_table
from .core.calibration import training as calibration
from .core.calibration.field_plots import FieldData
from .core.calibration.report import write_training_report
from .core.canopy.height_model import write_height_model
from .core.canopy.options import ChmOptions
from .core.data.quantities import BASAL_AREA, BIOMASS, STEMS, VOLUME
from .core.data.trees import Trees
from .core.data.units import Units
from .core.detectors.mapping import map_trees
from .core.detectors.training_plots import read_training_plots
from .core.geometry.grid import Bounds
from .core.imagery.indices import write_index
from .core.io.field.columns import TreeColumns
from .core.io.layer_parts import layer_within
from .core.io.parts import cropped
from .core.io.raster_opening import RasterOptions
from .core.io.tree_writing import as_features, numbered
from .core.runtime.errors import CancelledError, CrownwiseError
from .core.runtime.job import DEFAULT_SEED, Feedback, Job
from .core.stands import assessment
from .core.stands.assessment_report import write_assessment_report
from .core.stands.options import StandOptions
from .core.stands.report import write_inventory_report
from .core.stands.report_sources import Sources
from .core.stands.totals import Accounting
from .core.training import trainer
from .core.training.options import TrainingOptions
from .core.training.report import write_report as write_detector_report
from .core.workflows import tree_layers
from .core.workflows.api_call import File, Image, as_extent, check_limits, open_call
from .core.workflows.detection import write_crowns
from .core.workflows.inventory import run_inventory
from .core.workflows.remeasuring import remeasure_crowns
from .core.workflows.training import training_source

__all__ = [
    "CancelledError",
    "CrownwiseError",
    "Feedback",
    "Job",
    "RasterOptions",
    "assess_accuracy",
    "assess_stands",
    "canopy_height_model",
    "detect_trees",
    "estimate_biomass",
    "find_trees",
    "inventory",
    "measure_crowns",
    "summarize_stands",
    "train_biomass",
    "train_detector",
    "vegetation_index",
]


def vegetation_index(
    photo: File,
    output: File,
    *,
    index: str = "auto",
    options: RasterOptions | None = None,
    job: Job | None = None,
    extent: Bounds | None = None,
) -> None:
    """Writes a vegetation index of an aerial photo.

    Args:
        photo: A raster of one or more bands.
        output: The raster to write.
        index: One of the choices of `vegetationindex`. `auto` is `ndvi`, or with no near-infrared `excess_green`.
        options: What the photo does not say, such as the numbers of its bands.
        job: Resources, messages and cancelling.
        extent: The part to process, as west, south, east and north in the input's CRS.
    """
    with open_call(job, options) as call:
        write_index(
            cropped(call.raster(photo, "photo"), as_extent(extent)),
            index,
            call.outputs.file(output),
            call.job,
        )


def canopy_height_model(
    points: File,
    output: File,
    *,
    z_unit: str = "auto",
    job: Job | None = None,
    cell_size: float | None = None,
    extent: Bounds | None = None,
    crs: str = "",
) -> None:
    """Writes the heights of the canopy above the ground, in metres.

    Args:
        points: A LAS or LAZ file, a folder or a wildcard. Many files act as one survey.
        output: The raster to write.
        z_unit: The unit of the points' heights, such as `metre` or `us_foot`. `auto` takes the files' own.
        job: Resources, messages and cancelling.
        cell_size: In metres. By default it is 0.5, or more for a sparse survey.
        extent: The part to process, as west, south, east and north in the input's CRS.
        crs: WKT or a code such as `EPSG:2154`, in place of the files' own.
    """
    with open_call(job, RasterOptions(z_unit, crs=crs)) as call:
        write_height_model(
            call.survey(points),
            call.outputs.file(output),
            call.job,
            ChmOptions(cell_size),
            extent=as_extent(extent),
        )


def train_detector(
    raster: File,
    plots: File,
    model: File,
    *,
    trees: File | None = None,
    count_field: str = "",
    plot_radius: float | None = None,
    group_field: str = "",
    method: str = "auto",
    chm: File | None = None,
    min_height: float | None = None,
    settings: Mapping[str, Any] | None = None,
    folds: int = TrainingOptions.folds,
    evaluations: int = 0,
    seed: int = DEFAULT_SEED,
    report: File | None = None,
    options: RasterOptions | None = None,
    job: Job | None = None,
    extent: Bounds | None = None,
    columns: Mapping[str, str] | None = None,
) -> dict[str, float]:
    """Learns how to find trees from field plots, and writes a model for `detect_trees` or `inventory`.

    Args:
        raster: A canopy height model, an aerial photo, or a LAS or LAZ file, folder or wildcard.
        plots: Polygons, or points with a `plot_radius`.
        model: The JSON file to write.
        trees: Stems, tops, boxes or outlines of every tree in the plots. Give these or `count_field`.
        count_field: The plots' field of trees counted, per plot and not per hectare.
        plot_radius: In metres, for plots that are points.
        group_field: Plots that share a value in this field are held out together.
        method: One of the choices of `traindetector`. `auto` keeps the best in cross-validation.
        chm: A canopy height model that gives a photo's trees their heights.
        min_height: The lowest tree in metres. By default it is 2 where heights are measured.
        settings: Settings of the method to keep as given, by their names in lower case. Lengths are metres.
        folds: How many parts the plots are split into, to measure the error.
        evaluations: How many settings each search tries. 0 plans them to take a few minutes.
        seed: The same seed gives the same model.
        report: The HTML report to write.
        options: What the rasters do not say.
        job: Resources, messages and cancelling.
        extent: West, south, east and north in the input's CRS. Only plots centred within it are used.
        columns: For columns of field data that are misread, better headings: `{"D": "dbh_mm", "n": "ignore"}`.

    Returns:
        The cross-validated `f1`, `precision` and `recall` from 0 to 1, and `count_rmse`, `count_bias` and
        `count_baseline_rmse` in trees a plot. What the reference cannot tell is NaN.
    """
    check_limits(plot_radius=plot_radius, min_height=min_height, folds=folds, evaluations=evaluations)
    training = TrainingOptions(
        method, folds=folds, evaluations=evaluations, min_height=min_height, fixed=settings or {}, seed=seed
    )
    with open_call(job, options, columns=columns) as call:
        (image, survey), layer = call.raster_or_survey(raster), call.plots(plots)
        loading, job = call.job.part(0, 0.3), call.job.part(0.3 if survey else 0, 1)
        with training_source(image, survey, call.heights(chm), None, layer, plot_radius, loading) as source:
            training_plots = read_training_plots(
                source,
                layer_within(layer, as_extent(extent), source.frame, call.job),
                job.part(0, 0.02),
                trees=call.trees(trees) if trees else None,
                count_field=count_field,
                plot_radius=plot_radius,
                group_field=group_field,
            )
            model, report = call.outputs.file(model), call.optional_output(report)
            trained = trainer.train_detector(training_plots, training, job.part(0.02, 1))
            trained.model.save(model)
            if report:
                write_detector_report(trained, report, call.job.warnings, call.job.readings)
            return {
                name: score for name, score in trained.model.scores._asdict().items() if "biomass" not in name
            }


def detect_trees(
    raster: Image,
    crowns: File,
    *,
    model: File | None = None,
    chm: Image | None = None,
    tops: File | None = None,
    min_height: float | None = None,
    options: RasterOptions | None = None,
    job: Job | None = None,
    mask: Image | None = None,
    transform: Sequence[float] | None = None,
    crown_size: float | None = None,
    max_height: float | None = None,
    exclude: File | None = None,
    extent: Bounds | None = None,
) -> int:
    """Writes the crowns in a canopy height model or a photo.

    Args:
        raster: A file or an array: heights as (rows, columns), or a photo with its bands first or last.
            NaN and masked cells are nodata. An array needs `transform`, or `options.pixel_size` in metres.
        crowns: The layer to write. A GeoPackage also records the detector and the mapped area.
        model: A file from `train_detector`. Without one, the best untrained method is used.
        chm: A canopy height model that gives a photo's trees their heights.
        tops: A layer of treetops to write too.
        min_height: The lowest tree in metres, where heights are known. By default it is the model's, or 2.
        options: What the rasters do not say, such as the unit of heights, or an array's CRS.
        job: Resources, messages and cancelling.
        mask: Trees stand only where this is 1.
        transform: Where the arrays lie: GDAL's six numbers in the units of `options.crs`, or rasterio's Affine.
        crown_size: The typical crown's width in metres. By default it is found from the data.
        max_height: In metres. Whatever is higher, such as a mast, is no tree.
        exclude: Polygons, such as buildings, that hold no treetop and do not count as area.
        extent: The part to process, as west, south, east and north in the input's CRS.

    Returns:
        The number of trees.
    """
    with open_call(job, options, transform) as call:
        source, method, record = call.detector(
            raster, chm, mask, model, min_height, crown_size, max_height, exclude, extent
        )
        crowns, tops = call.outputs.file(crowns), call.optional_output(tops)
        return write_crowns(source, method, record, crowns, call.job.part(0.05, 1), tops=tops)


def find_trees(
    raster: Image,
    *,
    model: File | None = None,
    chm: Image | None = None,
    min_height: float | None = None,
    mask: Image | None = None,
    transform: Sequence[float] | None = None,
    options: RasterOptions | None = None,
    job: Job | None = None,
    crown_size: float | None = None,
    max_height: float | None = None,
    exclude: File | None = None,
    extent: Bounds | None = None,
) -> dict[str, np.ndarray]:
    """Finds the same trees as `detect_trees`, and returns them instead of writing them.

    Args:
        raster: A file or an array: heights as (rows, columns), or a photo with its bands first or last.
            NaN and masked cells are nodata. An array needs `transform`, or `options.pixel_size` in metres.
        model: A file from `train_detector`. Without one, the best untrained method is used.
        chm: A canopy height model that gives a photo's trees their heights.
        min_height: The lowest tree in metres, where heights are known. By default it is the model's, or 2.
        mask: Trees stand only where this is 1.
        transform: Where the arrays lie: GDAL's six numbers in the units of `options.crs`, or rasterio's Affine.
        options: What the rasters do not say, such as the unit of heights, or an array's CRS.
        job: Resources, messages and cancelling.
        crown_size: The typical crown's width in metres. By default it is found from the data.
        max_height: In metres. Whatever is higher, such as a mast, is no tree.
        exclude: Polygons, such as buildings, that hold no treetop and do not count as area.
        extent: The part to process, as west, south, east and north in the input's CRS.

    Returns:
        An array for each field of a crown layer, and each crown as WKB in `geometry`. That, `x` and `y` are in
        the raster's CRS; with no `transform`, an array's upper left corner is 0, 0 and `y` is negative.
    """
    with open_call(job, options, transform) as call:
        source, method, record = call.detector(
            raster, chm, mask, model, min_height, crown_size, max_height, exclude, extent
        )
        batches = map_trees(
            source, method, call.job.part(0.05, 1), min_height=record.min_height, max_height=record.max_height
        )
        (trees,) = numbered([Trees.join(list(batches))])
        rows = as_features(trees, source.frame)
        return {**rows.columns, "geometry": np.array(rows.wkb, object)}


def train_biomass(
    crowns: File,
    plots: File,
    model: File,
    *,
    biomass_field: str | None = None,
    density_field: str | None = None,
    count_field: str | None = None,
    plot_radius: float | None = None,
    group_field: str | None = None,
    method: str = "auto",
    chm: File | None = None,
    points: File | None = None,
    seed: int = DEFAULT_SEED,
    report: File | None = None,
    options: RasterOptions | None = None,
    job: Job | None = None,
    extent: Bounds | None = None,
    columns: Mapping[str, str] | None = None,
    trees: File | None = None,
    basal_field: str | None = None,
    volume_field: str | None = None,
    min_dbh: float | None = None,
    equation: str = "auto",
    form_factor: float | None = None,
    units: str = "metric",
) -> dict[str, float]:
    """Learns stand figures from field plots, by the list of their stems or by their totals, and writes the model.

    Args:
        crowns: A layer from `detect_trees`. The model records its detector.
        plots: Polygons, or points with a `plot_radius`.
        model: The JSON file to write.
        biomass_field: The plots' field of above-ground biomass, in t/ha.
        density_field: The plots' field of stems per hectare.
        count_field: Instead of that, their field of stems per plot.
        plot_radius: In metres, for plots that are points.
        group_field: Plots that share a value in this field are held out together.
        method: One of the choices of `trainbiomass`. `auto` chooses by cross-validation.
        chm: A canopy height model. It adds metrics, and is then needed wherever the model is applied.
        points: A LAS or LAZ file, a folder or a wildcard, likewise.
        seed: The same seed gives the same model.
        report: The HTML report to write.
        options: The unit of the heights in `chm` and `points`, where they do not say.
        job: Resources, messages and cancelling.
        extent: West, south, east and north in the input's CRS. Only plots centred within it are used.
        columns: For columns of field data that are misread, better headings: `{"D": "dbh_mm", "n": "ignore"}`.
        trees: The plots' stems. They give every quantity that no field is named for, and diameter classes.
        basal_field: The plots' field of basal area, in m²/ha.
        volume_field: The plots' field of stem volume, in m³/ha.
        min_dbh: In cm. Thinner stems are left out.
        equation: The stems' biomass equation, as in `estimate_biomass`.
        form_factor: For stems with no volume of their own. By default it is 0.5.
        units: Those of the report: `metric` or `us`.

    Returns:
        The cross-validated `biomass_rmse`, `density_rmse`, `basal_area_rmse` and `volume_rmse`, per hectare, as
        far as they were fitted.
    """
    check_limits(plot_radius=plot_radius, min_dbh=min_dbh, form_factor=form_factor)
    with open_call(job, options, columns=columns) as call:
        model, report = call.outputs.file(model), call.optional_output(report)
        layer = call.layer(crowns)
        field_data = FieldData(
            layer_within(call.plots(plots), as_extent(extent), layer, call.job),
            {BIOMASS: biomass_field, STEMS: density_field, BASAL_AREA: basal_field, VOLUME: volume_field},
            count_field,
            stems=call.trees(trees) if trees else None,
            allometry=Allometry(equation, form_factor=form_factor),
            min_dbh=min_dbh,
            plot_radius=plot_radius,
            group_field=group_field,
        )
        canopy, shown = call.canopy(chm, points), Units(units)
        training = calibration.train_biomass(
            layer, field_data, call.job, method=method, canopy=canopy, seed=seed
        )
        training.model.save(model)
        if report:
            write_training_report(training, report, call.job, shown)
        return {
            f"{quantity.name}_rmse": fit.scores.rmse for quantity, fit in training.model.quantities.items()
        }


def estimate_biomass(
    trees: File,
    output: File,
    *,
    equation: str = "auto",
    region: str = "global",
    wood_density: float | None = None,
    carbon_fraction: float | None = None,
    species_table: File | None = None,
    model: File | None = None,
    chm: File | None = None,
    points: File | None = None,
    options: RasterOptions | None = None,
    job: Job | None = None,
    columns: Mapping[str, str] | None = None,
    census: int | None = None,
    form_factor: float | None = None,
    units: str = "metric",
) -> None:
    """Copies a layer of trees, adding each one's `dbh_cm`, `volume_m3`, `agb_kg` and `carbon_kg`.

    Args:
        trees: Crowns, or a field stem list, whose columns are found by their headings.
        output: The layer to write.
        equation: One of the choices of `estimatebiomass`. `auto` follows each tree's species or group.
        region: That of the equation which gives a stem's diameter from its crown.
        wood_density: In g/cm³, for `chave_tropical` where a tree has no field `wood_density`.
        carbon_fraction: The share of biomass that is carbon, from 0.1 to 1. By default it is 0.47.
        species_table: A table of volume equations and wood densities.
        model: A file from `train_biomass`, which takes the place of the equation.
        chm: A canopy height model, for crowns that have no heights, or a model that was trained with one.
        points: A LAS or LAZ file, a folder or a wildcard, for a model that was trained with them.
        options: The unit of the heights in `chm` and `points`, where they do not say.
        job: Resources, messages and cancelling.
        columns: For columns of field data that are misread, better headings: `{"D": "dbh_mm", "n": "ignore"}`.
        census: The year or number of the census to take. By default it is each plot's latest.
        form_factor: For stems with no volume of their own. By default it is 0.5.
        units: `metric`, or `us` to add fields in US customary units, and to use those in a report.
    """
    check_limits(wood_density=wood_density, carbon_fraction=carbon_fraction, form_factor=form_factor)
    with open_call(job, options, columns=columns) as call:
        species = read_species_table(call.layer(species_table), call.job) if species_table else None
        allometry = Allometry(
            equation,
            None,
            species,
            region,
            wood_density,
            carbon_fraction,
            TreeColumns(census=census),
            form_factor=form_factor,
        )
        layer, fitted, canopy = call.trees(trees), call.biomass_model(model), call.canopy(chm, points)
        tree_layers.estimate_biomass(
            layer, call.outputs.file(output), call.job, allometry, fitted, canopy=canopy, units=Units(units)
        )


def summarize_stands(
    trees: File,
    output: File | None = None,
    *,
    stands: File | None = None,
    grid_size: float | None = None,
    plot_radius: float | None = None,
    model: File | None = None,
    chm: File | None = None,
    points: File | None = None,
    report: File | None = None,
    options: RasterOptions | None = None,
    job: Job | None = None,
    extent: Bounds | None = None,
    columns: Mapping[str, str] | None = None,
    classes: File | None = None,
    totals: File | None = None,
    stratum_field: str | None = None,
    root_ratio: float | None = None,
    sampled: bool = False,
    units: str = "metric",
    survey_date: str | None = None,
) -> Mapping[str, float]:
    """Sums trees up into stems, biomass and carbon per hectare.

    Args:
        trees: Crowns or stems. Without a `model`, biomass comes from their field `agb_kg`.
        output: The layer of stands to write.
        stands: Polygons, or points with a `plot_radius`. With neither these nor a grid, the whole area is one.
        grid_size: In metres, the side of squares to sum over instead.
        plot_radius: In metres, for stands that are points.
        model: A file from `train_biomass`. It calibrates the figures, and gives them 90% intervals.
        chm: A canopy height model. It shows where there was data, and a model may need it.
        points: A LAS or LAZ file, a folder or a wildcard, likewise.
        report: The HTML report to write.
        options: The unit of the heights in `chm` and `points`, where they do not say.
        job: Resources, messages and cancelling.
        extent: The part to sum, as west, south, east and north in the trees' CRS.
        columns: For columns of field data that are misread, better headings: `{"D": "dbh_mm", "n": "ignore"}`.
        classes: The table of each stand's diameter classes to write.
        totals: The table of totals by stratum to write.
        stratum_field: The stands' field by which to give subtotals.
        root_ratio: Of roots to shoots. It adds roots, and carbon with them.
        sampled: Whether the model's plots are a random or systematic sample of the stands.
        units: `metric`, or `us` to add fields in US customary units, and to use those in a report.
        survey_date: For the report, where the files do not hold it.

    Returns:
        The figures for all stands together, as `inventory` does.
    """
    check_limits(grid_size=grid_size, plot_radius=plot_radius, root_ratio=root_ratio)
    with open_call(job, options, columns=columns) as call:
        areas = StandOptions(call.optional_plots(stands), grid_size, plot_radius, as_extent(extent))
        output, report = call.optional_output(output), call.optional_output(report)
        tables = call.optional_output(classes), call.optional_output(totals)
        layer, canopy = call.trees(trees), call.canopy(chm, points)
        accounting = Accounting(None, root_ratio, stratum_field, sampled, Units(units))
        summary = tree_layers.summarize_layer(
            layer, call.job, areas, model=call.biomass_model(model), canopy=canopy, accounting=accounting
        )
        if output:
            summary.write(output, call.job)
        summary.write_tables(*tables, call.job)
        if report:
            inputs = {"Trees": layer, "Stands": areas.layer, "Biomass model": model}
            write_inventory_report(summary, report, call.job, Sources.of(canopy, inputs, survey_date))
        return summary.totals


def measure_crowns(
    trees: File,
    output: File,
    *,
    chm: File | None = None,
    max_radius: float = 10.0,
    units: str = "metric",
    options: RasterOptions | None = None,
    job: Job | None = None,
) -> None:
    """Copies edited or imported crowns with their size, top and height taken afresh, or grows crowns from tops.

    Args:
        trees: Polygons, or points.
        output: The layer of crowns to write.
        chm: A canopy height model. It gives tops and heights, and points need it.
        max_radius: In metres. No crown grows further from its top.
        units: `metric`, or `us` to add fields in feet.
        options: The unit of the heights in `chm`, where it does not say.
        job: Resources, messages and cancelling.
    """
    check_limits(max_radius=max_radius)
    with open_call(job, options) as call:
        layer, heights = call.layer(trees), call.heights(chm)
        remeasure_crowns(layer, heights, call.outputs.file(output), call.job, max_radius, Units(units))


def assess_stands(
    crowns: File,
    plots: File,
    output: File | None = None,
    *,
    model: File | None = None,
    trees: File | None = None,
    biomass_field: str | None = None,
    density_field: str | None = None,
    basal_field: str | None = None,
    volume_field: str | None = None,
    min_dbh: float | None = None,
    equation: str = "auto",
    form_factor: float | None = None,
    plot_radius: float | None = None,
    chm: File | None = None,
    points: File | None = None,
    report: File | None = None,
    units: str = "metric",
    options: RasterOptions | None = None,
    job: Job | None = None,
    columns: Mapping[str, str] | None = None,
) -> dict[str, float]:
    """Checks stand figures against field plots that the model has not seen.

    Args:
        crowns: A layer from `detect_trees` or, without a `model`, from `estimate_biomass`.
        plots: Polygons, or points with a `plot_radius`.
        output: The layer to write: the plots, with what was observed beside what is estimated.
        model: A file from `train_biomass`.
        trees: The plots' stems.
        biomass_field: Or the plots' field of biomass, in t/ha.
        density_field: Their field of stems per hectare.
        basal_field: Their field of basal area, in m²/ha.
        volume_field: Their field of stem volume, in m³/ha.
        min_dbh: In cm. Thinner stems are left out.
        equation: The stems' biomass equation, as in `estimate_biomass`.
        form_factor: For stems with no volume of their own. By default it is 0.5.
        plot_radius: In metres, for plots that are points.
        chm: A canopy height model, for a model that was trained with one.
        points: A LAS or LAZ file, a folder or a wildcard, likewise.
        report: The HTML report to write.
        units: `metric`, or `us` to add fields in US customary units, and to use those in a report.
        options: The unit of the heights in `chm` and `points`, where they do not say.
        job: Resources, messages and cancelling.
        columns: For columns of field data that are misread, better headings: `{"D": "dbh_mm", "n": "ignore"}`.

    Returns:
        `agb_rmse`, `agb_bias` and `agb_covered`, the share of the 90% intervals that held; the same for `trees`,
        `basal` and `vol`, as far as they were observed; and `class_error`. What is unknown is NaN.
    """
    check_limits(plot_radius=plot_radius, min_dbh=min_dbh, form_factor=form_factor)
    with open_call(job, options, columns=columns) as call:
        layer, shown = call.layer(crowns), Units(units)
        field_data = FieldData(
            call.plots(plots),
            {BIOMASS: biomass_field, STEMS: density_field, BASAL_AREA: basal_field, VOLUME: volume_field},
            stems=call.trees(trees) if trees else None,
            allometry=Allometry(equation, form_factor=form_factor),
            min_dbh=min_dbh,
            plot_radius=plot_radius,
        )
        fitted, canopy = call.biomass_model(model), call.canopy(chm, points)
        output, report = call.optional_output(output), call.optional_output(report)
        result = assessment.assess_stands(layer, field_data, fitted, canopy, call.job)
        if output:
            result.write(output, shown, call.job)
        if report:
            write_assessment_report(result, report, shown, call.job)
        return result.scores


def assess_accuracy(
    detected: File,
    reference: File,
    *,
    plots: File | None = None,
    plot_radius: float | None = None,
    rule: str = "auto",
    max_distance: float | None = None,
    min_overlap: float | None = None,
    output: File | None = None,
    report: File | None = None,
    job: Job | None = None,
    columns: Mapping[str, str] | None = None,
) -> dict[str, float]:
    """Pairs detected trees with trees that were mapped in the field or drawn on the photo, and scores them.

    Args:
        detected: Crowns or tops.
        reference: Stems, tops, boxes or outlines.
        plots: The areas in which every tree was mapped. Without them, every detection is scored.
        plot_radius: In metres, for plots that are points.
        rule: One of the choices of `assessaccuracy`. `auto` suits what the reference holds.
        max_distance: In metres, between two trees that pair. By default it is the rule's own.
        min_overlap: From 0 to 1, of two crowns that pair. By default it is the rule's own.
        output: A layer to write, with a point for each hit, miss and false tree.
        report: The HTML report to write.
        job: Resources, messages and cancelling.
        columns: For columns of field data that are misread, better headings: `{"D": "dbh_mm", "n": "ignore"}`.

    Returns:
        `f1`, `precision`, `recall`, `quality` and `blind_f1` from 0 to 1; `accuracy_index` in percent;
        `height_rmse`, `diameter_rmse` and `diameter_mae` in metres; and `tau`. What is unknown is NaN.
    """
    check_limits(plot_radius=plot_radius, max_distance=max_distance, min_overlap=min_overlap)
    with open_call(job, columns=columns) as call:
        return assess_layers(
            call.trees(detected),
            call.trees(reference),
            call.job,
            plots=call.optional_plots(plots),
            plot_radius=plot_radius,
            rule=Rule(rule, max_distance, min_overlap=min_overlap),
            marks=call.optional_output(output),
            report=call.optional_output(report),
        )


def inventory(
    data: File,
    crowns: File,
    *,
    stands: File | None = None,
    plot_radius: float | None = None,
    equation: str = "auto",
    model: File | None = None,
    biomass_model: File | None = None,
    chm: File | None = None,
    summary: File | None = None,
    report: File | None = None,
    options: RasterOptions | None = None,
    job: Job | None = None,
    grid_size: float | None = None,
    min_height: float | None = None,
    crown_size: float | None = None,
    max_height: float | None = None,
    mask: File | None = None,
    exclude: File | None = None,
    extent: Bounds | None = None,
    only_stands: bool = False,
    columns: Mapping[str, str] | None = None,
    classes: File | None = None,
    totals: File | None = None,
    stratum_field: str | None = None,
    root_ratio: float | None = None,
    sampled: bool = False,
    units: str = "metric",
    survey_date: str | None = None,
) -> Mapping[str, float]:
    """Runs every stage, from a survey or a raster to crowns with biomass, stand figures and a report.

    Args:
        data: A canopy height model, an aerial photo, or a LAS or LAZ file, folder or wildcard.
        crowns: The layer of crowns to write.
        stands: Polygons, or points with a `plot_radius`. With neither these nor a grid, the whole area is one.
        plot_radius: In metres, for stands that are points.
        equation: The biomass equation, as in `estimate_biomass`.
        model: A file from `train_detector`. Without one, the detector is that of `biomass_model`, or the default.
        biomass_model: A file from `train_biomass`. It calibrates the figures, and gives them 90% intervals.
        chm: A canopy height model that gives a photo's trees their heights.
        summary: The layer of stands to write.
        report: The HTML report to write.
        options: What the inputs do not say, such as the unit of heights.
        job: Resources, messages and cancelling.
        grid_size: In metres, the side of squares to sum over instead of `stands`.
        min_height: The lowest tree in metres. By default it is that of the models, or 2.
        crown_size: The typical crown's width in metres. By default it is found from the data.
        max_height: In metres. Whatever is higher, such as a mast, is no tree.
        mask: A raster. Trees stand only where it is 1.
        exclude: Polygons, such as buildings, that hold no treetop and do not count as area.
        extent: The part to process, as west, south, east and north in the input's CRS.
        only_stands: Whether to map nothing outside `stands`.
        columns: For columns of field data that are misread, better headings: `{"D": "dbh_mm", "n": "ignore"}`.
        classes: The table of each stand's diameter classes to write.
        totals: The table of totals by stratum to write.
        stratum_field: The stands' field by which to give subtotals.
        root_ratio: Of roots to shoots. It adds roots, and carbon with them.
        sampled: Whether the model's plots are a random or systematic sample of the stands.
        units: `metric`, or `us` to add fields in US customary units, and to use those in a report.
        survey_date: For the report, where the files do not hold it.

    Returns:
        The figures for all stands together, under the names of the stand layer's fields: `trees_ha`,
        `basal_m2ha`, `vol_m3_ha`, `agb_t_ha`, `carb_t_ha` and `co2_t_ha` with their intervals,
        `cover_pct`, and `data_ha`, the hectares with data.
    """
    check_limits(
        plot_radius=plot_radius,
        grid_size=grid_size,
        min_height=min_height,
        max_height=max_height,
        crown_size=crown_size,
        root_ratio=root_ratio,
    )
    with open_call(job, options, columns=columns) as call:
        call.outputs.protect(filter(None, (model, biomass_model)))
        raster, survey = call.raster_or_survey(data)
        tables = call.optional_output(classes), call.optional_output(totals)
        result = run_inventory(
            call.outputs.file(crowns),
            call.job,
            raster=raster,
            survey=survey,
            chm=call.heights(chm),
            options=StandOptions(call.optional_plots(stands), grid_size, plot_radius),
            allometry=Allometry(equation),
            detector_model=model,
            biomass_model=biomass_model,
            min_height=min_height,
            crown_size=crown_size,
            summary=call.optional_output(summary),
            report=call.optional_output(report),
            max_height=max_height,
            mask=call.mask(mask),
            exclude=call.optional_layer(exclude),
            extent=as_extent(extent),
            only_stands=only_stands,
            accounting=Accounting(None, root_ratio, stratum_field, sampled, Units(units)),
            survey_date=survey_date,
        )
        result.write_tables(*tables, call.job)
        return result.totals
