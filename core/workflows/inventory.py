"""The main job in one call: from a raster or a point cloud to crowns with biomass, stand figures and a report."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..allometry.allometry import Allometry
from ..allometry.estimation import BiomassEstimator
from ..calibration.model import BiomassModel, detectors_biomass_model, load_biomass_model
from ..data.fields import TREE_FIELDS, Field
from ..data.provenance import DetectorRecord, Origin
from ..data.quantities import BIOMASS
from ..data.trees import Trees
from ..detectors.choosing import can_repeat, choose_method, repeat_method
from ..detectors.mapping import map_trees
from ..detectors.method import Method
from ..detectors.model import DetectorModel, load_detector
from ..geometry.crs import MetricCRS
from ..geometry.grid import Bounds
from ..io.layer_records import write_origin
from ..io.layer_writing import create_layer
from ..io.raster_opening import RasterOptions, open_raster
from ..io.rasters import Raster
from ..io.source import Source
from ..io.tree_reading import HEIGHTS
from ..io.tree_writing import as_features, numbered, spooled
from ..metrics.coverage import raster_coverage
from ..metrics.plots.inputs import CanopyData
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..stands.calibrated import calibrated_biomass
from ..stands.counting import CountingRules
from ..stands.options import StandOptions
from ..stands.report import write_inventory_report
from ..stands.summary import Summary, summarize_stands

if TYPE_CHECKING:
    from ..io.points.survey import Survey


def run_inventory(
    crowns: str | Path,
    job: Job,
    *,
    raster: Raster | None = None,
    survey: Survey | None = None,
    chm: Raster | None = None,
    options: StandOptions | None = None,
    allometry: Allometry | None = None,
    detector_model: str | Path | None = None,
    biomass_model: str | Path | None = None,
    min_height: float | None = None,
    summary: str | Path | None = None,
    report: str | Path | None = None,
) -> Summary:
    """Finds the trees in `raster`, or else in the heights of `survey`, and writes the outputs that are named.

    A photo takes its heights from `chm` or from `survey`, where there is one.
    """
    options, allometry = options or StandOptions(), allometry or Allometry()
    detector = load_detector(detector_model) if detector_model else None
    model = load_biomass_model(biomass_model) if biomass_model else None
    if detector_model and not model and not allometry.is_chosen:
        model = detectors_biomass_model(detector_model)

    with ExitStack() as stack:
        # A cluster's workers have to see the height model, so there it goes beside the output.
        folder = Path(
            tempfile.mkdtemp(prefix=".crownwise-", dir=Path(crowns).parent if job.scheduler else None)
        )
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        source, canopy = stack.enter_context(_inputs(raster, chm, survey, model, folder, job.part(0, 0.4)))
        job = job.part(0.4, 1) if survey else job
        method, record = _choose_method(source, detector, model, min_height, job.part(0, 0.02))
        origin = Origin("The crown layer", source.frame, record)
        complete: list[Bounds] = []
        batches = numbered(
            map_trees(source, method, job.part(0.02, 0.7), min_height=record.min_height, complete=complete)
        )
        kg, area = None, None
        if model and BIOMASS in model.quantities:
            # A model needs all the trees of a cell before it can weigh any of them.
            trees, batches = stack.enter_context(spooled(batches, folder))
            trees = replace(_with_plausible_heights(trees, job), origin=origin)
            area = raster_coverage(source.raster, job.part(0.7, 0.75), complete=complete)
            kg = calibrated_biomass(
                trees, model, options, replace(canopy, coverage=area), job.part(0.75, 0.8)
            )
        estimator = BiomassEstimator(allometry, job, kg)
        trees = _write_with_biomass(batches, estimator, method.extra_fields, source.frame, crowns, job)
        area = area or raster_coverage(source.raster, job.part(0.8, 0.85), complete=complete)
        write_origin(replace(origin, mapped_area=area), len(trees), crowns)

        trees = replace(trees, origin=replace(origin, equations=estimator.equations))
        canopy = replace(canopy, coverage=area)
        result = summarize_stands(
            trees, options, canopy, model, CountingRules(), allometry.carbon_fraction, job.part(0.85, 0.98)
        )
    if summary:
        result.write(summary, job)
    if report:
        name = " and ".join(data.name for data in (raster, chm, survey) if data)
        write_inventory_report(
            result, report, job, name, [_detection_in_words(source, method, record, model)]
        )
    return result


@contextmanager
def _inputs(
    raster: Raster | None,
    chm: Raster | None,
    survey: Survey | None,
    model: BiomassModel | None,
    folder: Path,
    job: Job,
) -> Iterator[tuple[Source, CanopyData]]:
    """What the detector reads, and what the stands are measured on. Points become a height model in `folder`."""
    photo = raster if raster and raster.kind == "photo" else None
    if chm and not photo:
        raise CrownwiseError("CHM adds heights to a photo, and the input is not one. Leave CHM empty.")
    heights = chm if photo else raster
    if model:
        model.require_inputs({"chm", "points"} if survey else {"chm"} if heights else ())
    if survey and not heights:
        from ..canopy.height_model import write_cloud_heights
        from ..clouds.loading import load_cloud

        with load_cloud(survey.onto(photo.frame) if photo else survey, job.part(0, 0.75)) as cloud:
            write_cloud_heights(cloud, folder / "canopy_heights.tif", job.part(0.75, 1))
            heights = open_raster(folder / "canopy_heights.tif", "chm", job, RasterOptions(z_unit="metre"))
            yield (
                Source(photo, heights) if photo else Source(heights),
                CanopyData(heights, cloud=cloud, photo=photo),
            )
    elif raster:
        if survey and heights and not (model and "points" in model.needs):
            job.warn(f"The heights come from {heights.name}, so {survey.name} is not used.")
        yield Source(raster, chm), CanopyData(heights, survey, photo=photo)
    else:
        raise CrownwiseError(
            "There is nothing to inventory. Give a raster as INPUT, or a point cloud as POINTS."
        )


def _choose_method(
    source: Source,
    detector: DetectorModel | None,
    model: BiomassModel | None,
    min_height: float | None,
    job: Job,
) -> tuple[Method, DetectorRecord]:
    """The user's detector, or else the one that found the biomass model's trees, or else the default."""
    if model and not detector and can_repeat(record := model.expected_detector(source.kind), source):
        basis = "records" if model.detector else "is taken to need, since it records none"
        job.info(f"The detector is the one that {model.name} {basis}: {record.method}.")
        return repeat_method(record, source, job, min_height)
    return choose_method(source, detector, job, min_height)


def _write_with_biomass(
    batches: Iterable[Trees],
    estimator: BiomassEstimator,
    extra_fields: Sequence[Field],
    frame: MetricCRS,
    path: str | Path,
    job: Job,
) -> Trees:
    """Writes each batch with its biomass, and returns the numbers of all of them."""
    kept = []
    with create_layer(path, [*TREE_FIELDS, *extra_fields, *estimator.fields], "polygon", frame.crs) as layer:
        for batch in batches:
            rows, trees = as_features(batch, frame), _with_plausible_heights(batch, job)
            biomass = estimator.estimate(trees, rows)
            layer.write({**rows.columns, **biomass}, rows.geometries)
            kept.append(trees.with_columns(**biomass).numbers_only())
            job.check()
    job.info(f"Found {estimator.count:,} trees.")
    estimator.log()
    return Trees.join(kept)


def _with_plausible_heights(trees: Trees, job: Job) -> Trees:
    return trees.with_columns(
        height_m=HEIGHTS.checked(trees.height, "the trees' heights", "Set Z_UNIT.", job)
    )


def _detection_in_words(
    source: Source, method: Method, record: DetectorRecord, model: BiomassModel | None
) -> str:
    data = "an aerial photo" if source.kind == "photo" else "a canopy height model"
    trees = f"Trees of {record.min_height:g} m and more" if source.kind == "chm" or source.chm else "Trees"
    untrained = (
        "with the settings of the biomass model" if model and model.detector else "with its default settings"
    )
    return (
        f"{trees} were detected in {data} with cells of {source.grid.cell:.2g} m, by the method "
        f"“{method.detector.title}”, {'trained on field plots' if record.model else untrained}. "
        f"{method.detector.citation}"
    )
