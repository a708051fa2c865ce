"""The CRS and the unit of height that a LAS header declares, as WKT or as GeoTIFF keys."""

from __future__ import annotations

import functools
import struct
import uuid
from typing import Any

from osgeo import gdal

from ...geometry.crs import spatial_reference
from ...geometry.units import unit_name
from ...runtime.errors import CrownwiseError, gdal_errors

_WKT, _KEYS, _DOUBLES, _TEXTS = 2112, 34735, 34736, 34737
_MODEL_KEY, _GEOGRAPHIC_KEY, _PROJECTED_KEY, _VERTICAL_KEY, _VERTICAL_UNIT_KEY = 1024, 2048, 3072, 4096, 4099
_UNIT_CODES = {9001: "metre", 9002: "foot", 9003: "us_foot"}

GeoKeys = dict[int, tuple[int, ...]]


def declared_crs(header: Any) -> tuple[str, str]:
    """The CRS as WKT, and the name of the unit of height. Each is empty where the header does not say."""
    records = {
        record.record_id: bytes(record.record_data_bytes())
        for record in [*header.vlrs, *(header.evlrs or ())]
        if record.user_id == "LASF_Projection"
    }
    return _interpret(*(records.get(number, b"") for number in (_WKT, _KEYS, _DOUBLES, _TEXTS)))


@functools.lru_cache(maxsize=64)
def _interpret(wkt: bytes, directory: bytes, doubles: bytes, texts: bytes) -> tuple[str, str]:
    entries = struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8])
    keys = {entry[0]: entry[1:] for entry in entries if entry[0]}
    crs = _checked(wkt.decode(errors="replace").strip("\0 \r\n")) or _crs_of_keys(keys, doubles, texts)
    return crs, _vertical_unit(crs) or _vertical_unit_of_keys(keys)


def _checked(crs: str) -> str:
    """WKT as GDAL writes it, or nothing for text that is no CRS."""
    # GDAL would take anything else for the name of a file or a web address.
    if not crs.partition("[")[0].replace("_", "").isalpha() or "[" not in crs:
        return ""
    try:
        reference = spatial_reference(crs)
    except CrownwiseError:
        return ""
    return reference.ExportToWkt() if reference.IsProjected() or reference.IsGeographic() else ""


def _vertical_unit(crs: str) -> str:
    reference = spatial_reference(crs) if crs else None
    if reference and reference.IsVertical():
        return unit_name(reference.GetTargetLinearUnits("VERT_CS"))
    return ""


def _vertical_unit_of_keys(keys: GeoKeys) -> str:
    unit, system = (keys.get(key, (0,))[-1] for key in (_VERTICAL_UNIT_KEY, _VERTICAL_KEY))
    try:
        return _UNIT_CODES.get(unit) or (_vertical_unit(f"EPSG:{system}") if system else "")
    except CrownwiseError:
        return ""


def _crs_of_keys(keys: GeoKeys, doubles: bytes, texts: bytes) -> str:
    """Has GDAL read the keys, which it does only from a TIFF."""
    if not keys.keys() & {_GEOGRAPHIC_KEY, _PROJECTED_KEY}:
        return ""
    horizontal = {key: entry for key, entry in keys.items() if key < _VERTICAL_KEY}
    horizontal.setdefault(_MODEL_KEY, (0, 1, 1 if _PROJECTED_KEY in keys else 2))
    path = f"/vsimem/{uuid.uuid4().hex}.tif"
    gdal.FileFromMemBuffer(path, _one_pixel_tiff(horizontal, doubles, texts))
    try:
        with gdal_errors("The CRS could not be read", ""):
            return _checked(gdal.Open(path).GetProjection())
    except CrownwiseError:
        return ""
    finally:
        gdal.Unlink(path)


def _one_pixel_tiff(keys: GeoKeys, doubles: bytes, texts: bytes) -> bytes:
    directory = [(1, 1, 0, len(keys)), *((key, *entry) for key, entry in sorted(keys.items()))]
    # Width, height, bits, colour model, and the place and length of the pixel.
    picture = {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 279: 1}
    entries = [struct.pack("<HHII", tag, 3, 1, value) for tag, value in picture.items()]
    body = bytes(2)
    for tag, kind, size, data in (
        (_KEYS, 3, 2, b"".join(struct.pack("<4H", *entry) for entry in directory)),
        (_DOUBLES, 12, 8, doubles),
        (_TEXTS, 2, 1, texts.replace(b"\0", b"|") + bytes(6 - len(texts) % 2)),
    ):
        if len(data) >= size:
            entries.append(struct.pack("<HHII", tag, kind, len(data) // size, 8 + len(body)))
            body += data
    head = b"II*\0" + struct.pack("<I", 8 + len(body))
    return head + body + struct.pack("<H", len(entries)) + b"".join(entries) + bytes(4)
