"""The main job in one call: from a raster or a point cloud to crowns with biomass, stand figures and a report."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..allometry.allometry import Allometry
from ..allometry.estimator import BiomassEstimator
from ..calibration.model import BiomassModel, detectors_biomass_model, load_biomass_model
from ..data.fields import BIOMASS_FIELDS, TREE_FIELDS, Field
from ..data.mapped_area import SurveyedArea
from ..data.provenance import DetectorRecord, Origin
from ..data.trees import Trees
from ..data.units import Units, with_twins
from ..detectors.choosing import can_repeat, choose_method, recorded_model, repeat_method, with_max_height
from ..detectors.declaration import KIND_NAMES
from ..detectors.mapping import map_trees
from ..detectors.method import Method
from ..detectors.model import DetectorModel, load_detector
from ..geometry.grid import Bounds
from ..io.features import Layer
from ..io.field.sizes import HEIGHTS
from ..io.layer_records import write_origin
from ..io.layer_writing import create_layer
from ..io.parts import Extent, Part
from ..io.rasters import Raster
from ..io.source import Source, detection_source
from ..io.tree_writing import as_features, numbered, spooled
from ..metrics.coverage import excludes_ground, raster_coverage
from ..metrics.plots.cover import CrownMask
from ..metrics.plots.inputs import CanopyData
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.work_folders import working_folder
from ..stands.calibrated import calibrated_trees, weighs_trees
from ..stands.counting import CountingRules
from ..stands.options import StandOptions
from ..stands.report import write_inventory_report
from ..stands.report_sources import Sources
from ..stands.summary import Summary, summarize_stands
from ..stands.totals import Accounting
from .detection import warn_if_area_is_lost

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
    crown_size: float | None = None,
    summary: str | Path | None = None,
    report: str | Path | None = None,
    max_height: float | None = None,
    mask: Raster | None = None,
    exclude: Layer | None = None,
    extent: Extent | None = None,
    only_stands: bool = False,
    accounting: Accounting | None = None,
    survey_date: str | None = None,
) -> Summary:
    """Finds the trees in `raster`, or else in the heights of `survey`, and writes the outputs that are named.

    A photo takes its heights from `chm` or from `survey`, where there is one.
    """
    options, allometry = options or StandOptions(), allometry or Allometry()
    if only_stands and not options.layer:
        job.warn("Without STANDS, there is no use for ONLY_STANDS.")
    part = Part(extent, exclude, options.layer if only_stands else None, options.plot_radius)
    detector = load_detector(detector_model) if detector_model else None
    model = load_biomass_model(biomass_model) if biomass_model else None
    if detector_model and not model and not allometry.is_chosen:
        model = detectors_biomass_model(detector_model)
    accounting = replace(accounting or Accounting(), carbon_fraction=allometry.carbon_fraction)
    accounting.check(options.layer, model)

    with ExitStack() as stack:
        folder = stack.enter_context(working_folder(job))
        source, canopy = stack.enter_context(
            _inputs(raster, chm, survey, mask, part, model, job.part(0, 0.4))
        )
        job = job.part(0.4, 1) if survey else job
        source = _as_detector_reads(source, detector, model, job.part(0, 0))
        method, record = _choose_method(source, detector, model, min_height, crown_size, job.part(0, 0.02))
        if max_height is None and model and model.detector and (source.kind == "chm" or source.chm):
            max_height = model.detector.max_height
        record = with_max_height(record, max_height, source, job)
        warn_if_area_is_lost(source, crowns, job)
        canopy = replace(canopy, masked=excludes_ground(mask), crowns=None if canopy.kinds else CrownMask())
        origin = Origin("The crown layer", source.frame, record)
        complete: list[Bounds] = []
        batches = numbered(
            map_trees(
                source,
                method,
                job.part(0.02, 0.7),
                min_height=record.min_height,
                max_height=record.max_height,
                complete=complete,
            )
        )

        def mapped_area(job: Job) -> SurveyedArea:
            return raster_coverage(source.raster, job, source.mask, complete, source.region)

        calibrated, area = None, None
        if model and weighs_trees(model):
            # A model needs all the trees of a cell before it can weigh any of them.
            trees, batches = stack.enter_context(spooled(batches, folder))
            trees = replace(_with_plausible_heights(trees, source, job), origin=origin)
            area = mapped_area(job.part(0.7, 0.75))
            calibrated = calibrated_trees(
                trees, model, options, replace(canopy, coverage=area), job.part(0.75, 0.8)
            )
        estimator = BiomassEstimator(allometry, job, calibrated, is_photo_alone=not canopy.kinds)
        batches = canopy.crowns.noting(batches) if canopy.crowns else batches
        trees = _write_with_biomass(
            batches, estimator, method.extra_fields, source, crowns, accounting.units, job
        )
        area = area or mapped_area(job.part(0.8, 0.85))
        write_origin(replace(origin, mapped_area=area), len(trees), crowns)

        trees = replace(trees, origin=estimator.recorded_in(origin))
        canopy = replace(canopy, coverage=area)
        result = summarize_stands(
            trees, options, canopy, model, CountingRules(), accounting, job.part(0.85, 0.98)
        )
        if report:
            layers = {"Stands": options.layer, "Areas left out": exclude, "Mask": mask}
            models = {"Detector model": detector_model, "Biomass model": biomass_model}
            # Heights that were made from the points are no input, though they serve as the backdrop.
            given = replace(canopy, chm=None if canopy.cloud else canopy.chm, survey=survey)
            sources = replace(
                Sources.of(given, {**layers, **models}, survey_date),
                name=" and ".join(data.name for data in (raster, chm, survey) if data),
                steps=[
                    _detection_in_words(source, method, record, model),
                    *_limits_in_words(source, part, record),
                ],
                backdrop=canopy.photo or canopy.chm,
            )
            write_inventory_report(result, report, job, sources)
    if summary:
        result.write(summary, job)
    return result


@contextmanager
def _inputs(
    raster: Raster | None,
    chm: Raster | None,
    survey: Survey | None,
    mask: Raster | None,
    part: Part,
    model: BiomassModel | None,
    job: Job,
) -> Iterator[tuple[Source, CanopyData]]:
    """What the detector reads, and what the stands are measured on."""
    photo = raster if raster and raster.kind == "photo" else None
    if chm and not photo:
        raise CrownwiseError("CHM adds heights to a photo, and the input is not one. Leave CHM empty.")
    heights = chm if photo else raster
    if model:
        model.require_inputs({"chm", "points"} if survey else {"chm"} if heights else ())
    if survey and not heights:
        from ..detectors.cloud_source import open_cloud_source

        survey = survey.onto(photo.frame) if photo else survey
        if photo:
            region = part.region(photo.frame, photo.grid.bounds, photo.name, job)
        else:
            region = part.region(survey.frame, survey.bounds, survey.name, job)
        with open_cloud_source(survey, region, job) as points:
            source = (
                detection_source(photo, points.raster, mask, job) if photo else replace(points, mask=mask)
            )
            yield replace(source, region=region), CanopyData(points.raster, cloud=points.cloud, photo=photo)
    elif raster:
        if survey and heights and not (model and "points" in model.needs):
            job.warn(f"The heights come from {heights.name}, so {survey.name} is not used.")
        yield detection_source(raster, chm, mask, job, part), CanopyData(heights, survey, photo=photo)
    else:
        raise CrownwiseError(
            "There is nothing to inventory. Give a raster as INPUT, or a point cloud as POINTS."
        )


def _as_detector_reads(
    source: Source, detector: DetectorModel | None, model: BiomassModel | None, job: Job
) -> Source:
    if model and not detector and can_repeat(record := model.expected_detector(source.kind), source):
        detector = recorded_model(record)
    return detector.source_for(source, job) if detector else source


def _choose_method(
    source: Source,
    detector: DetectorModel | None,
    model: BiomassModel | None,
    min_height: float | None,
    crown_size: float | None,
    job: Job,
) -> tuple[Method, DetectorRecord]:
    """The user's detector, or else the one that found the biomass model's trees, or else the default."""
    if model and not detector and can_repeat(record := model.expected_detector(source.kind), source):
        basis = "records" if model.detector else "is taken to need, since it records none"
        job.info(f"The detector is the one that {model.name} {basis}: {record.method}.")
        if crown_size:
            job.warn(f"{model.name} holds only for trees found as its own were, so CROWN_SIZE is not used.")
        return repeat_method(record, source, job, min_height)
    return choose_method(source, detector, job, min_height, crown_size=crown_size)


def _write_with_biomass(
    batches: Iterable[Trees],
    estimator: BiomassEstimator,
    extra_fields: Sequence[Field],
    source: Source,
    path: str | Path,
    units: Units,
    job: Job,
) -> Trees:
    """Writes each batch with its biomass, and returns the numbers of all of them."""
    kept, frame = [], source.frame
    fields = units.fields([*TREE_FIELDS, *extra_fields, *BIOMASS_FIELDS])
    with create_layer(path, fields, "polygon", frame.crs) as layer:
        for batch in batches:
            rows, trees = as_features(batch, frame), _with_plausible_heights(batch, source, job)
            biomass = estimator.estimate(trees, rows)
            layer.write(with_twins({**rows.columns, **biomass}, fields), rows.geometries)
            kept.append(trees.with_columns(**biomass).numbers_only())
            job.check()
    job.info(f"Found {estimator.count:,} trees.")
    estimator.log()
    return Trees.join(kept)


def _with_plausible_heights(trees: Trees, source: Source, job: Job) -> Trees:
    known = (source.chm or source.raster).unit_is_chosen
    return trees.with_columns(
        height_m=HEIGHTS.checked(trees.height, "the trees' heights", "Set Z_UNIT.", job, unit_is_known=known)
    )


def _limits_in_words(source: Source, part: Part, record: DetectorRecord) -> list[str]:
    sentences = [
        part.in_words(),
        f"Trees were sought only where {source.mask.name} allows them." if source.mask else "",
        f"Nothing above {record.max_height:g} m was taken for a tree." if record.max_height else "",
    ]
    return [" ".join(filter(None, sentences))] if any(sentences) else []


def _detection_in_words(
    source: Source, method: Method, record: DetectorRecord, model: BiomassModel | None
) -> str:
    data = "an aerial photo" if source.kind == "photo" else KIND_NAMES[method.kind]
    trees = f"Trees of {record.min_height:g} m and more" if source.kind == "chm" or source.chm else "Trees"
    untrained = (
        "with the settings of the biomass model" if model and model.detector else "with its default settings"
    )
    return (
        f"{trees} were detected in {data} with cells of {source.grid.cell:.2g} m, by the method "
        f"“{method.detector.title}”, {'trained on field plots' if record.model else untrained}. "
        f"{method.detector.citation}"
    )
