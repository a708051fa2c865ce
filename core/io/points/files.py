"""One LAS or LAZ file: what its header says, and any run of its points."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.crs import MetricCRS, same_crs
from ...geometry.grid import Bounds
from ...runtime.dependencies import require
from ...runtime.errors import CancelledError, CrownwiseError
from ...runtime.job import Job
from .conditions import Condition, evaluate
from .crs import declared_crs

# LAS classes. Its low noise stands for our isolated points, and its high noise for all other noise.
UNCLASSIFIED, GROUND, BUILDING, ISOLATED, WATER, NOISE = 1, 2, 6, 7, 9, 18
VEGETATION = [3, 4, 5]

# A multiple of the usual LAZ chunk, so that no point is decoded twice.
RUN_POINTS = 250_000
_PROBE_POINTS = 100
# Far more than LAZ packs even of a level grid.
_MAX_POINTS_PER_BYTE = 500
_LATTICE = 9
_TOLERATED_METRES = 0.0005
# Seeking is unreliable in LAZ files whose chunks vary in size, as COPC's do.
_VARIABLE_CHUNKS = b"\xff\xff\xff\xff"


@dataclass(frozen=True)
class PointFile:
    """`bounds` are in the file's own CRS. Heights times `z_unit` are metres."""

    path: str
    count: int
    crs: str
    bounds: Bounds
    dimensions: frozenset[str]
    declared_z_unit: str
    z_unit: float = 1.0
    # What its heights are read as when the user does not say.
    implied_z_unit: float = 1.0
    # To which its x and y are rounded.
    step: float = 0.0
    # Points that fail it are read as withheld.
    condition: Condition | None = None

    @classmethod
    def open(cls, path: Path, job: Job) -> PointFile:
        with open_las(path) as reader:
            header = reader.header
            _refuse_wrong_length(path, header)
            crs, z_unit = declared_crs(header)
            dimensions = frozenset(header.point_format.dimension_names)
        west, south, east, north = map(float, (*header.mins[:2], *header.maxs[:2]))
        file = cls(str(path), header.point_count, crs, (west, south, east, north), dimensions, z_unit)
        file = replace(file, step=float(np.abs(header.scales[:2]).max()))
        return replace(file, bounds=_true_bounds(file, job) if file.count else (0.0, 0.0, 0.0, 0.0))

    @property
    def name(self) -> str:
        return Path(self.path).name

    def runs(self) -> list[range]:
        return [range(n, min(n + RUN_POINTS, self.count)) for n in range(0, self.count, RUN_POINTS)]

    def read(self, run: range, parallel: bool = False) -> Any:
        """The points of a run, as laspy's records. `parallel` decodes on every core."""
        points = self._decode(run, parallel)
        if self.condition is not None:
            points.withheld = np.asarray(points.withheld, bool) | np.logical_not(
                evaluate(self.condition, points)
            )
        return points

    def _decode(self, run: range, parallel: bool) -> Any:
        with open_las(self.path, parallel) as reader:
            compression = reader.header.vlrs.get("LasZipVlr")
            if compression and compression[0].record_data[12:16] == _VARIABLE_CHUNKS:
                return _read_by_chunk_table(self.path, reader.header, compression[0].record_data, run)
            if run.start:
                reader.seek(run.start)
            points = reader.read_points(len(run))
            if len(points) < len(run):
                raise EOFError("it ends early")
            return points

    def metres(self, points: Any, frame: MetricCRS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The x, y and z of laspy's records in a frame."""
        x, y, z = (
            points.array[axis] * scale + offset
            for axis, scale, offset in zip("XYZ", points.scales, points.offsets)
        )
        moved = (
            frame.to_metres(x, y, self.crs) if same_crs(self.crs, frame.plane) else self._moved(x, y, frame)
        )
        return *moved, z if self.z_unit == 1 else z * self.z_unit

    def _moved(self, x: np.ndarray, y: np.ndarray, frame: MetricCRS) -> tuple[np.ndarray, np.ndarray]:
        """Reprojects by a quadratic wherever one is true to half a millimetre, which is far faster."""
        low, span = np.array([x.min(), y.min()]), np.array([np.ptp(x) or 1e-9, np.ptp(y) or 1e-9])
        u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, _LATTICE)] * 2))
        exact = np.column_stack(frame.to_metres(low[0] + u * span[0], low[1] + v * span[1], self.crs))
        terms = np.column_stack([np.ones_like(u), u, v, u * u, u * v, v * v])
        fit = np.linalg.lstsq(terms, exact, rcond=None)[0]
        if np.abs(terms @ fit - exact).max() > _TOLERATED_METRES:
            return frame.to_metres(x, y, self.crs)
        u, v = (x - low[0]) / span[0], (y - low[1]) / span[1]
        east, north = (c[0] + u * (c[1] + c[3] * u + c[4] * v) + v * (c[2] + c[5] * v) for c in fit.T)
        return east, north


def is_terrain(classes: np.ndarray) -> np.ndarray:
    return (classes == GROUND) | (classes == WATER)


@contextmanager
def open_las(path: str | Path, parallel: bool = False) -> Iterator[Any]:
    """laspy's reader, with whatever a damaged file raises turned into one message."""
    laspy, name = require("laspy"), Path(path).name
    require("lazrs")
    with Path(path).open("rb") as stream:
        if stream.read(4) != b"LASF":
            raise CrownwiseError(f"{name} is not a LAS or LAZ file. Choose a point cloud.")
        stream.seek(0)
        try:
            backend = laspy.LazBackend.LazrsParallel if parallel else laspy.LazBackend.Lazrs
            reader = laspy.LasReader(stream, closefd=False, laz_backend=backend)
            # laspy 2.4 leaves COPC's index without an id, and nothing here needs it.
            for records in filter(None, (reader.header.vlrs, reader.header.evlrs)):
                records[:] = [record for record in records if hasattr(record, "user_id")]
            yield reader
        except (CrownwiseError, CancelledError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
            raise
        except BaseException as error:  # A panic in the decoder is no `Exception`.
            raise _damaged(name, str(error) or type(error).__name__) from None


def _damaged(name: str, symptom: str) -> CrownwiseError:
    return CrownwiseError(
        f"{name} could not be read ({symptom}). It is damaged or incomplete; copy it again."
    )


def _refuse_wrong_length(path: Path, header: Any) -> None:
    if not (np.isfinite([header.scales, header.offsets]).all() and header.scales.all()):
        raise _damaged(path.name, "its coordinates have no scale")
    end = header.start_of_first_evlr if header.number_of_evlrs else path.stat().st_size
    room = (end - header.offset_to_point_data) // header.point_format.size
    if not header.point_count and room > 10:
        raise CrownwiseError(
            f"The header of {path.name} counts no points, though the file holds some. "
            "Export it again, or repair it with lasinfo -repair."
        )
    if not header.are_points_compressed and room < header.point_count:
        raise _damaged(path.name, f"it holds {max(room, 0):,} of its {header.point_count:,} points")
    if (end - header.offset_to_point_data) * _MAX_POINTS_PER_BYTE < header.point_count:
        raise _damaged(path.name, f"it is too small for the {header.point_count:,} points that it claims")


def _true_bounds(file: PointFile, job: Job) -> Bounds:
    """The header's bounds, unless the first or the last points show them to be wrong."""
    every = range(file.count)
    probes = [file.read(run) for run in (every[:_PROBE_POINTS], every[-_PROBE_POINTS:])]
    xy, slack = np.hstack([np.array([p.x, p.y]) for p in probes]), 10 * np.abs(probes[0].scales[:2])
    low, high = xy.min(axis=1), xy.max(axis=1)
    if (file.bounds[:2] - slack <= low).all() and (high <= file.bounds[2:] + slack).all():
        return file.bounds
    for points in map(file.read, file.runs()):
        job.check()
        xy = np.array([points.x, points.y])
        low, high = np.minimum(low, xy.min(axis=1)), np.maximum(high, xy.max(axis=1))
    return float(low[0]), float(low[1]), float(high[0]), float(high[1])


def _read_by_chunk_table(path: str, header: Any, compression: bytes, run: range) -> Any:
    laspy, lazrs = require("laspy"), require("lazrs")
    with Path(path).open("rb") as stream:
        stream.seek(header.offset_to_point_data)
        table = lazrs.read_chunk_table(stream, lazrs.LazVlr(compression))
        firsts, offsets = np.cumsum([(0, 0), *table], axis=0, dtype=np.int64).T
        start, stop = np.searchsorted(firsts, run.start, "right") - 1, np.searchsorted(firsts, run.stop)
        # The chunks follow the eight bytes that point to their table.
        stream.seek(header.offset_to_point_data + 8 + int(offsets[start]))
        compressed = stream.read(offsets[stop] - offsets[start])
    records = np.empty(firsts[stop] - firsts[start], header.point_format.dtype())
    lazrs.decompress_points_with_chunk_table(
        compressed, compression, records.view(np.uint8), table[start:stop]
    )
    wanted = records[run.start - firsts[start] : run.stop - firsts[start]]
    return laspy.ScaleAwarePointRecord(wanted, header.point_format, header.scales, header.offsets)
