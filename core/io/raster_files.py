"""A raster file's own pixels: their values, which of them are nodata, and where it holds any."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from osgeo import gdal

from ..geometry.grid import Window
from ..runtime.errors import reading

_COVERAGE_STEP = 256
# Nodata that files use without declaring it.
_MIN_VALUE, _MAX_VALUE = -999.0, 1e30
# The zones of a collar.
RIM, INSIDE = 1, 2


class _Handles(threading.local):
    """An open dataset for each thread, since GDAL's cannot be shared."""

    dataset: Any = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Handles, ()


class Collar(NamedTuple):
    """Where a border of one flat colour stands for nodata, in a part of a file.

    `zones` has a cell for each `stride` × `stride` pixels from the corner of `window`. It is `INSIDE` where
    all of them are nodata, and `RIM` where those are that lie within `tolerance` of `level` in the bands
    of these `numbers`.
    """

    window: Window
    stride: int
    zones: np.ndarray
    numbers: tuple[int, ...]
    level: float
    tolerance: float

    def zones_at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The zones of a lattice of pixels, with 0 beyond the window."""
        zones = self.zones
        for axis, (pixels, start, size) in enumerate(zip((rows, cols), self.window[:2], self.window.shape)):
            zones = zones.take((pixels - start) // self.stride, axis, mode="clip")
            zones.swapaxes(0, axis)[(pixels < start) | (pixels >= start + size)] = 0
        return zones


@dataclass(frozen=True)
class RasterFile:
    """The chosen bands of a file, as `value = stored × scale + offset`.

    Values outside `plausible` are nodata, as are the stored numbers in `sentinels` or in a range of `voids`,
    and with `low_is_nodata` those from -999 down. With a `palette` of red, green, blue and alpha for each stored
    number, the file has one band, and `numbers` count those channels.
    """

    path: str
    numbers: tuple[int, ...]
    extent: Window
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    alpha: int | None = None
    sentinels: tuple[float, ...] = ()
    plausible: tuple[float, float] = (-math.inf, math.inf)
    low_is_nodata: bool = True
    palette: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    collars: tuple[Collar, ...] = field(default=(), compare=False, repr=False)
    voids: tuple[tuple[float, float], ...] = ()
    ignores_declared_nodata: bool = False
    _handles: _Handles = field(default_factory=_Handles, compare=False, repr=False)

    @property
    def name(self) -> str:
        return Path(self.path).name

    @property
    def description(self) -> str:
        return str(self._first_band().GetDescription())

    def scaled(self, factor: float) -> RasterFile:
        scales, offsets = (
            tuple(factor * value for value in values) for values in (self.scales, self.offsets)
        )
        return replace(self, scales=scales, offsets=offsets)

    def with_nodata(self, ranges: Iterable[tuple[float, float]], ignores_declared: bool) -> RasterFile:
        """`ranges` are of values, which differ from the stored numbers in a file that is scaled."""
        ends = (np.array(list(ranges), float).reshape(-1, 2) - self.offsets[0]) / self.scales[0]
        if (self.scales[0], self.offsets[0]) != (1, 0):
            ends = np.where(np.isclose(ends, ends.round()), ends.round(), ends)
        voids = tuple((low, high) for low, high in np.sort(ends).tolist())
        return replace(self, voids=voids, ignores_declared_nodata=ignores_declared)

    def reordered(self, numbers: Iterable[int]) -> RasterFile:
        """The same bands in another order."""
        places = [self.numbers.index(number) for number in numbers]
        return replace(
            self,
            numbers=tuple(self.numbers[place] for place in places),
            scales=tuple(self.scales[place] for place in places),
            offsets=tuple(self.offsets[place] for place in places),
        )

    def read(self, window: Window, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Values (band, row, column) and validity, of every `stride`-th pixel.

        The window counts those pixels. Whatever lies beyond the file is nodata, and nodata reads as 0.
        """
        values = np.zeros((len(self.numbers), *window.shape), np.float32)
        valid = np.zeros(window.shape, bool)
        inside = window & Window(0, 0, self.extent.rows // stride, self.extent.cols // stride)
        if inside.cells:
            rows, cols = inside.within(window)
            with reading(self.name):
                valid[rows, cols] = self._read_into(values[:, rows, cols], inside, stride)
        return values, valid

    def filled(self) -> list[Window]:
        """Windows that hold all the data, found without reading any of it."""
        found, undecided = [], [self.extent]
        with reading(self.name):
            band = self._first_band()
            while undecided:
                window = undecided.pop()
                status, _ = band.GetDataCoverageStatus(window.col, window.row, window.cols, window.rows)
                if status == gdal.GDAL_DATA_COVERAGE_STATUS_EMPTY:
                    continue
                if status & gdal.GDAL_DATA_COVERAGE_STATUS_EMPTY and max(window.shape) > _COVERAGE_STEP:
                    undecided.extend(_halves(window))
                else:
                    found.append(window)
        return sorted(found)

    def _dataset(self) -> gdal.Dataset:
        if self._handles.dataset is None:
            self._handles.dataset = gdal.OpenEx(self.path, gdal.OF_RASTER | gdal.OF_VERBOSE_ERROR)
        return self._handles.dataset

    def _first_band(self) -> gdal.Band:
        return self._dataset().GetRasterBand(1 if self.palette else self.numbers[0])

    def _stored(self, region: tuple[int, ...]) -> Iterator[tuple[np.ndarray, float | None]]:
        """Each band's stored numbers, with its nodata value."""
        if self.palette:
            entries = self._first_band().ReadAsArray(*region)
            for channel in np.array(self.palette, np.uint8).T[np.subtract(self.numbers, 1)]:
                yield channel.take(entries, mode="clip"), None
        else:
            for band in map(self._dataset().GetRasterBand, self.numbers):
                yield (
                    band.ReadAsArray(*region),
                    None if self.ignores_declared_nodata else band.GetNoDataValue(),
                )

    def _in_collars(self, stored: Mapping[int, np.ndarray], window: Window, stride: int) -> np.ndarray:
        # Of each `stride` pixels, GDAL reads the middle one.
        rows = stride * np.arange(window.row, window.bottom) + stride // 2
        cols = stride * np.arange(window.col, window.right) + stride // 2
        pixels = Window(*(stride * number for number in window))
        void = np.zeros(window.shape, bool)
        for collar in self.collars:
            if (collar.window & pixels).cells and (zones := collar.zones_at(rows, cols)).any():
                rim = np.nonzero(zones == RIM)
                distance = np.max(
                    [abs(stored[n][rim].astype(float) - collar.level) for n in collar.numbers], axis=0
                )
                void[rim] |= distance <= collar.tolerance
                void |= zones == INSIDE
        return void

    def _in_voids(self, stored: np.ndarray) -> np.ndarray:
        void = np.zeros(stored.shape, bool)
        with np.errstate(over="ignore"):
            for low, high in np.array(self.voids, stored.dtype if stored.dtype.kind == "f" else float):
                void |= (stored >= low) & (stored <= high)
        return void

    def _read_into(self, values: np.ndarray, window: Window, stride: int) -> np.ndarray:
        dataset = self._dataset()
        row, col, rows, cols = window
        region = (stride * col, stride * row, stride * cols, stride * rows, cols, rows)
        valid = np.zeros(window.shape, bool)
        band, bands = self._first_band(), []
        for layer, (stored, declared), scale, offset in zip(
            values, self._stored(region), self.scales, self.offsets
        ):
            if self.collars:
                bands.append(stored)
            with np.errstate(all="ignore"):
                layer[:] = stored if (scale, offset) == (1, 0) else stored * scale + offset
                usable = (layer >= self.plausible[0]) & (layer <= self.plausible[1])
                if stored.dtype.kind != "u":
                    usable &= (stored < _MAX_VALUE) & (stored > -_MAX_VALUE)
                    if self.low_is_nodata:
                        usable &= (stored > _MIN_VALUE / min(abs(scale), 1)) & (stored != -9999)
                layer[~usable] = 0
                is_float = stored.dtype.kind == "f"
                for nodata in (declared, *self.sentinels):
                    if nodata is not None:
                        usable &= stored != (stored.dtype.type(nodata) if is_float else nodata)
            valid |= usable if self.palette or not self.voids else usable & ~self._in_voids(stored)
        if self.collars:
            valid &= ~self._in_collars(dict(zip(self.numbers, bands)), window, stride)
        if self.palette:
            entries = band.ReadAsArray(*region)
            valid &= (np.array(self.palette)[:, 3].take(entries, mode="clip") > 0) & ~self._in_voids(entries)
        if self.alpha:
            valid &= dataset.GetRasterBand(self.alpha).ReadAsArray(*region) > 0
        if band.GetMaskFlags() == gdal.GMF_PER_DATASET:
            valid &= band.GetMaskBand().ReadAsArray(*region) > 0
        if not valid.all():
            values[:, ~valid] = 0
        # GDAL would otherwise keep every block that it has read, up to a twentieth of the memory.
        if math.prod(band.GetBlockSize()) <= 16 * window.cells and band.GetBlockSize()[0] < self.extent.cols:
            dataset.FlushCache()
        return valid


def _halves(window: Window) -> tuple[Window, Window]:
    row, col, rows, cols = window
    half = _COVERAGE_STEP * math.ceil(max(rows, cols) / (2 * _COVERAGE_STEP))
    if rows > cols:
        return Window(row, col, half, cols), Window(row + half, col, rows - half, cols)
    return Window(row, col, rows, half), Window(row, col + half, rows, cols - half)
