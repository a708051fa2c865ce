"""Copies a survey's files as LAZ with some values changed, keeping all other attributes and the CRS."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...data.region import EVERYWHERE, Region
from ...geometry.crs import same_crs
from ...runtime.dependencies import require
from ...runtime.errors import WRITE_CURE, CrownwiseError
from ...runtime.job import Job
from .crs import declared_crs, forget_vertical_datum
from .files import PointFile, open_las
from .survey import Survey

# An index of the original's bytes would misdescribe the copy.
_STALE_RECORDS = ("copc", "laszip encoded", "lastools")
_WAVEFORMS = ("LASF_Spec", 65535)
_WAVEFORM_POINTERS = {"wavepacket_index", "wavepacket_offset", "wavepacket_size"}
_COARSEST_METRES = 0.01


@dataclass(frozen=True)
class Chunk:
    """Points in the order of their file, in metres. `index` is their place among all of the survey's."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    classification: np.ndarray
    index: slice


Edit = Callable[[Chunk], Mapping[str, np.ndarray]]


def rewrite_survey(
    survey: Survey,
    folder: str | Path,
    edit: Edit,
    job: Job,
    extra: Mapping[str, Any] | None = None,
    region: Region = EVERYWHERE,
    keeps_datum: bool = True,
) -> list[Path]:
    """Writes one LAZ file into `folder` for each of the survey's, and returns their paths.

    `edit` returns new values by name: `x` with `y` and `z` in metres, any LAS dimension, any of the
    `extra` dimensions (name: type), and `keep`, a mask of the points to write.
    Points outside `region` are left out, and so are the files that lie wholly outside it.
    """
    targets, written = copy_paths(survey, folder), []
    Path(folder).mkdir(parents=True, exist_ok=True)
    for file, first, target in zip(survey.files, survey.firsts, targets):
        if not region.misses(survey.bounds_of(file)):
            _write(
                file, target, _edited_runs(survey, file, first, edit, region, job), extra or {}, keeps_datum
            )
            written.append(target)
    return written


def copy_paths(survey: Survey, folder: str | Path) -> list[Path]:
    """Where each file's copy goes. Those from different folders may need a number to differ."""
    names: dict[str, str] = {}
    for file in survey.files:
        prefix = Path(file.path).stem.removesuffix(".copc")
        options = itertools.chain([f"{prefix}.laz"], (f"{prefix}_{n}.laz" for n in itertools.count(2)))
        name = next(option for option in options if option.lower() not in names)
        names[name.lower()] = name
    targets = [Path(folder) / name for name in names.values()]
    inputs = {Path(path).resolve() for path in survey.paths}
    if clash := next((target for target in targets if target.resolve() in inputs), None):
        raise CrownwiseError(f"The output {clash} is also an input. Choose another folder.")
    return targets


def _edited_runs(
    survey: Survey, file: PointFile, first: int, edit: Edit, region: Region, job: Job
) -> Iterator[tuple[Any, dict[str, np.ndarray]]]:
    """Each run's records with its changes, in the file's own units."""
    for run in file.runs():
        points = file.read(run, parallel=not job.threads)
        index = slice(first + run.start, first + run.stop)
        chunk = Chunk(*file.metres(points, survey.frame), np.array(points.classification), index)
        changes = dict(edit(chunk))
        if region:
            changes["keep"] = changes.get("keep", True) & region.holds(chunk.x, chunk.y)
        if "x" in changes:
            changes["x"], changes["y"] = survey.frame.from_metres(changes["x"], changes["y"], file.crs)
        if "z" in changes:
            changes["z"] = changes["z"] / file.implied_z_unit
        if (keep := changes.pop("keep", None)) is not None:
            points, changes = points[keep], {name: values[keep] for name, values in changes.items()}
        yield points, changes
        job.advance(index.stop / survey.count)


def _write(
    file: PointFile,
    target: Path,
    runs: Iterator[tuple[Any, dict[str, np.ndarray]]],
    extra: Mapping[str, Any],
    keeps_datum: bool,
) -> None:
    laspy, lazrs = require("laspy"), require("lazrs")
    leading = next(runs)
    header = _header_for(file, leading[1], extra)
    if not keeps_datum:
        forget_vertical_datum(header)
    try:
        with laspy.open(target, "w", header=header, do_compress=True, encoding_errors="replace") as writer:
            for points, changes in itertools.chain([leading], runs):
                writer.write_points(_changed(points, changes, header))
            if header.evlrs:
                writer.write_evlrs(header.evlrs)
    except (laspy.LaspyException, lazrs.LazrsError) as error:
        raise CrownwiseError(f"{target.name} could not be written ({error}). {WRITE_CURE}") from None
    except OverflowError:
        raise CrownwiseError(
            f"The new coordinates do not fit the scale of {file.name}. Check its CRS."
        ) from None


def _header_for(file: PointFile, changes: Mapping[str, np.ndarray], extra: Mapping[str, Any]) -> Any:
    laspy = require("laspy")
    with open_las(file.path) as reader:
        header = reader.header
    for records in filter(None, (header.vlrs, header.evlrs)):
        records[:] = [record for record in records if record.user_id.lower() not in _STALE_RECORDS]
    header = copy.deepcopy(header)
    if header.version.minor == 0:
        header.version = header.version._replace(minor=1)
    _declare_crs(header, file.crs)
    _drop_waveforms(header)
    if extra:
        header.remove_extra_dims(
            [name for name in header.point_format.extra_dimension_names if name in extra]
        )
        header.add_extra_dims([laspy.ExtraBytesParams(name, kind) for name, kind in extra.items()])
    for axis, name in enumerate("xyz"):
        if len(values := changes.get(name, ())):
            # Some scales are so fine that they reach no further than the original points.
            middle = float(np.median(values))
            if abs(middle - header.offsets[axis]) / header.scales[axis] > 2**29 or name == "z":
                header.offsets[axis] = round(middle, -3 if name == "z" else 0)
    if "z" in changes:
        unit = file.z_unit / file.implied_z_unit
        header.scales[2] = np.clip(header.scales[2] * unit, 1e-4, _COARSEST_METRES)
    return header


def _drop_waveforms(header: Any) -> None:
    """They are not copied, so nothing may point to them."""
    header.global_encoding.waveform_data_packets_internal = False
    header.global_encoding.waveform_data_packets_external = False
    header.start_of_waveform_data_packet_record = 0
    if header.evlrs:
        header.evlrs[:] = [r for r in header.evlrs if (r.user_id, r.record_id) != _WAVEFORMS]


def _declare_crs(header: Any, crs: str) -> None:
    """Puts the CRS that a file was read in into its copy, where the original has another or none."""
    declared = declared_crs(header)[0]
    if not crs or (declared and same_crs(declared, crs)):
        return
    for records in filter(None, (header.vlrs, header.evlrs)):
        records[:] = [record for record in records if record.user_id != "LASF_Projection"]
    header.vlrs.append(require("laspy").vlrs.known.WktCoordinateSystemVlr(crs))
    header.global_encoding.wkt = header.version.minor >= 4


def _changed(points: Any, changes: Mapping[str, np.ndarray], header: Any) -> Any:
    records = require("laspy").ScaleAwarePointRecord.zeros(len(points), header=header)
    for name in (
        set(records.array.dtype.names) & set(points.array.dtype.names) - changes.keys() - _WAVEFORM_POINTERS
    ):
        records.array[name] = points.array[name]
    for name, values in changes.items():
        if len(values):
            setattr(records, name, values)  # laspy scales x, y and z, and packs flags, only this way.
    return records
