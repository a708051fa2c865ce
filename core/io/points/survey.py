"""Many LAS and LAZ files as one survey, in one frame of true metres."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Union

import numpy as np

from ...geometry.crs import MetricCRS, same_crs, spatial_reference
from ...geometry.grid import Bounds, enclosing
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ..height_units import height_unit
from .conditions import Condition
from .files import PointFile
from .finding import find_clouds, indexed_copy

# Coordinates in longer steps than this cannot show a crown.
_COARSEST_STEP_M = 2.0
_METRES_PER_RADIAN = 6_371_000


class PointSource(NamedTuple):
    """A path, with what a layer of QGIS adds to it.

    `crs` replaces the files' own, and points that fail the `condition` count as withheld. With `reads_copy`, the
    indexed copy that QGIS shows and edits is read in a file's place.
    """

    path: str
    crs: str = ""
    condition: Condition | None = None
    reads_copy: bool = False


Sources = Union[str, Path, Iterable[Union[str, Path, PointSource]]]


@dataclass(frozen=True)
class Survey:
    """Made by `open_survey` from the files' headers. It holds no points, and pickles."""

    files: tuple[PointFile, ...]
    frame: MetricCRS
    unit_is_chosen: bool = False

    @property
    def name(self) -> str:
        return _name_of(self.files)

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(file.path for file in self.files)

    @property
    def count(self) -> int:
        return sum(file.count for file in self.files)

    @property
    def firsts(self) -> list[int]:
        """The index of each file's first point, when all points are numbered in order."""
        return [0, *itertools.accumulate(file.count for file in self.files[:-1])]

    @property
    def bounds(self) -> Bounds:
        return enclosing(map(self.bounds_of, self.files))

    def bounds_of(self, file: PointFile) -> Bounds:
        return self.frame.bounds_in_metres(file.bounds, file.crs)

    def onto(self, frame: MetricCRS) -> Survey:
        """The same survey, delivered in another input's frame."""
        return replace(self, frame=frame) if frame.plane else self


def open_survey(source: Sources, job: Job, z_unit: str = "auto", crs: str = "") -> Survey:
    """Opens a file, a folder, a wildcard such as `tiles/*.laz`, a `.vpc`, or several of those.

    `crs`, as WKT, replaces their own.
    """
    files = _open_files([source] if isinstance(source, (str, Path)) else source, job)
    empty, files = [file for file in files if not file.count], [file for file in files if file.count]
    if not files:
        raise CrownwiseError(f"There are no points in {_name_of(empty)}. Choose a file that has some.")
    if empty:
        job.warn(f"Skipped, having no points: {listing(file.name for file in empty)}.")

    files = [replace(file, crs=crs) for file in files] if crs else files
    files = _without_copies(files, job)
    _refuse_coarse_steps(files)

    primary = next((file for file in files if file.crs), files[0])
    peers = [file for file in files if file.crs == primary.crs]
    frame = MetricCRS.for_input(primary.crs, _first_points_location(primary), _name_of(peers), job)
    if primary.crs and (without := [file for file in files if not file.crs]):
        job.warn(f"{_name_of(without)} has no CRS; taking that of {primary.name}.")
        files = [replace(file, crs=file.crs or primary.crs) for file in files]
    if others := [file for file in files if not same_crs(file.crs, primary.crs)]:
        job.info(
            f"{_name_of(others)} is in another CRS; bringing it onto {spatial_reference(primary.crs).GetName()}."
        )
    return Survey(tuple(_with_z_units(files, z_unit, job)), frame, unit_is_chosen=z_unit != "auto")


def _open_files(sources: Iterable[str | Path | PointSource], job: Job) -> list[PointFile]:
    found: dict[Path, tuple[Path, PointSource]] = {}
    for given in sources:
        source = given if isinstance(given, PointSource) else PointSource(str(given))
        found.update({path.resolve(): (path.absolute(), source) for path in find_clouds(source.path)})
    files, passed_over = [], []
    for path, source in found.values():
        job.check()
        file, copy = PointFile.open(path, job), indexed_copy(path)
        if copy.is_file():
            if source.reads_copy and (shown := _copy_of(file, copy, job)):
                file = shown
            else:
                passed_over.append(copy.name)
        files.append(replace(file, crs=source.crs or file.crs, condition=source.condition))
    if passed_over:
        job.info(
            f"Reading the original, and not QGIS's indexed copy, {listing(passed_over, 3)}. Classes that were "
            "edited in QGIS are only in the copy; to use them, give the layer or the copy."
        )
    return files


def _copy_of(file: PointFile, copy: Path, job: Job) -> PointFile | None:
    """None for one that is out of date or still being made."""
    try:
        shown = PointFile.open(copy, job)
    except CrownwiseError:
        return None
    if shown.count != file.count or copy.stat().st_mtime < Path(file.path).stat().st_mtime:
        return None
    # Indexing can lose the unit of heights.
    return replace(shown, crs=file.crs, declared_z_unit=file.declared_z_unit)


def _refuse_coarse_steps(files: Sequence[PointFile]) -> None:
    for crs, step in {(file.crs, file.step) for file in files if file.crs}:
        reference = spatial_reference(crs)
        in_degrees = reference.IsGeographic()
        metres = step * (
            reference.GetAngularUnits() * _METRES_PER_RADIAN if in_degrees else reference.GetLinearUnits()
        )
        alike = [file for file in files if (file.crs, file.step) == (crs, step)]
        # Metres that are labelled as degrees get a message of their own.
        if metres > _COARSEST_STEP_M and not (in_degrees and abs(alike[0].bounds[1]) > 90):
            raise CrownwiseError(
                f"The coordinates of {_name_of(alike)} are rounded to {step:g}{'°' if in_degrees else ''}, about "
                f"{metres:,.0f} m, which is too coarse to show trees. Reprojecting a cloud to degrees can do "
                "that. Use the original, which needs no reprojecting."
            )


def _without_copies(files: Sequence[PointFile], job: Job) -> list[PointFile]:
    """Drops files that repeat another's points, as `a.las` does beside `a.laz`."""
    alike: dict[tuple[float, ...], list[PointFile]] = {}
    kept = []
    for file in files:
        earlier = alike.setdefault((file.count, *np.round(file.bounds, 1)), [])
        if original := next((other for other in earlier if _start_alike(file, other)), None):
            job.repaired(f"Skipped {file.name}, whose {file.count:,} points are those of {original.name}.")
        else:
            earlier.append(file)
            kept.append(file)
    return kept


def _start_alike(first: PointFile, second: PointFile) -> bool:
    a, b = (file.read(range(min(file.count, 1000))) for file in (first, second))
    slack = np.maximum(a.scales, b.scales)
    return all(np.allclose(a[axis], b[axis], rtol=0, atol=step) for axis, step in zip("xyz", slack))


def _first_points_location(file: PointFile) -> Bounds:
    """Where its first points lie. One stray point would put the middle of its bounds far away."""
    first = file.read(range(min(file.count, 100)))
    x, y = (float(np.median(np.asarray(axis))) for axis in (first.x, first.y))
    return x, y, x, y


def _with_z_units(files: Sequence[PointFile], chosen: str, job: Job) -> list[PointFile]:
    """Settles the unit once for each kind of header, so that the log stays short."""
    kinds: dict[tuple[str, str], list[PointFile]] = {}
    for file in files:
        kinds.setdefault((file.crs, file.declared_z_unit), []).append(file)
    settled = {}
    for (crs, declared), alike in kinds.items():
        unit = height_unit(crs, _name_of(alike), job, chosen=chosen, declared=declared)
        implied = height_unit(crs, "", job.silent(), declared=declared)
        settled.update({file.path: replace(file, z_unit=unit, implied_z_unit=implied) for file in alike})
    return [settled[file.path] for file in files]


def _name_of(files: Sequence[PointFile]) -> str:
    if len(files) < 2:
        return files[0].name if files else "the empty list of files"
    return f"{files[0].name} (with {len(files) - 1} more)"
