"""`Shapes` to and from well-known binary, many at a time."""

from __future__ import annotations

import struct
from collections.abc import Sequence

import numpy as np

from ..runtime.jit import kernel
from .planar import ring_area
from .shapes import Shapes

_POINT, _POLYGON, _MULTIPOINT, _MULTIPOLYGON, _COLLECTION = 1, 3, 4, 6, 7


def to_wkb(shapes: Shapes) -> list[bytes | None]:
    """Little-endian WKB for each shape: a point, a polygon or, with several outer rings, a multipolygon."""
    xy = np.ascontiguousarray(shapes.xy, float)
    buffer, ends = _encode(xy, xy.view(np.uint8).ravel(), shapes.ring_starts, shapes.shape_starts)
    data, cuts = buffer.data, ends.tolist()
    return [bytes(data[start:end]) or None for start, end in zip(cuts, cuts[1:])]


def from_wkb(geometries: Sequence[bytes | None]) -> Shapes:
    """Shapes from little-endian ISO WKB. Z and M are dropped, and lines count as missing."""
    blobs = [blob or struct.pack("<BII", 1, _COLLECTION, 0) for blob in geometries]
    ends = np.cumsum([0, *map(len, blobs)])
    return Shapes(*_decode(np.frombuffer(bytearray().join(blobs), np.uint8), ends))


@kernel
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _put(buffer: np.ndarray, at: int, number: int) -> int:
    for byte in range(4):
        buffer[at + byte] = (number >> (8 * byte)) & 255
    return at + 4


@kernel
def _put_header(buffer: np.ndarray, at: int, kind: int, count: int) -> int:
    buffer[at] = 1
    at = _put(buffer, at + 1, kind)
    return at if kind == _POINT else _put(buffer, at, count)


@kernel
def _encode(
    xy: np.ndarray, xy_bytes: np.ndarray, ring_starts: np.ndarray, shape_starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    buffer = np.empty(len(xy_bytes) + 13 * len(ring_starts) + 9 * len(shape_starts), np.uint8)
    ends = np.zeros(len(shape_starts), np.int64)
    outer = np.ones(len(ring_starts), np.bool_)
    at = ends[0]
    for shape in range(len(shape_starts) - 1):
        first, last = shape_starts[shape], shape_starts[shape + 1]
        parts = 1
        for ring in range(first + 1, last):
            outer[ring] = ring_area(xy, ring_starts[ring], ring_starts[ring + 1]) > 0
            parts += outer[ring]
        if parts > 1:
            at = _put_header(buffer, at, np.int64(_MULTIPOLYGON), parts)
        for ring in range(first, last):
            start, stop = ring_starts[ring], ring_starts[ring + 1]
            if outer[ring]:
                rings = 1
                while ring + rings < last and not outer[ring + rings]:
                    rings += 1
                at = _put_header(buffer, at, _POINT if stop - start == 1 else _POLYGON, rings)
            if stop - start > 1:
                at = _put(buffer, at, stop - start)
            _copy(buffer[at:], xy_bytes[16 * start : 16 * stop])
            at += 16 * (stop - start)
        ends[shape + 1] = at
    return buffer, ends


@kernel
def _get(data: np.ndarray, at: int) -> int:
    number = np.int64(0)
    for byte in range(4):
        number |= np.int64(data[at + byte]) << (8 * byte)
    return int(number)


@kernel
def _decode(data: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    raw = np.empty(16 * (len(data) // 16 + 1), np.uint8)
    xy = raw.view(np.float64).reshape(-1, 2)
    ring_starts = np.zeros(len(xy) + 1, np.int64)
    shape_starts = np.zeros(len(ends), np.int64)
    rings = 0
    for shape in range(len(ends) - 1):
        at = ends[shape]
        while at < ends[shape + 1]:
            code = _get(data, at + 1)
            kind, vertex_bytes = code % 1000, (16, 24, 24, 32)[code // 1000 % 4]
            count = 1 if kind == _POINT else _get(data, at + 5)
            at += 5 if kind == _POINT else 9
            if kind in (_MULTIPOINT, _MULTIPOLYGON, _COLLECTION):
                continue
            if kind != _POINT and kind != _POLYGON:
                break
            for ring in range(count):
                start = ring_starts[rings]
                stop = start + (1 if kind == _POINT else _get(data, at))
                at += 0 if kind == _POINT else 4
                run = stop - start if vertex_bytes == 16 else 1
                for vertex in range(start, stop, max(run, 1)):
                    _copy(raw[16 * vertex :], data[at : at + 16 * run])
                    at += vertex_bytes * run
                if (ring_area(xy, start, stop) < 0) == (ring == 0):
                    for i in range((stop - start) // 2):
                        for axis in range(2):
                            a, b = start + i, stop - 1 - i
                            xy[a, axis], xy[b, axis] = xy[b, axis], xy[a, axis]
                if stop > start:
                    rings += 1
                    ring_starts[rings] = stop
        shape_starts[shape + 1] = rings
    return xy[: ring_starts[rings]].copy(), ring_starts[: rings + 1].copy(), shape_starts
