"""Decodes a survey into stores, each point once, and notes on the way what kind of survey it is."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..geometry.crs import MetricCRS
from ..geometry.grid import Bounds, grown, overlap
from ..io.points.files import GROUND, ISOLATED, NOISE, UNCLASSIFIED, VEGETATION, PointFile, is_terrain
from ..io.points.survey import Survey
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..tiling.tiles import run_tasks
from .ground_colour import LEVELS, brightness
from .noise import neighbours_needed
from .options import CloudOptions
from .repeats import find_repeats, shared_boxes, without_repeats
from .store import BIN, INDEX, MM, WIDTH, Attributes, Store, X, Y, Z, binned, touched, write_records

# Millimetres from the origin must fit 32 bits.
_REACH_METRES = 2_000_000
# The origin lies on this lattice, so that bins and blocks do not move with a survey's extent.
_ORIGIN_STEP = 4096
# How far beyond the wanted areas points are kept, for the sake of their ground.
_CONTEXT_METRES = 64
LEVEL_MM = 250
_LOW_MM, _HEIGHTS_MM = 5 * MM, (-MM, 100 * MM)
# So many records stay in the processor's cache while they are filled column by column.
_CACHED_RECORDS = 32_768
_CELLS_ACROSS_BIN = 8
_CELL = BIN // _CELLS_ACROSS_BIN
_BLOCK_SIZES = (16, 8, 4, 2)
_MAX_POINTS_PER_BLOCK = 2_000_000


class PointCounts(NamedTuple):
    """Counts of points. `level` is ground at about 0; `low` and `unlike_heights` judge z as it is stored."""

    points: int = 0
    pulses: int = 0
    ground: int = 0
    level: int = 0
    low: int = 0
    unlike_heights: int = 0
    with_intensity: int = 0
    with_returns: int = 0
    ignored: int = 0
    stray: int = 0
    at_zero: int = 0
    vegetation: int = 0
    # Bins with both ground and unclassified points, and those where the ground is the higher.
    mixed_bins: int = 0
    inverted_bins: int = 0

    @classmethod
    def total(cls, parts: Iterable[PointCounts]) -> PointCounts:
        return cls(*map(sum, zip(*parts)))


@dataclass(frozen=True)
class Decoded:
    """`file_counts` and `pieces`, the store's files, are by the path of the file that they came from.

    All counts are of whole files, even where only a part is stored, so that the part is treated as the whole is.
    """

    survey: Survey
    options: CloudOptions
    points: Store
    ground: Store
    origin: tuple[float, float]
    file_counts: dict[str, PointCounts]
    pieces: dict[str, list[int]]
    # Square metres that hold points.
    area: float
    brightness: np.ndarray
    # How many points each class has.
    classes: np.ndarray
    # The points and pulses that were dropped for standing in an earlier file too.
    repeated: PointCounts

    @property
    def counts(self) -> PointCounts:
        return PointCounts.total(self.file_counts.values())

    @property
    def density(self) -> float:
        return (self.counts.points - self.repeated.points) / self.area

    @property
    def pulse_density(self) -> float:
        return (self.counts.pulses - self.repeated.pulses) / self.area or self.density

    @cached_property
    def block_size(self) -> int:
        """The width in bins of the blocks that later stages work in."""
        return next((n for n in _BLOCK_SIZES if self.points.max_per_block(n) <= _MAX_POINTS_PER_BLOCK), 1)

    @property
    def min_neighbours(self) -> int:
        """A point with fewer others near it is isolated."""
        return neighbours_needed(self.density)


class _Piece(NamedTuple):
    number: int
    file: PointFile
    run: range
    first: int
    # The boxes to store, if not all.
    wanted: Sequence[Bounds] | None


class _DecodedPiece(NamedTuple):
    points: np.ndarray
    ground: np.ndarray
    # The key of each bin that has points, stored or not, and its cells that do.
    bins: np.ndarray
    occupied: np.ndarray
    counts: PointCounts
    brightness: np.ndarray
    classes: np.ndarray


def decode(
    survey: Survey, folder: Path, options: CloudOptions, within: Sequence[Bounds] | None, job: Job
) -> Decoded:
    boxes = None if within is None else [grown(bounds, _CONTEXT_METRES) for bounds in within]
    pieces, shared = _pieces(survey, boxes)
    origin = _origin(survey, pieces[0].file)
    for name in ("decoded", "ground"):
        (folder / name).mkdir()
    # The decoder's own threads serve a few large pieces, but only fight with ours over many.
    parallel = not job.threads and not job.scheduler and len(pieces) < 2 * job.workers
    task = partial(_decode_piece, folder, survey.frame, origin, options, parallel)
    results = list(run_tasks(task, pieces, job, [*survey.paths, str(folder)]))

    numbers: dict[str, list[int]] = {}
    for piece in pieces:
        numbers.setdefault(piece.file.path, []).append(piece.number)
    file_counts = {path: PointCounts.total([results[n].counts for n in own]) for path, own in numbers.items()}
    for file in survey.files:
        if file.path in file_counts and file_counts[file.path].stray > file.count / 2:
            raise CrownwiseError(
                f"{file.name} lies thousands of kilometres from {pieces[0].file.name}. "
                "Check the CRS of both, or process them apart."
            )
    points = Store.from_entries(folder / "decoded", (result.points for result in results))
    ground = Store.from_entries(folder / "ground", (result.ground for result in results))
    histogram = np.sum([result.brightness for result in results], axis=0)
    classes = np.sum([result.classes for result in results], axis=0)
    decoded = Decoded(
        survey,
        options,
        points,
        ground,
        origin,
        file_counts,
        numbers,
        _area(results),
        histogram,
        classes,
        PointCounts(),
    )
    # A copy of the survey keeps every point of every file.
    if shared and not options.every_point:
        decoded = _each_point_once(decoded, shared, job.part(1, 1))
    if boxes is None:
        return decoded
    wanted = _millimetres(boxes, origin)
    return replace(decoded, points=decoded.points.touching(wanted), ground=decoded.ground.touching(wanted))


def no_overlap(survey: Survey) -> CrownwiseError:
    return CrownwiseError(
        f"{survey.name} and the other inputs do not overlap. Check that they cover the same place, "
        "and that each has the right CRS."
    )


def _pieces(survey: Survey, boxes: Sequence[Bounds] | None) -> tuple[list[_Piece], list[Bounds]]:
    """The pieces of the files that the boxes touch, and where those files overlap."""
    files = []
    for file, first in zip(survey.files, survey.firsts):
        bounds = survey.bounds_of(file)
        if (wanted := None if boxes is None else [box for box in boxes if overlap(box, bounds)]) != []:
            files.append((file, first, bounds, wanted))
    if not files:
        raise no_overlap(survey)
    pieces: list[_Piece] = []
    shared = shared_boxes([bounds for _, _, bounds, _ in files])
    for (file, first, _, wanted), own in zip(files, shared):
        for run in file.runs():
            pieces.append(_Piece(len(pieces), file, run, first + run.start, wanted and wanted + own))
    return pieces, list({box for own in shared for box in own})


def _each_point_once(decoded: Decoded, shared: Sequence[Bounds], job: Job) -> Decoded:
    owners = {piece: file for file, pieces in enumerate(decoded.pieces.values()) for piece in pieces}
    repeats = find_repeats(decoded.points.touching(_millimetres(shared, decoded.origin)), owners, job)
    if not repeats:
        return decoded
    points, pulses = without_repeats(decoded.points, repeats, job)
    ground, _ = without_repeats(decoded.ground, repeats, job)
    repeated = PointCounts(decoded.points.count - points.count, pulses)
    job.repaired(
        f"{repeated.points:,} points of {decoded.survey.name} repeat those of another file, and count once."
    )
    return replace(decoded, points=points, ground=ground, repeated=repeated)


def _millimetres(boxes: Sequence[Bounds], origin: tuple[float, float]) -> np.ndarray:
    return (np.array(boxes) - np.tile(origin, 2)) * MM


def _origin(survey: Survey, file: PointFile) -> tuple[float, float]:
    # From points rather than bounds, which a single stray point can stretch across the globe.
    x, y, _ = file.metres(file.read(range(min(file.count, 100))), survey.frame)
    east, north = (float(np.median(axis) // _ORIGIN_STEP * _ORIGIN_STEP) for axis in (x, y))
    return east, north


def _decode_piece(
    folder: Path,
    frame: MetricCRS,
    origin: tuple[float, float],
    options: CloudOptions,
    parallel: bool,
    piece: _Piece,
) -> _DecodedPiece:
    points = piece.file.read(piece.run, parallel)
    records, keep = _records(points, piece, frame, origin, options)
    stray = int(np.count_nonzero(~keep))
    if not options.every_point:
        keep &= Attributes.from_records(records).classification != NOISE
    ignored = int(np.count_nonzero(~keep))
    if not keep.all():
        records = records[keep]
    entries, records = binned(piece.number, records)

    attributes = Attributes.from_records(records)
    classes = attributes.classification.copy()
    terrain, by_class = records[np.flatnonzero(is_terrain(classes))], np.bincount(classes, minlength=256)
    mixed, inverted = _inverted_bins(records[:, Z], classes, entries["start"])
    counts = _count_points(records, terrain)._replace(
        ignored=ignored,
        stray=stray,
        vegetation=int(by_class[VEGETATION].sum()),
        mixed_bins=mixed,
        inverted_bins=inverted,
    )
    stored = records
    if piece.wanted is not None:
        is_wanted = np.repeat(touched(entries, _millimetres(piece.wanted, origin)), entries["count"])
        stored, terrain = records[is_wanted], terrain[is_wanted[is_terrain(classes)]]
    return _DecodedPiece(
        write_records(folder / "decoded", piece.number, stored)[0],
        write_records(folder / "ground", piece.number, terrain)[0],
        entries["key"],
        _occupied_cells(records, entries),
        counts,
        np.bincount(attributes.brightness if options.colour != "none" else [0], minlength=LEVELS),
        by_class,
    )


def _inverted_bins(z: np.ndarray, classes: np.ndarray, starts: np.ndarray) -> tuple[int, int]:
    """How many bins set ground and unclassified points well apart, and in how many the ground is on top."""
    kinds = classes == GROUND, classes == UNCLASSIFIED
    if not all(kind.any() for kind in kinds):
        return 0, 0
    counts = np.array([np.add.reduceat(kind, starts, dtype=np.int64) for kind in kinds])
    ground, other = [np.add.reduceat(z * kind, starts, dtype=np.int64) for kind in kinds] / counts.clip(1)
    rise = (ground - other)[counts.min(axis=0) >= 10]
    return int(np.count_nonzero(np.abs(rise) > MM)), int(np.count_nonzero(rise > MM))


def _count_points(records: np.ndarray, terrain: np.ndarray) -> PointCounts:
    attributes = Attributes.from_records(records)
    z, returns = records[:, Z].copy(), attributes.returns.copy()
    ground_z = terrain[Attributes.from_records(terrain).classification == GROUND, Z]
    return PointCounts(
        points=len(records),
        pulses=int(np.count_nonzero((returns & 15) <= 1)),
        ground=len(ground_z),
        level=int(np.count_nonzero(np.abs(ground_z) <= LEVEL_MM)),
        at_zero=int(np.count_nonzero(z <= LEVEL_MM)),
        low=int(np.count_nonzero(z < _LOW_MM)),
        unlike_heights=int(np.count_nonzero((z < _HEIGHTS_MM[0]) | (z > _HEIGHTS_MM[1]))),
        with_intensity=int(np.count_nonzero(attributes.intensity)),
        with_returns=int(np.count_nonzero(returns >> 4 > 1)),
    )


def _records(
    points: Any, piece: _Piece, frame: MetricCRS, origin: tuple[float, float], options: CloudOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Records, and which of them lie within reach of the origin."""
    records, near = np.empty((len(points), WIDTH), np.int32), np.ones(len(points), bool)
    for start in range(0, len(points), _CACHED_RECORDS):
        part = slice(start, start + _CACHED_RECORDS)
        _set_coordinates(records[part], near[part], piece.file.metres(points[part], frame), origin)
        _set_attributes(Attributes.from_records(records[part]), points[part], options)
        records[part, INDEX] = np.arange(len(near[part])) + piece.first + start
    return records, near


def _set_coordinates(
    records: np.ndarray, near: np.ndarray, xyz: Sequence[np.ndarray], origin: tuple[float, float]
) -> None:
    for axis, metres, zero in zip((X, Y, Z), xyz, (*origin, 0)):
        metres -= zero
        if not -_REACH_METRES < metres.min() <= metres.max() < _REACH_METRES:
            near &= np.abs(metres) < _REACH_METRES
            metres[~near] = 0
        metres *= MM
        records[:, axis] = np.rint(metres, out=metres)


def _set_attributes(attributes: Attributes, points: Any, options: CloudOptions) -> None:
    classes = np.array(points.classification)
    classes[(classes == ISOLATED) | np.asarray(points.withheld, bool)] = NOISE
    if options.ground == "classify":
        classes[classes == GROUND] = UNCLASSIFIED
    attributes.classification[:] = classes
    attributes.returns[:] = np.asarray(points.return_number) | np.asarray(points.number_of_returns) << 4
    attributes.intensity[:] = points.intensity
    attributes.strip[:] = points.point_source_id
    attributes.brightness[:] = 0 if options.colour == "none" else brightness(points, options.colour)


def _occupied_cells(records: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """For each bin, one bit for each of its 64 cells that holds a point."""
    row, col = ((records[:, axis] // _CELL).astype(np.uint8) % _CELLS_ACROSS_BIN for axis in (Y, X))
    bits = np.left_shift(1, row * _CELLS_ACROSS_BIN + col, dtype=np.uint64, casting="unsafe")
    return np.bitwise_or.reduceat(bits, entries["start"]) if len(entries) else bits


def _area(results: Sequence[_DecodedPiece]) -> float:
    """The area of the occupied cells, or of whole bins where points are too sparse to fill cells."""
    keys = np.concatenate([result.bins for result in results])
    bins, inverse = np.unique(keys, return_inverse=True)
    occupied = np.zeros(len(bins), np.uint64)
    np.bitwise_or.at(occupied, inverse, np.concatenate([result.occupied for result in results]))
    cells = int(np.unpackbits(occupied.view(np.uint8)).sum())
    is_dense = sum(result.counts.pulses for result in results) >= 2 * cells
    return cells * (_CELL / MM) ** 2 if is_dense else len(bins) * (BIN / MM) ** 2
