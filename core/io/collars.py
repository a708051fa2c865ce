"""Finds a photo's collar: the white or black fill around its data, where the file does not call that nodata.

Roofs, rock, snow and shadow can be as white or as black. A collar differs in three ways: it runs along much
of the file's edge, its outline is smooth at the scale of a tree, and the picture starts at once beyond it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..geometry.grid import Window
from ..runtime.job import Job
from .raster_files import INSIDE, RIM, Collar, RasterFile
from .raster_samples import Blocks
from .rasters import Raster

WHITE_LEVELS = (1, 255, 1023, 2047, 4095, 10000, 16383, 65535)

_PROBES_PER_SIDE = 8
_MAX_CELLS, _PIECE_PIXELS = 2_000_000, 2048
# A collar runs along half of the photo's shorter side, or else for longer than any roof.
_CONTACT_SHARE, _CONTACT_M = 0.5, 150.0
# Blank patches narrower than this belong to the picture, even where they join the collar.
_PATCH_M = 8.0
# Pieces of picture narrower than this are trees on snow.
_CROWN_M = 16.0
_SMOOTH, _ABRUPT = 0.7, 0.6
# JPEG leaves flat bytes within the first of their value, and ripples of up to the second along an edge.
_FLAT, _RIPPLE, _RIPPLE_PIXELS = 2.0, 32.0, 16


def find_collars(
    raster: Raster, blocks: Blocks, is_bytes: bool, nodata: float | None, job: Job
) -> tuple[Collar, ...]:
    """The collars of a photo. It is read whole, once, only if a few pixels along its edges suggest one."""
    file = raster.file.reordered(sorted(raster.file.numbers)[:3])
    count = len(file.numbers)
    stored = replace(file, scales=(1.0,) * count, offsets=(0.0,) * count)
    levels = [level for level in ((0, 255) if is_bytes else (0, *WHITE_LEVELS)) if level != nodata]
    flat = _FLAT if is_bytes else 0.0
    probes = _edge_probes(stored)
    corners = probes[:, [0, -1]][:, :, [0, -1]]
    places = [raster.file.numbers.index(number) for number in file.numbers]
    collars = []
    for level in levels:
        blank = _distance(probes, level) <= flat
        along_edge = (blank[1:] & blank[:-1]).any() or (blank[:, 1:] & blank[:, :-1]).any()
        in_corners = np.sum(_distance(corners, level) <= flat) > 1
        value = level * file.scales[0] + file.offsets[0]
        if along_edge or in_corners or any(_lines_nodata(v[places], valid, value) for v, valid in blocks):
            for part in _parts(raster.filled_pixels):
                collars += _collar(stored, part, level, is_bytes, raster.grid.cell, job)
    return tuple(collars)


def _edge_probes(file: RasterFile) -> np.ndarray:
    """A lattice (band, row, column) of single pixels, read along the edges only. The rest are NaN."""
    rows, cols = (np.linspace(0, size - 1, _PROBES_PER_SIDE + 1).astype(int) for size in file.extent.shape)
    probes = np.full((len(file.numbers), len(rows), len(cols)), np.nan)
    for (i, row), (j, col) in itertools.product(enumerate(rows), enumerate(cols)):
        if {i, j} & {0, _PROBES_PER_SIDE}:
            values, valid = file.read(Window(int(row), int(col), 1, 1))
            probes[:, i, j] = values[:, 0, 0] if valid[0, 0] else np.nan
    return probes


def _lines_nodata(values: np.ndarray, valid: np.ndarray, level: float) -> bool:
    """Whether much of the border of a sample's nodata is blank, as around the pieces of a mosaic."""
    if valid.all():
        return False
    border = values[:, valid & _grown(~valid, 3)]
    return bool(border.shape[1] > 32 and np.mean(_distance(border, level) == 0) > 0.25)


def _parts(filled: Sequence[Window]) -> list[Window]:
    """Boxes around the groups of windows that touch."""
    parts: list[Window] = []
    for window in filled:
        while touching := [part for part in parts if (part & window.grown(1)).cells]:
            for part in touching:
                parts.remove(part)
                window |= part
        parts.append(window)
    return parts


def _collar(
    file: RasterFile, part: Window, level: float, is_bytes: bool, pixel: float, job: Job
) -> list[Collar]:
    """The collar of one colour in one part of the file, if there is one. `pixel` is in metres."""
    stride = min(math.ceil(math.sqrt(part.cells / _MAX_CELLS)), *part.shape)
    cells, distance = _distances(file, part, stride, level, job)
    outside = np.isnan(distance)
    picture = distance[distance > (_FLAT if is_bytes else 0)]
    if not picture.size:
        return []
    typical = float(np.median(picture))
    flat, ripple = (min(_FLAT, typical / 16), min(_RIPPLE, typical / 4)) if is_bytes else (0.0, 0.0)
    side, cell = min(cells.shape), pixel * stride
    patch, crown = (_odd(min(m / cell, share * side)) for m, share in ((_PATCH_M, 0.15), (_CROWN_M, 0.3)))

    blank = _wide(distance <= flat, outside, patch)
    beside = distance[_grown(blank, 3) & ~blank & ~outside]
    if not beside.size:
        return []
    is_lossy = np.mean(beside <= ripple / 2) > 0.5
    if is_lossy:
        near = _grown(blank, 2 * math.ceil(_RIPPLE_PIXELS / stride) + 1) & (distance <= ripple)
        # Single ripples go further, and would keep the collar from reaching the picture.
        blank = _wide(near | ~_grown(~_grown(near | outside, 3), 3), outside, patch)
    contact = min(_CONTACT_SHARE * side, max(_CONTACT_M / cell, 100 / stride))
    # Glare fades as ripples do, so beyond those it takes more to show that the picture has begun.
    vivid = distance > (typical / 2 if is_lossy else ripple or typical / 4)
    collar, doubtful = _judge(blank, outside, vivid, contact, crown)

    colour = "white" if level else "black"
    if collar.any():
        job.info(f"The {colour} border of {file.name} is taken as nodata.")
    if doubtful:
        job.warn(
            f"Much of the edge of {file.name} is pure {colour}. If that is a border, set its nodata value to "
            f"{level:g}, or it counts as treeless land and lowers the figures per hectare."
        )
    if not collar.any():
        return []
    zones = np.where(collar, INSIDE, 0).astype(np.uint8)
    if stride > 1:
        zones[_grown(collar, 3) & _grown(~collar & ~outside, 3)] = RIM
    # With the pixels of the last, partial cells.
    window = Window(stride * cells.row, stride * cells.col, *(stride * (n + 1) - 1 for n in cells.shape))
    return [Collar(window, stride, zones[1:-1, 1:-1], file.numbers, level, ripple)]


def _distances(
    file: RasterFile, part: Window, stride: int, level: float, job: Job
) -> tuple[Window, np.ndarray]:
    """The box of the data among every `stride`-th pixel, and how far each lies from `level`.

    The array has one cell more on every side. That, and all other nodata, is NaN.
    """
    cells = Window.between(*(n // stride for n in (part.row, part.col, part.bottom, part.right))).grown(1)
    distance = np.empty(cells.shape, np.float32)
    step = max(_PIECE_PIXELS // stride, 1)
    for row, col in itertools.product(
        range(cells.row, cells.bottom, step), range(cells.col, cells.right, step)
    ):
        piece = Window(row, col, step, step) & cells
        values, valid = file.read(piece, stride)
        distance[piece.within(cells)] = np.where(valid, _distance(values, level), np.nan)
        job.check()
    rows, cols = (np.flatnonzero(~np.isnan(distance).all(axis=axis)) for axis in (1, 0))
    if not rows.size:
        return cells, distance
    box = Window.between(int(rows[0]), int(cols[0]), int(rows[-1]) + 1, int(cols[-1]) + 1)
    padded = np.pad(distance[box.row : box.bottom, box.col : box.right], 1, constant_values=np.nan)
    return box._replace(row=box.row + cells.row, col=box.col + cells.col), padded


def _judge(
    blank: np.ndarray, outside: np.ndarray, vivid: np.ndarray, contact: float, crown: int
) -> tuple[np.ndarray, bool]:
    """The blank regions that are collar, and whether another one may be. Lengths are in cells."""
    from scipy import ndimage

    regions, count = ndimage.label(blank)
    # The corners that a turned or a round photo leaves count as one.
    in_corners = np.setdiff1d(regions[[1, 1, -2, -2], [1, -2, 1, -2]], 0)
    if in_corners.size:
        regions[np.isin(regions, in_corners)] = in_corners[0]

    def totals(where: np.ndarray, reach: int) -> np.ndarray:
        """For each region, how many of these cells lie within `reach` of it."""
        return np.bincount(ndimage.maximum_filter(regions, 2 * reach + 1)[where], minlength=count + 1)

    picture = ~blank & ~outside
    is_long = np.bincount(regions[_grown(outside, 3)], minlength=count + 1) >= contact
    is_long[0] = False
    if not is_long.any():
        return np.zeros(blank.shape, bool), False
    # The first pixel beyond may be a blend.
    ring = picture & ~_grown(blank, 3)
    is_abrupt = totals(ring & vivid, 2) > _ABRUPT * totals(ring, 2)
    # What discs as wide as a crown cover of the picture. The extra tenth fills out its corners.
    centres = ndimage.distance_transform_edt(~blank) > crown / 2
    broad = picture & centres.any() & (ndimage.distance_transform_edt(~centres) <= 0.6 * crown)
    is_smooth = totals(broad, 1) > _SMOOTH * totals(picture, 1)
    candidates = is_long & is_abrupt
    is_doubtful = (candidates & ~is_smooth).any() and np.sum(broad & vivid) > _ABRUPT * picture.sum()
    return (candidates & is_smooth)[regions], bool(is_doubtful)


def _distance(values: np.ndarray, level: float) -> np.ndarray:
    return abs(values - level).max(axis=0)


def _wide(blank: np.ndarray, outside: np.ndarray, size: int) -> np.ndarray:
    """The blank cells that a square of `size` can reach without touching the picture."""
    picture = np.pad(~blank & ~outside, size // 2)
    reached = _grown(~_grown(picture, size), size)
    return reached[size // 2 : -(size // 2), size // 2 : -(size // 2)] & ~outside


def _grown(mask: np.ndarray, size: int) -> np.ndarray:
    from scipy import ndimage

    return ndimage.maximum_filter(mask, size, mode="constant")


def _odd(cells: float) -> int:
    return max(int(cells) | 1, 3)
