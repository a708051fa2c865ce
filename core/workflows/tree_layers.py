"""The stages after detection, each from a user's layer of trees to its result."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..allometry.allometry import Allometry
from ..allometry.estimation import write_biomass
from ..calibration.model import BiomassModel
from ..data.units import METRIC, Units
from ..io.features import Layer
from ..io.rasters import Raster
from ..io.tree_reading import read_trees
from ..metrics.plots.cover import CrownMask
from ..metrics.plots.inputs import CanopyData, heights_from_raster, working_frame
from ..runtime.job import Job
from ..stands.calibrated import calibrated_trees
from ..stands.counting import CountingRules
from ..stands.options import StandOptions
from ..stands.summary import Summary, summarize_stands
from ..stands.totals import Accounting


def estimate_biomass(
    layer: Layer,
    output: str | Path,
    job: Job,
    allometry: Allometry,
    model: BiomassModel | None = None,
    options: StandOptions | None = None,
    canopy: CanopyData | None = None,
    units: Units = METRIC,
) -> None:
    """Writes the trees with their biomass. That from a `model` adds up to its estimates for the same stands."""
    options, canopy = options or StandOptions(), canopy or CanopyData()
    if model is None:
        heights = _heights_from(canopy.chm, layer, allometry, job.part(0, 0.5)) if canopy.chm else None
        if canopy.survey or not options.is_whole_area:
            job.warn("With no MODEL, there is no use for STANDS, GRID_SIZE or POINTS.")
        write_biomass(
            layer,
            output,
            job if heights is None else job.part(0.5, 1),
            allometry,
            heights=heights,
            units=units,
        )
        return
    frame = working_frame(layer, options.layer, canopy, job)
    trees = read_trees(layer, frame, job.part(0, 0.25), columns=allometry.columns)
    calibrated = calibrated_trees(trees, model, options, canopy, job.part(0.25, 0.5))
    write_biomass(layer, output, job.part(0.5, 1), allometry, calibrated, units=units)


def _heights_from(chm: Raster, layer: Layer, allometry: Allometry, job: Job) -> np.ndarray | None:
    """A height for each tree, if the layer has none of its own."""
    frame = working_frame(layer, None, CanopyData(chm), job)
    trees = read_trees(layer, frame, job.part(0, 0.5), columns=allometry.columns)
    if trees.knows("height_m") or not trees.knows("x"):
        job.warn(
            "With no MODEL, CHM serves only to give heights to mapped trees that have none, so it is not used."
        )
        return None
    return heights_from_raster(trees, chm, job.part(0.5, 1)).height


def summarize_layer(
    layer: Layer,
    job: Job,
    options: StandOptions | None = None,
    *,
    model: BiomassModel | None = None,
    canopy: CanopyData | None = None,
    counting: CountingRules | None = None,
    accounting: Accounting | None = None,
) -> Summary:
    """Sums up a layer of crowns or a field stem list by stand."""
    options, canopy = options or StandOptions(), canopy or CanopyData()
    counting = (counting or CountingRules()).checked(layer, options.layer, model is not None, job)
    accounting = accounting or Accounting()
    accounting.check(options.layer, model)
    if model:
        model.require_inputs(canopy.kinds)
    frame = working_frame(layer, options.layer, canopy, job)
    trees = read_trees(layer, frame, job.part(0, 0.35), plot_field=counting.plot_field or "")
    if layer.geometry == "polygon" and not canopy.kinds:
        canopy = replace(canopy, crowns=CrownMask.from_layer(layer, frame, job.part(0.35, 0.6)))
    return summarize_stands(trees, options, canopy, model, counting, accounting, job.part(0.6, 1))
