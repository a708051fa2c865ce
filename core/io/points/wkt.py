"""Mends the WKT that survey software writes, which GDAL would refuse or half understand."""

from __future__ import annotations

import re

from ...geometry.units import HEIGHT_UNITS

_NAME = r'"[^"]*"'
_NO_CODE = re.compile(r',\s*AUTHORITY\[\s*"EPSG"\s*,\s*"?(?:0|-1|32767)?"?\s*\]')
_THIRD_AXIS = re.compile(rf",\s*AXIS\[\s*{_NAME}\s*,\s*UP\s*\]")
_VERTICAL = re.compile(r"\bVERT(?:_CS|CS|CRS)\[")
_UP = re.compile(rf"\bAXIS\[\s*{_NAME}\s*,\s*up\b")
_UNIT = re.compile(rf"UNIT\[\s*({_NAME})\s*,\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)")


def horizontal_part(wkt: str) -> str:
    """The projected or geographic CRS in WKT 1, however the rest is nested. Other text is left as it is."""
    start = re.search(r"\bPROJCS\[", wkt) or re.search(r"\bGEOGCS\[", wkt)
    if not start:
        return wkt
    node = _node(wkt, start.start())
    if nested := _VERTICAL.search(node):
        node = _node(node[: nested.start()].rstrip(", \r\n\t"), 0)
    return _THIRD_AXIS.sub("", _NO_CODE.sub("", node))


def vertical_metres(wkt: str) -> float:
    """The length of the unit of height, or 0 where there is none."""
    start = _VERTICAL.search(wkt) or _UP.search(wkt)
    unit = _UNIT.search(_node(wkt, start.start())) if start else None
    if not unit:
        return 0.0
    name, metres = unit[1].lower(), float(unit[2])
    # Some writers give every unit a length of 1.
    if metres == 1 and re.search("f(oo|ee)t", name):
        return HEIGHT_UNITS["us_foot" if "us" in name else "foot"]
    return metres


def _node(wkt: str, start: int) -> str:
    """From `start` to the bracket that closes it, which is added where it is missing."""
    depth = 0
    for token in re.finditer(rf"{_NAME}|[\[\]]", wkt[start:]):
        depth += {"[": 1, "]": -1}.get(token[0], 0)
        if not depth:
            return wkt[start : start + token.end()]
    return wkt[start:] + "]" * depth
