"""Many LAS and LAZ files as one survey, in one frame of true metres."""

from __future__ import annotations

import glob
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...geometry.crs import MetricCRS, same_crs, spatial_reference
from ...geometry.grid import Bounds, enclosing
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ..height_units import height_unit
from .files import PointFile

_ENDINGS = (".las", ".laz")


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


def open_survey(
    source: str | Path | Iterable[str | Path], job: Job, z_unit: str = "auto", crs: str = ""
) -> Survey:
    """Opens a file, a folder, a wildcard such as `tiles/*.laz`, or several. `crs`, as WKT, replaces their own."""
    sources = [source] if isinstance(source, (str, Path)) else source
    files = []
    for path in {path.resolve(): path for one in sources for path in _find(str(one))}.values():
        job.check()
        files.append(PointFile.open(path.absolute(), job))
    empty, files = [file for file in files if not file.count], [file for file in files if file.count]
    if not files:
        raise CrownwiseError(f"There are no points in {_name_of(empty)}. Choose a file that has some.")
    if empty:
        job.warn(f"Skipped, having no points: {listing(file.name for file in empty)}.")

    files = [replace(file, crs=crs) for file in files] if crs else files
    files = _without_copies(files, job)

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


def _find(source: str) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [child for child in path.iterdir() if child.suffix.lower() in _ENDINGS]
    elif re.search(r"[*?\[]", source):
        found = _matches(path)
    else:
        raise CrownwiseError(f"{source} does not exist. Check the path.")
    # macOS leaves a hidden "._" companion beside each file on a foreign disk.
    found = [match for match in found if match.is_file() and not match.name.startswith("._")]
    if not found:
        raise CrownwiseError(f"No LAS or LAZ file was found at {source}. Check the path.")
    # QGIS leaves a COPC copy beside each cloud that it has shown.
    copies = {match.with_suffix(".copc.laz") for match in found}
    return sorted(match for match in found if match not in copies)


def _matches(pattern: Path) -> list[Path]:
    """Clouds that match a wildcard, whatever the case of their endings and the brackets in their folders."""
    folder = next(parent for parent in pattern.absolute().parents if parent.is_dir())
    rest = str(pattern.absolute().relative_to(folder))
    rest = re.sub(r"(?i)\.la[sz?*]$", lambda end: re.sub(r"\w", _either_case, end[0]), rest)
    found = glob.glob(str(Path(glob.escape(str(folder))) / rest), recursive=True)  # noqa: PTH207
    return [path for path in map(Path, found) if path.suffix.lower() in _ENDINGS]


def _either_case(letter: re.Match[str]) -> str:
    return f"[{letter[0].lower()}{letter[0].upper()}]"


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
