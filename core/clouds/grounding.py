"""Decides where a survey's terrain comes from, and classifies the ground of files that have none."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from ..geometry.crs import same_crs
from ..geometry.grid import Grid
from ..io.points.survey import Survey
from ..io.rasters import Raster
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .classifying import densify, pick_candidates
from .colours import brightest_ground
from .decoding import Decoded, Tally
from .densification import CLOSED_CANOPY_WARNING, LASER_SEED_CELL, SURFACE_SEED_CELL
from .preparation import Preparation
from .store import Store
from .terrain import PointTerrain, RasterTerrain, Terrain

# A file with a smaller share of ground points counts as unclassified.
_LEAST_GROUND = 0.001
# A survey holds heights already if this share of its ground lies at 0.
_LEVEL_SHARE = 0.95
_FINEST_DTM_CELL = 0.25


class Grounding(NamedTuple):
    """The terrain to subtract, if any, and the points whose ground class is still to be set."""

    terrain: Terrain | None
    unclassified: Store


def find_terrain(
    survey: Survey, decoded: Decoded, preparation: Preparation, block_size: int, fewest: int, job: Job
) -> Grounding:
    lacking = [path for path, tally in decoded.tallies.items() if tally.ground < _LEAST_GROUND * tally.points]
    unclassified = decoded.points.only([number for path in lacking for number in decoded.pieces[path]])
    if preparation.ground == "none":
        return Grounding(None, unclassified.only(()))
    if preparation.ground == "heights":
        if preparation.dtm:
            raise CrownwiseError(
                "GROUND says that the points are heights already, so they need no DTM. Keep one."
            )
        return Grounding(None, unclassified)
    if preparation.dtm:
        return Grounding(RasterTerrain(_in_frame(preparation.dtm, survey), decoded.origin), unclassified)

    classified = {
        path: tally for path, tally in decoded.tallies.items() if path not in lacking and tally.ground
    }
    _refuse_mixture(classified)
    ground, tallies = decoded.ground, list(classified.values())
    unknown = Tally.total([decoded.tallies[path] for path in lacking])
    if lacking:
        job.info(f"Classifying the ground of {listing((Path(path).name for path in lacking), 3)}.")
        has_colour = preparation.colour != "none"
        brightest = brightest_ground(decoded.brightness, preparation.colour) if has_colour else None
        candidates = pick_candidates(unclassified, block_size, fewest, brightest, job.part(0, 0.2))
        seed_cell = LASER_SEED_CELL if unknown.with_returns else SURFACE_SEED_CELL
        ground, found = densify(candidates, ground, seed_cell, job.part(0.2, 1))
        tallies.append(found)
    if not ground.count:
        raise CrownwiseError(
            f"No ground was found in {survey.name}. Give a DTM, or classify its ground first."
        )
    if all(map(_is_level, tallies)):
        job.info("The ground lies at 0, so the points are taken as heights above ground already.")
        return Grounding(None, unclassified)
    if lacking:
        _warn_of_doubtful_ground(survey, unknown, job)
    return Grounding(PointTerrain(ground, block_size), unclassified)


def _in_frame(dtm: Raster, survey: Survey) -> Raster:
    """The model on its own cells where it can be, since resampling blurs it."""
    frame, cell = survey.frame, max(dtm.grid.cell, _FINEST_DTM_CELL)
    if same_crs(dtm.frame.plane, frame.plane) and dtm.frame.unit == frame.unit:
        return dtm.at(cell)
    return dtm.onto(Grid.covering(survey.bounds, cell), frame)


def _warn_of_doubtful_ground(survey: Survey, tally: Tally, job: Job) -> None:
    if not tally.with_returns:
        job.warn(
            f"{survey.name} has one return a pulse, as a cloud made from photos has. {CLOSED_CANOPY_WARNING} "
            "If you have a DTM, run normalizepoints with it first."
        )
    if tally.low and tally.unlike_heights < _LEAST_GROUND * tally.points:
        job.warn(
            f"{survey.name} is taken as elevations near sea level. If it holds heights above ground with the "
            "ground removed, its trees come out too short: run canopyheightmodel with GROUND=heights."
        )


def _is_level(tally: Tally) -> bool:
    return tally.level >= _LEVEL_SHARE * tally.ground


def _refuse_mixture(tallies: dict[str, Tally]) -> None:
    """Land that rises from the sea has files in between, and passes."""
    heights = [Path(path).name for path, tally in tallies.items() if _is_level(tally)]
    elevations = [Path(path).name for path, tally in tallies.items() if not tally.level]
    if heights and elevations and len(heights) + len(elevations) == len(tallies):
        raise CrownwiseError(
            f"Some files hold heights above ground ({listing(heights, 3)}) and others elevations "
            f"({listing(elevations, 3)}). Process the two kinds apart, or run normalizepoints on the second."
        )
