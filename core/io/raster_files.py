"""A raster file's own pixels: their values, which of them are nodata, and where it holds any."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal

from ..geometry.grid import Window
from ..runtime.errors import reading

_COVERAGE_STEP = 256
# Nodata that files use without declaring it.
_MIN_VALUE, _MAX_VALUE = -999.0, 1e30


class _Handles(threading.local):
    """An open dataset for each thread, since GDAL's cannot be shared."""

    dataset: Any = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Handles, ()


@dataclass(frozen=True)
class RasterFile:
    """The chosen bands of a file, as `value = stored × scale + offset`.

    Values outside `plausible` are nodata, as are the stored numbers in `sentinels`.
    """

    path: str
    numbers: tuple[int, ...]
    extent: Window
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    alpha: int | None = None
    sentinels: tuple[float, ...] = ()
    plausible: tuple[float, float] = (-math.inf, math.inf)
    _handles: _Handles = field(default_factory=_Handles, compare=False, repr=False)

    @property
    def name(self) -> str:
        return Path(self.path).name

    @property
    def description(self) -> str:
        return str(self._dataset().GetRasterBand(self.numbers[0]).GetDescription())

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
            band = self._dataset().GetRasterBand(self.numbers[0])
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

    def _read_into(self, values: np.ndarray, window: Window, stride: int) -> np.ndarray:
        dataset = self._dataset()
        row, col, rows, cols = window
        region = (stride * col, stride * row, stride * cols, stride * rows, cols, rows)
        valid = np.zeros(window.shape, bool)
        for layer, number, scale, offset in zip(values, self.numbers, self.scales, self.offsets):
            band = dataset.GetRasterBand(number)
            stored = band.ReadAsArray(*region)
            with np.errstate(all="ignore"):
                layer[:] = stored if (scale, offset) == (1, 0) else stored * scale + offset
                usable = (layer >= self.plausible[0]) & (layer <= self.plausible[1])
                if stored.dtype.kind != "u":
                    usable &= (stored < _MAX_VALUE) & (stored > _MIN_VALUE / min(abs(scale), 1))
                    usable &= stored != -9999
                layer[~usable] = 0
                is_float = stored.dtype.kind == "f"
                for nodata in (band.GetNoDataValue(), *self.sentinels):
                    if nodata is not None:
                        usable &= stored != (stored.dtype.type(nodata) if is_float else nodata)
            valid |= usable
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
