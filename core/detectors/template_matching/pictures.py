"""The template library as one picture."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from osgeo import gdal

from ...runtime.errors import writing
from .library import Family

_PAPER, _GAP, _WIDTH = 255, 2, 1000
# The brightest foliage stays grey, so that it stands out from the paper.
_BRIGHTEST = 225


def library_picture(library: Sequence[Family]) -> np.ndarray:
    """Grey bytes with the templates to scale and north up, a row for each radius."""
    rows = []
    for _, families in itertools.groupby(library, key=lambda family: family.radius):
        stamps = [_stamp(family, values) for family in families for values in family.values]
        height = max(map(len, stamps))
        rows.append(np.hstack([_framed(stamp, height + _GAP, stamp.shape[1] + _GAP) for stamp in stamps]))
    width = max(row.shape[1] for row in rows)
    sheet = np.pad(
        np.vstack([_framed(row, len(row), width) for row in rows]), (_GAP, 0), constant_values=_PAPER
    )
    zoom = max(_WIDTH // sheet.shape[1], 1)
    return sheet.repeat(zoom, axis=0).repeat(zoom, axis=1)


def save_library_picture(library: Sequence[Family], path: Path) -> None:
    picture = library_picture(library)
    with writing(path.name):
        sheet = gdal.GetDriverByName("MEM").Create("", *picture.shape[::-1], 1, gdal.GDT_Byte)
        sheet.WriteRaster(0, 0, *picture.shape[::-1], picture.tobytes())
        gdal.GetDriverByName("PNG").CreateCopy(str(path), sheet)


def _stamp(family: Family, values: np.ndarray) -> np.ndarray:
    rows, cols = (family.offsets - family.offsets.min(axis=0)).T
    stamp = np.full((rows.max() + 1, cols.max() + 1), _PAPER, np.uint8)
    stamp[rows, cols] = np.rint(_BRIGHTEST * (values - values.min()) / max(np.ptp(values), 1e-12))
    return stamp


def _framed(picture: np.ndarray, rows: int, cols: int) -> np.ndarray:
    return np.pad(
        picture, [(0, rows - picture.shape[0]), (0, cols - picture.shape[1])], constant_values=_PAPER
    )
