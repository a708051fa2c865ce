"""Recognises heights that were enlarged by repeating their cells, and reads the original cells again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Window
from ..tiling.tiles import plan_tiles
from .height_files import DerivedFile
from .raster_files import RasterFile
from .rasters import Transform

# Any whole number of pixels is tried as the original cell, and so are these sizes in metres and in map units.
_ROUND_SIZES = (0.1, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.75, 0.8, 1, 1.5, 2, 2.5, 3, 4, 5, 10)
_MIN_FACTOR, _MAX_FACTOR = 1.2, 40
# A few flat boxes also change only along a few lines, but not in so many places or between so many values.
_MIN_LINES, _MIN_LEVELS, _MIN_CHANGING = 8, 8, 0.3
_PIECE = 256


class Axis(NamedTuple):
    """Original cell number `n` starts at `start + n × factor` pixels."""

    factor: float
    start: float

    def cells_in(self, pixels: int) -> int:
        return math.floor((pixels - 0.5 - self.start) / self.factor) + 1

    def middles(self, cells: np.ndarray, pixels: int) -> np.ndarray:
        return np.clip(np.floor(self.start + (cells + 0.5) * self.factor).astype(np.int64), 0, pixels - 1)


_UNCHANGED = Axis(1, 0)


@dataclass(frozen=True, eq=False)
class OriginalCells(DerivedFile):
    down: Axis = _UNCHANGED
    across: Axis = _UNCHANGED

    def transform(self, enlarged: Transform) -> Transform:
        x, a, b, y, c, d = enlarged
        (tall, row), (wide, col) = self.down, self.across
        return x + a * col + b * row, a * wide, b * tall, y + c * col + d * row, c * wide, d * tall

    def covering(self, pixels: Window) -> Window:
        top, left = self.down.cells_in(pixels.row + 1) - 1, self.across.cells_in(pixels.col + 1) - 1
        return Window.between(
            top, left, self.down.cells_in(pixels.bottom), self.across.cells_in(pixels.right)
        )

    def read(self, window: Window, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        values, valid = np.zeros((1, *window.shape), np.float32), np.zeros(window.shape, bool)
        inside = window & Window(0, 0, self.extent.rows // stride, self.extent.cols // stride)
        skip = max(int(min(self.down.factor, self.across.factor) * stride // 4), 1)
        height, width = (pixels // skip * skip for pixels in self.source.extent.shape)
        for piece, _, _ in plan_tiles(inside, _PIECE, 0):
            rows = (
                self.down.middles(stride * np.arange(piece.row, piece.bottom) + stride // 2, height) // skip
            )
            cols = (
                self.across.middles(stride * np.arange(piece.col, piece.right) + stride // 2, width) // skip
            )
            pixels = Window.between(*map(int, (rows[0], cols[0], rows[-1] + 1, cols[-1] + 1)))
            (heights,), known = self.source.read(pixels, skip)
            chosen, place = np.ix_(rows - rows[0], cols - cols[0]), piece.within(window)
            values[0][place], valid[place] = heights[chosen], known[chosen]
        return values, valid


def original_cells(
    file: RasterFile, sample: Sequence[tuple[Window, np.ndarray]], transform: Transform, unit: float
) -> OriginalCells | None:
    """None unless the file was enlarged. `sample` has NaN in empty pixels, and `unit` is the map's in metres."""
    _, a, b, _, c, d = transform
    down = _axis([(window.row, heights) for window, heights in sample], math.hypot(b, d), unit)
    across = down and _axis([(window.col, heights.T) for window, heights in sample], math.hypot(a, c), unit)
    if not (down and across):
        return None
    original = OriginalCells(**DerivedFile.fields_from(file), down=down, across=across)
    return replace(original, extent=original.covering(file.extent))


def _axis(sample: Sequence[tuple[int, np.ndarray]], pixel: float, unit: float) -> Axis | None:
    """The coarsest spacing of lines that explains every change from one row to the next."""
    found: list[np.ndarray] = [np.empty(0, np.int64)]
    changes = raised = 0
    for first, heights in sample:
        counts = np.count_nonzero(abs(np.diff(heights, axis=0)) > 0, axis=1)
        found.append(first + 1 + np.flatnonzero(counts))
        changes, raised = changes + counts.sum(), raised + np.count_nonzero(heights > 0)
    lines = np.unique(np.concatenate(found))
    if len(lines) < _MIN_LINES:
        return None
    rounds = {round(size / pixel / scale, 9) for size in _ROUND_SIZES for scale in (1, unit)}
    for factor in sorted({*range(2, _MAX_FACTOR + 1), *rounds}, reverse=True):
        if not _MIN_FACTOR <= factor <= _MAX_FACTOR or changes * factor < _MIN_CHANGING * raised:
            continue
        # Each line lies within half a pixel of an original edge, so their phases crowd into one pixel.
        phases = np.sort(lines % factor)
        gaps = np.diff(phases, append=phases[0] + factor)
        spread = factor - gaps.max()
        by_chance = len(lines) * factor ** (1.0 - len(lines))
        if spread < 1 - 1e-6 and by_chance < 0.1 and _has_many_levels(sample):
            start = (phases[(gaps.argmax() + 1) % len(phases)] + spread / 2) % factor
            # Most often the first cell starts with the file.
            if min(start, factor - start) <= (1 - spread) / 2 + 1e-6:
                return Axis(factor, 0.0)
            return Axis(factor, float(start - factor if start > 0.5 else start))
    return None


def _has_many_levels(sample: Sequence[tuple[int, np.ndarray]]) -> bool:
    return any(len(np.unique(heights[heights > 0])) >= _MIN_LEVELS for _, heights in sample)
