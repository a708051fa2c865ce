"""Our ground against the surveyors', and the ways of making a canopy surface against each other."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...core.canopy.height_model import write_height_model
from ...core.canopy.options import METHODS, ChmOptions
from ...core.io.points.survey import open_survey
from ...core.io.raster_opening import open_raster
from ...core.runtime.dependencies import require
from ...core.runtime.job import Job
from ..harness import DATA, run, score, table

SURVEYS = (
    "las/forest_slope_water.laz",
    "las/forest_steep.laz",
    "las/feet_international.laz",
    "teakettle/elevations",
    "vercors/elevations",
)


def measure(work: Path) -> str:
    grounds = [[f"`{name}`", *_terrain_error(DATA / name, work)] for name in SURVEYS]
    surfaces = [[f"`{method}`", *_detection(method, work)] for method in METHODS]
    return "\n\n".join(
        [
            "The terrain from our own classification, with every class wiped, minus that from the surveyor's "
            "ground and water, over all cells. The classification's settings were chosen on these same surveys.",
            table(["Survey", "RMSE (m)", "Bias (m)"], grounds),
            "`detecttrees` with its defaults, on each `METHOD` of `canopyheightmodel` for vercors. `auto` was "
            "designed on the training plots, and the detector's defaults were then chosen on it.",
            table(["Method", "F1, train", "F1, test"], surfaces),
        ]
    )


def _terrain_error(source: Path, work: Path) -> tuple[float, str]:
    job, wiped = Job(), work / f"wiped_{source.parent.name}_{source.stem}"
    wiped.mkdir(exist_ok=True)
    for path in open_survey(source, job).paths:
        cloud = require("laspy").read(path)
        cloud.classification[:] = 0
        cloud.write(wiped / Path(path).name)
    terrains = []
    for points in (source, wiped):
        path = work / f"terrain_{len(terrains)}.tif"
        write_height_model(open_survey(points, job), work / "terrain_chm.tif", job, dtm=path)
        terrains.append(open_raster(path, "elevation", job))
    theirs, ours = terrains[0], terrains[1].onto(terrains[0].grid, terrains[0].frame)
    pairs = ((ours.read(window), theirs.read(window)) for window in theirs.filled())
    errors = np.concatenate([(a.values - b.values)[0, a.valid & b.valid] for a, b in pairs])
    return float(np.sqrt(np.mean(errors**2))), f"{errors.mean():+.2f}"


def _detection(method: str, work: Path) -> list[float]:
    job, chm, crowns = Job(), work / "surface.tif", work / "surface_crowns.gpkg"
    write_height_model(open_survey(DATA / "vercors/heights", job), chm, job, ChmOptions(method=method))
    run("detecttrees", INPUT=chm, OUTPUT=crowns)
    return [score("trees", "vercors", crowns, split)["f1"] for split in ("train", "test")]
