"""The CRS and the unit of height that a LAS header declares, as WKT or as GeoTIFF keys."""

from __future__ import annotations

import functools
import struct
import uuid
from typing import Any

from osgeo import gdal

from ...geometry.crs import horizontal_reference, same_crs, spatial_reference
from ...geometry.units import HEIGHT_UNITS, unit_name
from ...runtime.dependencies import require
from ...runtime.errors import CrownwiseError, gdal_errors
from .wkt import horizontal_part, vertical_metres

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
    # From LAS 1.4 on, the header says which record counts. The other may be left from an earlier CRS.
    keys_count = header.version.minor >= 4 and not header.global_encoding.wkt
    return _interpret(keys_count, *(records.get(number, b"") for number in (_WKT, _KEYS, _DOUBLES, _TEXTS)))


def forget_vertical_datum(header: Any) -> None:
    """For a copy whose heights were moved onto another survey's. Their unit stays."""
    crs, unit = declared_crs(header)
    metres = next((length for key, length in HEIGHT_UNITS.items() if unit in (key, unit_name(length))), None)
    if not (crs and metres):
        return
    vertical = f'VERT_CS["unknown",VERT_DATUM["unknown",2005],UNIT["{unit}",{metres!r}],AXIS["Up",UP]]'
    codes = [code for code, name in _UNIT_CODES.items() if HEIGHT_UNITS[name] == metres]
    unit_key: GeoKeys = {_VERTICAL_UNIT_KEY: (0, 1, codes[0])} if codes else {}
    for records in filter(None, (header.vlrs, header.evlrs)):
        for n, record in enumerate(records):
            if record.user_id != "LASF_Projection" or record.record_id not in (_WKT, _KEYS):
                continue
            data = f'COMPD_CS["{spatial_reference(crs).GetName()}",{crs},{vertical}]\0'.encode()
            if record.record_id == _KEYS:
                keys = _keys(bytes(record.record_data_bytes()))
                keys = {key: entry for key, entry in keys.items() if key < _VERTICAL_KEY}
                data = _directory({**keys, **unit_key})
            records[n] = require("laspy").VLR(record.user_id, record.record_id, "", data)


def _keys(directory: bytes) -> GeoKeys:
    entries = struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8])
    return {entry[0]: entry[1:] for entry in entries if entry[0]}


def _directory(keys: GeoKeys) -> bytes:
    entries = [(1, 1, 0, len(keys)), *((key, *entry) for key, entry in sorted(keys.items()))]
    return b"".join(struct.pack("<4H", *entry) for entry in entries)


@functools.lru_cache(maxsize=64)
def _interpret(
    keys_count: bool, wkt: bytes, directory: bytes, doubles: bytes, texts: bytes
) -> tuple[str, str]:
    keys = _keys(directory)
    text = wkt.decode(errors="replace").strip("\0 \r\n")
    crs, unit = _checked(horizontal_part(text)), _vertical_unit(text)
    of_keys = _crs_of_keys(keys, doubles, texts) if keys_count or not _has_code(crs) else ""
    if crs and _is_true_to_its_code(of_keys):
        if keys_count and not _same_projection(crs, of_keys):
            return of_keys, _vertical_unit_of_keys(keys)
        if _same_projection(crs, of_keys):
            crs = of_keys
    return crs or of_keys, unit or _vertical_unit_of_keys(keys)


def _is_true_to_its_code(crs: str) -> bool:
    """Keys may name a CRS in metres, and then give it another unit."""
    try:
        return _has_code(crs) and same_crs(crs, f"EPSG:{spatial_reference(crs).GetAuthorityCode(None)}")
    except CrownwiseError:
        return False


def _has_code(crs: str) -> bool:
    return bool(crs and spatial_reference(crs).GetAuthorityCode(None))


def _same_projection(first: str, second: str) -> bool:
    """Whether the two differ in no more than their datum."""
    a, b = spatial_reference(first), spatial_reference(second)
    a.CopyGeogCSFrom(b)
    return bool(a.IsSame(b, ["IGNORE_DATA_AXIS_TO_SRS_AXIS_MAPPING=YES"]))


def _checked(crs: str) -> str:
    """WKT as GDAL writes it, or nothing for text that is no CRS."""
    # GDAL would take anything else for the name of a file or a web address.
    if not crs.partition("[")[0].replace("_", "").isalpha() or "[" not in crs:
        return ""
    try:
        reference = horizontal_reference(crs)
    except CrownwiseError:
        return ""
    return reference.ExportToWkt() if reference.IsProjected() or reference.IsGeographic() else ""


def _vertical_unit(wkt: str) -> str:
    metres = vertical_metres(wkt)
    return unit_name(metres) if metres else ""


def _vertical_unit_of_keys(keys: GeoKeys) -> str:
    unit, system = (keys.get(key, (0,))[-1] for key in (_VERTICAL_UNIT_KEY, _VERTICAL_KEY))
    try:
        if unit in _UNIT_CODES or not system:
            return _UNIT_CODES.get(unit, "")
        reference = spatial_reference(f"EPSG:{system}")
        return _vertical_unit(reference.ExportToWkt()) if reference.IsVertical() else ""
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
    # Width, height, bits, colour model, and the place and length of the pixel.
    picture = {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 279: 1}
    entries = [struct.pack("<HHII", tag, 3, 1, value) for tag, value in picture.items()]
    body = bytes(2)
    for tag, kind, size, data in (
        (_KEYS, 3, 2, _directory(keys)),
        (_DOUBLES, 12, 8, doubles),
        (_TEXTS, 2, 1, texts.replace(b"\0", b"|") + bytes(6 - len(texts) % 2)),
    ):
        if len(data) >= size:
            entries.append(struct.pack("<HHII", tag, kind, len(data) // size, 8 + len(body)))
            body += data
    head = b"II*\0" + struct.pack("<I", 8 + len(body))
    return head + body + struct.pack("<H", len(entries)) + b"".join(entries) + bytes(4)
