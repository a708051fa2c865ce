"""The main job in one call: from a raster or a point cloud to crowns with biomass, stand figures and a report."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..allometry.allometry import Allometry
from ..allometry.equations import AUTO
from ..allometry.estimation import estimate_biomass
from ..calibration.methods import BIOMASS
from ..calibration.model import BiomassModel, detectors_biomass_model, load_biomass_model
from ..detectors.choosing import choose_method
from ..detectors.mapping import map_trees
from ..detectors.method import Method
from ..detectors.model import DetectorModel, load_detector
from ..io.layers import open_layer
from ..io.raster_opening import RasterOptions, open_raster
from ..io.rasters import Raster
from ..io.source import Source
from ..io.tree_writing import write_trees
from ..metrics.plots.site import Canopy
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..stands.application import tree_biomass
from ..stands.areas import Areas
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
    areas: Areas | None = None,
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
    if not (raster or survey):
        raise CrownwiseError(
            "There is nothing to inventory. Give a raster as INPUT, or a point cloud as POINTS."
        )
    areas, allometry = areas or Areas(), allometry or Allometry()
    detector = load_detector(detector_model) if detector_model else None
    model = load_biomass_model(biomass_model) if biomass_model else None
    if detector_model and not model and allometry.equation == AUTO and not allometry.expression:
        model = detectors_biomass_model(detector_model)
    if model:
        used = "the given detector" if detector else "the untrained method"
        job.info(f"The biomass model holds only for trees detected as in its training; these are by {used}.")
        has_heights = survey or chm or (raster and raster.kind == "chm")
        model.require_inputs({name for name, given in (("chm", has_heights), ("points", survey)) if given})

    with ExitStack() as stack:
        # A cluster's workers have to see the height model, so there it goes beside the output.
        folder = Path(
            tempfile.mkdtemp(prefix=".crownwise-", dir=Path(crowns).parent if job.scheduler else None)
        )
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        source, canopy = stack.enter_context(_inputs(raster, chm, survey, model, folder, job.part(0, 0.4)))
        job = job.part(0.4, 1) if survey else job
        method, least = choose_method(source, detector, job.part(0, 0.02), min_height)
        detected, weighed = folder / "crowns.gpkg", folder / "trees.gpkg"
        found = map_trees(source, method, job.part(0.02, 0.4), min_height=least)
        write_trees(found, source.frame, detected, None, job, method.extra_fields)
        layer = open_layer(detected, job)
        calibrated = model and BIOMASS in model.quantities
        kg = tree_biomass(layer, model, areas, canopy, job.part(0.4, 0.55)) if model and calibrated else None
        # Other formats may lose the geometry or its CRS, which the summary needs.
        weighed = Path(crowns) if Path(crowns).suffix.lower() == ".gpkg" else weighed
        for path in {weighed, Path(crowns)}:
            estimate_biomass(layer, path, job.part(0.55, 0.8 if path == weighed else 0.55), allometry, kg)
        trees = open_layer(weighed, job)
        trees.name = "The crown layer"
        result = summarize_stands(
            trees,
            job.part(0.8, 0.98),
            areas,
            model=model,
            canopy=canopy,
            carbon_fraction=allometry.carbon_fraction,
        )
    if summary:
        result.write(summary, job)
    if report:
        name = " and ".join(data.name for data in (raster, chm, survey) if data)
        write_inventory_report(
            result, report, job, name, [_detection_in_words(source, method, detector, least)]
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
) -> Iterator[tuple[Source, Canopy]]:
    photo = raster if raster and raster.kind == "photo" else None
    if chm and not photo:
        raise CrownwiseError("CHM adds heights to a photo, and the input is not one. Leave CHM empty.")
    heights = chm if photo else raster
    if survey is None or heights:
        if survey and not (model and "points" in model.needs):
            job.warn(f"The heights come from {heights and heights.name}, so {survey.name} is not used.")
        main = photo or heights
        if main:
            yield Source(main, chm), Canopy(heights, survey, photo=photo)
        return

    from ..canopy.height_model import write_cloud_heights
    from ..clouds.loading import load_cloud

    with load_cloud(survey.onto(photo.frame) if photo else survey, job.part(0, 0.75)) as cloud:
        write_cloud_heights(cloud, folder / "canopy_heights.tif", job.part(0.75, 1))
        heights = open_raster(folder / "canopy_heights.tif", "chm", job, RasterOptions(z_unit="metre"))
        source = Source(photo, heights) if photo else Source(heights)
        yield source, Canopy(heights, cloud=cloud, photo=photo)


def _detection_in_words(source: Source, method: Method, detector: DetectorModel | None, least: float) -> str:
    data = "an aerial photo" if source.kind == "photo" else "a canopy height model"
    trees = f"Trees of {least:g} m and more" if source.kind == "chm" or source.chm else "Trees"
    trained = "trained on field plots" if detector else "with its default settings"
    return (
        f"{trees} were detected in {data} with cells of {source.grid.cell:.2g} m, by the method "
        f"“{method.detector.title}”, {trained}. {method.detector.citation}"
    )
