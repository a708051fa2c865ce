"""A file of heights as every reader sees it: with its noise taken out and its gaps filled."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from ..geometry.grid import Window
from .height_gaps import PIT_REACH, outer_canopy, without_gaps, without_voids, zeros_in_canopy
from .height_noise import NOISE_REACH, find_noise
from .raster_files import RasterFile

# The widest gap in a surface, and the widest void in a terrain, that is filled; in metres, and in cells.
_GAP_M, _GAP_CELLS = 2.0, 20
_VOID_M, _VOID_CELLS = 60.0, 600


class OpenGround(NamedTuple):
    """Where an empty pixel is ground, as a mask with a cell for each `step` × `step` pixels."""

    mask: np.ndarray
    step: int

    def at(self, window: Window, stride: int) -> np.ndarray:
        rows, cols = np.arange(window.row, window.bottom), np.arange(window.col, window.right)
        return self.mask[np.ix_(rows * stride // self.step, cols * stride // self.step)]


class Repairs(NamedTuple):
    """How a file is mended, given pixels of `cell` metres.

    A `speckled` one had too few returns for its cells. If also `pitted`, some cells have them only from deep
    in a crown. With `zero_is_empty`, it holds 0 where it had none.
    """

    cell: float = 1.0
    is_terrain: bool = False
    ground: OpenGround | None = None
    speckled: bool = False
    pitted: bool = False
    zero_is_empty: bool = False


class Stages(NamedTuple):
    """Heights with NaN in empty cells: as `stored`, then `cleared` of false ones, and at last `mended`."""

    stored: np.ndarray
    cleared: np.ndarray
    mended: np.ndarray


@dataclass(frozen=True, eq=False)
class DerivedFile(RasterFile):
    """A file whose pixels are worked out from those of its `source`."""

    source: Any = None

    @staticmethod
    def fields_from(source: RasterFile) -> dict[str, Any]:
        return {"source": source, **{each.name: getattr(source, each.name) for each in fields(RasterFile)}}


@dataclass(frozen=True, eq=False)
class HeightFile(DerivedFile):
    """Each repair reaches a fixed distance, so a pixel's height does not depend on the window that is read."""

    repairs: Repairs = field(default_factory=Repairs)

    @classmethod
    def of(cls, source: RasterFile, repairs: Repairs) -> HeightFile:
        return cls(**cls.fields_from(source), repairs=repairs)

    def read(self, window: Window, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        values = np.zeros((1, *window.shape), np.float32)
        valid = np.zeros(window.shape, bool)
        inside = window & self._extent_at(stride)
        if inside.cells:
            place = inside.within(window)
            values[0][place] = self.stages(inside, stride).mended
            np.equal(values[0][place], values[0][place], out=valid[place])
            if not valid[place].all():
                values[0][~valid] = 0
        return values, valid

    def stages(self, window: Window, stride: int = 1) -> Stages:
        """`window` lies within the file."""
        cell = self.repairs.cell * stride
        radius = min(max(round(_GAP_M / 2 / cell), 1), _GAP_CELLS // 2) * (2 if self.repairs.speckled else 1)
        reach = min(round(_VOID_M / cell) + 2, _VOID_CELLS)
        margin = NOISE_REACH + 3 * radius + PIT_REACH
        padded = window.grown(margin) & self._extent_at(stride)
        stored, cleared = self._cleared(padded, stride)
        if not np.isnan(cleared.min()):
            mended = cleared
        elif self.repairs.is_terrain:
            padded = window.grown(margin + reach) & self._extent_at(stride)
            stored, cleared = self._cleared(padded, stride)
            mended = without_voids(cleared, reach)
        else:
            mended = without_gaps(cleared, radius)
            if self.repairs.pitted:
                mended = outer_canopy(cleared, mended)
        return Stages(*(layer[window.within(padded)] for layer in (stored, cleared, mended)))

    def _extent_at(self, stride: int) -> Window:
        return Window(0, 0, self.extent.rows // stride, self.extent.cols // stride)

    def _cleared(self, window: Window, stride: int) -> tuple[np.ndarray, np.ndarray]:
        (stored,), valid = self.source.read(window, stride)
        if not valid.all():
            stored[~valid] = np.nan
        heights = stored
        if self.repairs.ground:
            heights = np.where(~valid & self.repairs.ground.at(window, stride), np.float32(0), stored)
        false = find_noise(heights, self.repairs.cell * stride)
        if self.repairs.zero_is_empty:
            false |= zeros_in_canopy(heights)
        return stored, np.where(false, np.float32("nan"), heights) if false.any() else heights
