"""Finds a survey's ground: in a DTM, in its files' ground class, or by classifying it block by block."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..geometry.crs import same_crs
from ..geometry.grid import Grid, Window
from ..io.points.files import BUILDING, GROUND, ISOLATED, NOISE, UNCLASSIFIED, WATER
from ..io.points.survey import Survey
from ..io.rasters import Raster
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from ..tiling.tiles import run_calls
from .decoding import LEVEL_MM, Decoded, PointCounts
from .false_ground import without_false_ground
from .ground_colour import brightest_ground
from .ground_tin import (
    CANDIDATE_CELL,
    CLOSED_CANOPY_WARNING,
    LASER_SEED_CELL,
    SURFACE_SEED_CELL,
    find_ground,
    lowest_in_cells,
)
from .noise import isolated
from .store import Attributes, Store, X, Y, Z, write_records
from .terrain import PointTerrain, RasterTerrain, Terrain

# A file with a smaller share of ground points counts as unclassified.
_MIN_GROUND_SHARE = 0.001
# A survey holds heights already if this share of its ground lies at 0.
_LEVEL_SHARE = 0.95
_MIN_DTM_CELL = 0.25
_INVERTED_SHARE, _MIN_INVERTED_BINS = 0.8, 4
# Fewer points, as in a sliver of a tile, say nothing of what kind of survey it is.
_MIN_TELLING_POINTS = 500

_MARGIN_BINS = 2
# Candidates are few however dense the survey, and larger blocks waste less on margins.
_BLOCK_BINS = 16


class Ground(NamedTuple):
    """The terrain to subtract, if any, and the points whose ground class is still to be set."""

    terrain: Terrain | None
    unclassified: Store
    # Some points of the ground class are not part of the terrain.
    weeded: bool = False
    # The points are heights whose ground was taken out, so a place with none is open ground.
    removed: bool = False

    def around(self, bins: Window) -> Ground:
        terrain = self.terrain and self.terrain.around(bins)
        return self._replace(terrain=terrain, unclassified=self.unclassified.around(bins))


def upside_down(decoded: Decoded) -> list[str]:
    """The names of the files whose ground class lies above their unclassified points."""
    return [
        Path(path).name
        for path, counts in decoded.file_counts.items()
        if counts.inverted_bins >= max(_INVERTED_SHARE * counts.mixed_bins, _MIN_INVERTED_BINS)
    ]


def find_terrain(decoded: Decoded, job: Job) -> Ground:
    survey, options, files = decoded.survey, decoded.options, decoded.file_counts
    lacking = [path for path, counts in files.items() if counts.ground < _MIN_GROUND_SHARE * counts.points]
    unclassified = decoded.points.only([number for path in lacking for number in decoded.pieces[path]])
    if options.ground == "none":
        return Ground(None, unclassified.only(()))
    if options.ground == "heights":
        if options.dtm:
            raise CrownwiseError(
                "GROUND says that the points are heights already, so they need no DTM. Keep one."
            )
        return _as_heights(decoded, unclassified, job)
    if options.dtm:
        return Ground(RasterTerrain(_in_frame(options.dtm, survey), decoded.origin), unclassified)

    classified = {path: counts for path, counts in files.items() if path not in lacking and counts.ground}
    _refuse_mixture(classified)
    ground, file_counts = decoded.ground, list(classified.values())
    unknown = PointCounts.total([files[path] for path in lacking])
    if options.ground == "auto" and not classified and _only_plants(unknown) and _like_heights(unknown):
        job.warn(
            f"{survey.name} has only classes of vegetation, all under 100 m, so it is taken as heights above "
            "ground. If it holds elevations, run normalizepoints with a DTM first."
        )
        return _as_heights(decoded, unclassified, job)
    if not all(map(_is_level, file_counts)):
        ground = without_false_ground(ground, survey.name, job.part(0, 0.1))
    weeded = ground is not decoded.ground
    if lacking:
        job.info(f"Classifying the ground of {listing((Path(path).name for path in lacking), 3)}.")
        candidates = _pick_candidates(unclassified, decoded, job.part(0.1, 0.2))
        seed_cell = LASER_SEED_CELL if unknown.with_returns else SURFACE_SEED_CELL
        ground, found = densify(candidates, ground, seed_cell, job.part(0.2, 1))
        file_counts.append(found)
    if not ground.count:
        raise CrownwiseError(
            f"No ground was found in {survey.name}. Give a DTM, or classify its ground first."
        )
    if all(map(_is_level, file_counts)):
        job.info("The ground lies at 0, so the points are taken as heights above ground already.")
        return Ground(None, unclassified)
    if lacking and (not classified or unknown.points >= _MIN_TELLING_POINTS):
        _warn_of_doubtful_ground(listing((Path(path).name for path in lacking), 3), unknown, job)
    return Ground(PointTerrain(ground, decoded.block_size), unclassified, weeded)


def _as_heights(decoded: Decoded, unclassified: Store, job: Job) -> Ground:
    removed = decoded.counts.at_zero < _MIN_GROUND_SHARE * decoded.counts.points
    if removed:
        job.repaired(f"{decoded.survey.name} has no points on the ground, so its gaps count as open ground.")
    return Ground(None, unclassified, removed=removed)


def _only_plants(counts: PointCounts) -> bool:
    return counts.points - counts.vegetation < _MIN_GROUND_SHARE * counts.points


def _like_heights(counts: PointCounts) -> bool:
    return counts.unlike_heights < _MIN_GROUND_SHARE * counts.points


def _in_frame(dtm: Raster, survey: Survey) -> Raster:
    """The model on its own cells where it can be, since resampling blurs it."""
    frame, cell = survey.frame, max(dtm.grid.cell, _MIN_DTM_CELL)
    if same_crs(dtm.frame.plane, frame.plane) and dtm.frame.unit == frame.unit:
        return dtm.at(cell)
    return dtm.onto(Grid.covering(survey.bounds, cell), frame)


def _warn_of_doubtful_ground(name: str, counts: PointCounts, job: Job) -> None:
    if _only_plants(counts):
        job.warn(
            f"{name} has only classes of vegetation. If its ground points were removed, its trees come out too "
            "short: use the full survey, or run normalizepoints with a DTM first."
        )
    if not counts.with_returns:
        job.warn(
            f"{name} has one return a pulse, as a cloud made from photos has. {CLOSED_CANOPY_WARNING} "
            "If you have a DTM, run normalizepoints with it first."
        )
    if counts.low and _like_heights(counts):
        job.warn(
            f"{name} is taken as elevations near sea level. If it holds heights above ground with the "
            "ground removed, its trees come out too short: run canopyheightmodel with GROUND=heights."
        )


def _is_level(counts: PointCounts) -> bool:
    return counts.level >= _LEVEL_SHARE * counts.ground


def _refuse_mixture(file_counts: dict[str, PointCounts]) -> None:
    """Land that rises from the sea has files in between, and passes."""
    heights = [Path(path).name for path, counts in file_counts.items() if _is_level(counts)]
    elevations = [Path(path).name for path, counts in file_counts.items() if not counts.level]
    if heights and elevations and len(heights) + len(elevations) == len(file_counts):
        raise CrownwiseError(
            f"Some files hold heights above ground ({listing(heights, 3)}) and others elevations "
            f"({listing(elevations, 3)}). Process the two kinds apart, or run normalizepoints on the second."
        )


def _pick_candidates(points: Store, decoded: Decoded, job: Job) -> Store:
    """The lowest last return of each small cell. Isolated ones may prove to be ground, but are marked."""
    folder, colour = points.folder.with_name("candidates"), decoded.options.colour
    folder.mkdir()
    max_brightness = None if colour == "none" else brightest_ground(decoded.brightness, colour)
    pick = partial(_candidates_of_block, folder, decoded.min_neighbours, max_brightness)
    blocks = points.blocks(decoded.block_size)
    calls = (partial(pick, n, block, points.around(block.grown(1))) for n, block in enumerate(blocks))
    return Store.from_entries(folder, run_calls(calls, len(blocks), job, [str(folder)]))


def densify(candidates: Store, known: Store, seed_cell: int, job: Job) -> tuple[Store, PointCounts]:
    """Adds the candidates that are ground to the `known` ground, and counts them. `seed_cell` is in mm."""
    blocks, first = candidates.blocks(_BLOCK_BINS), int(known.entries["file"].max(initial=-1)) + 1
    padded = [block.grown(_MARGIN_BINS) for block in blocks]
    calls = (
        partial(_ground_of_block, seed_cell, first + n, block, candidates.around(wider), known.around(wider))
        for n, (block, wider) in enumerate(zip(blocks, padded))
    )
    results = list(run_calls(calls, len(blocks), job, [str(known.folder)]))
    ground = Store.from_entries(known.folder, [known.entries, *(entries for entries, _ in results)])
    return ground, PointCounts.total([counts for _, counts in results])


def _candidates_of_block(
    folder: Path, min_neighbours: int, max_brightness: int | None, number: int, block: Window, store: Store
) -> np.ndarray:
    records = store.read()
    classes, returns, _, _, brightness = Attributes.from_records(records)
    is_last = (returns & 15) >= returns >> 4
    possible = store.holds(block) & ~np.isin(classes, (BUILDING, NOISE, GROUND, WATER))
    # A file of first returns alone still counts the later ones.
    possible &= is_last | ((returns & 15) <= 1).all()
    if max_brightness is not None:
        possible &= brightness <= max_brightness
    chosen, tested = np.flatnonzero(possible), np.zeros(len(records), bool)
    tested[chosen[lowest_in_cells(records.take(chosen, axis=0), CANDIDATE_CELL)]] = True
    classes[:] = np.where(isolated(records, block.grown(1), tested, min_neighbours), ISOLATED, UNCLASSIFIED)
    return write_records(folder, number, records[tested])[0]


def _ground_of_block(
    seed_cell: int, number: int, block: Window, candidates: Store, known: Store
) -> tuple[np.ndarray, PointCounts]:
    # In map order, so that the result does not depend on how the survey is cut into files.
    records = candidates.read()
    order = np.lexsort((records[:, Y], records[:, X], records[:, Y] // CANDIDATE_CELL))
    records, own = records[order], candidates.holds(block)[order]
    is_isolated = Attributes.from_records(records).classification == ISOLATED
    ground = records[find_ground(records, is_isolated, known.read(), seed_cell) & own]
    counts = PointCounts(ground=len(ground), level=int(np.count_nonzero(np.abs(ground[:, Z]) <= LEVEL_MM)))
    return write_records(known.folder, number, ground)[0], counts
