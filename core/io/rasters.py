"""A raster as methods see it: square north-up cells in metres, and one validity mask."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..geometry.crs import MetricCRS, same_crs
from ..geometry.grid import Bounds, Grid, Window
from ..runtime.jit import kernel
from ..runtime.job import Job
from ..tiling.tiles import Tile, plan_tiles, run_tasks
from .raster_files import RasterFile

# Metadata by which our own outputs say what they hold.
KIND_KEY = "CROWNWISE_KIND"

Transform = tuple[float, float, float, float, float, float]

# Cells are resampled in pieces of this size, which bounds the pixels in memory.
_PIECE = 256
# Reprojection is exact on a lattice this many cells apart, and bilinear in between.
_LATTICE = 32
# Beyond about this many pixels along a cell, more add time but no information.
_PIXELS_PER_CELL = 4


class Block(NamedTuple):
    """`values` is float32 (band, row, column) and 0 where not `valid`.

    `peaks` is the first band's highest pixel in each cell, which averaging would blunt.
    """

    values: np.ndarray
    valid: np.ndarray
    peaks: np.ndarray

    def masked(self, layer: np.ndarray) -> np.ndarray:
        """A layer of this block's shape as float32, with NaN at nodata."""
        return np.where(self.valid, layer.astype(np.float32, copy=False), np.nan)


Filter = Callable[[Block], Sequence[np.ndarray]]


@dataclass(frozen=True)
class Raster:
    """Made by `open_raster`. It holds no data, may be read from any thread, and pickles.

    `kind` is `chm` or `elevation` (metres), `photo` (0 black, 1 white) or `mask`.
    """

    file: RasterFile
    kind: str
    bands: tuple[str, ...]
    crs: str
    transform: Transform
    frame: MetricCRS
    grid: Grid
    filled_pixels: tuple[Window, ...]
    # Every file that it reads from, such as the tiles of a mosaic.
    paths: tuple[str, ...]
    # The file's own value that a photo delivers as 1.
    white: float = 1.0
    # Each band's name and number as the file labels them, where its pixels showed another order.
    labels: tuple[tuple[str, int], ...] = ()
    # Whether the user named the unit of its heights, which are then believed however tall.
    unit_is_chosen: bool = False

    @property
    def name(self) -> str:
        return self.file.name

    def at(self, cell: float) -> Raster:
        """The same raster, delivered in cells of another size."""
        if math.isclose(cell, self.grid.cell, rel_tol=1e-6):
            return self
        rows, cols = (math.ceil(n * self.grid.cell / cell - 1e-6) for n in self.grid.extent.shape)
        return replace(self, grid=replace(self.grid, cell=cell, rows=rows, cols=cols))

    def onto(self, grid: Grid, frame: MetricCRS) -> Raster:
        """The same raster, delivered on another input's grid."""
        return replace(self, grid=grid, frame=frame, crs=self.crs or frame.crs)

    def as_labelled(self) -> Raster:
        """The same photo with its bands as the file labels them, whatever its pixels show."""
        if not self.labels:
            return self
        bands, numbers = zip(*self.labels)
        return replace(self, file=self.file.reordered(numbers), bands=bands, labels=())

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Which of some points, close together, lie on data. On a line between pixels, both must have it."""
        rows, cols = self._to_pixels(*self.grid.locate(x, y))
        rows, cols = (np.floor([axis - 0.01, axis + 0.01]).astype(np.int64) for axis in (rows, cols))
        pixels = Window.between(*map(int, (rows.min(), cols.min(), rows.max() + 1, cols.max() + 1)))
        valid = self.file.read(pixels)[1][rows[:, None] - pixels.row, cols - pixels.col]
        return np.asarray(valid.all(axis=(0, 1)))

    def filled(self) -> list[Window]:
        """Windows of the grid that together hold all the data."""
        boxes = (
            self.frame.bounds_in_metres(pixel_bounds(w, self.transform), self.crs) for w in self.filled_pixels
        )
        slack = 1e-6 * self.grid.cell
        windows = (self.grid.window((w + slack, s + slack, e - slack, n - slack)) for w, s, e, n in boxes)
        return [inside for window in windows if (inside := window & self.grid.extent).cells]

    def read(self, window: Window) -> Block:
        """The cells of a window. Those beyond the raster are nodata."""
        if self._offset is not None:
            row, col = self._offset
            values, valid = self.file.read(window._replace(row=window.row + row, col=window.col + col))
            return Block(values, valid, values[0])
        values = np.zeros((len(self.bands), *window.shape), np.float32)
        valid, peaks = np.zeros(window.shape, bool), np.zeros(window.shape, np.float32)
        for piece, _, _ in plan_tiles(window, _PIECE, 0):
            rows, cols = piece.within(window)
            values[:, rows, cols], valid[rows, cols], peaks[rows, cols] = self._resample(piece)
        return Block(values, valid, peaks)

    def map(self, function: Filter, margin: int, job: Job) -> Iterator[tuple[Window, list[np.ndarray]]]:
        """Yields each tile's window with the layers that `function` makes of it, given `margin` cells more."""
        tiles = plan_tiles(self.grid.extent, job.tile_size, margin, self.filled())
        return run_tasks(functools.partial(self._apply, function), tiles, job, self.paths)

    def sample_windows(self, count: int, size: int) -> list[Window]:
        """Up to `count` windows with data, spread over the raster, and the same on every run."""
        windows = spread_windows(self.grid.extent, self.filled(), size)
        return sorted(
            itertools.islice((window for window in windows if self.read(window).valid.any()), count)
        )

    def any_positive(self) -> bool:
        """Whether any cell is above 0. It stops reading at the first that is."""
        windows = spread_windows(self.grid.extent, self.filled(), 4 * _PIECE)
        return any(self.read(window).values.max() > 0 for window in windows)

    def _apply(self, function: Filter, tile: Tile) -> tuple[Window, list[np.ndarray]]:
        return tile.core, [layer[tile.core.within(tile.padded)] for layer in function(self.read(tile.padded))]

    @functools.cached_property
    def _steps(self) -> np.ndarray:
        """Pixel rows and columns moved by one cell down (first column) and one across (second)."""
        rows, cols = self._to_pixels(np.array([0.0, 1, 0]), np.array([0.0, 0, 1]))
        return np.array([rows[1:] - rows[0], cols[1:] - cols[0]])

    @functools.cached_property
    def _offset(self) -> tuple[int, int] | None:
        """Where cell (0, 0) lies among the pixels, if cells and pixels coincide."""
        if not same_crs(self.crs, self.frame.plane):
            return None
        rows, cols = np.array([[0, self.grid.rows, 0], [0, 0, self.grid.cols]], float)
        shifts = np.array(self._to_pixels(rows, cols)) - (rows, cols)
        whole = np.round(shifts[:, :1])
        return (int(whole[0, 0]), int(whole[1, 0])) if np.abs(shifts - whole).max() < 0.01 else None

    def _to_pixels(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.frame.from_metres(*self.grid.corner(rows, cols), self.crs)
        x0, a, b, y0, c, d = self.transform
        x, y, determinant = x - x0, y - y0, a * d - b * c
        return (a * y - c * x) / determinant, (d * x - b * y) / determinant

    def _cell_centres_in_pixels(self, window: Window) -> list[np.ndarray]:
        # The lattice is tied to the grid, not to the window, so that tiling changes nothing.
        down = (np.arange(window.row, window.bottom) + 0.5) / _LATTICE
        across = (np.arange(window.col, window.right) + 0.5) / _LATTICE
        knots = [np.arange(math.floor(axis[0]), math.floor(axis[-1]) + 2) for axis in (down, across)]
        i, j = np.floor(down).astype(int) - knots[0][0], np.floor(across).astype(int) - knots[1][0]
        rows, cols = np.meshgrid(*(_LATTICE * axis for axis in knots), indexing="ij")
        centres = []
        for lattice in self._to_pixels(rows, cols):
            lines = lattice[i] + (lattice[i + 1] - lattice[i]) * (down % 1)[:, None]
            positions = lines[:, j] + (lines[:, j + 1] - lines[:, j]) * (across % 1)
            # Rounding to a binary fraction keeps shifts exact, and aligned cells free of rounding noise.
            centres.append(np.round(positions * 4096, out=np.empty(window.shape)) / 4096)
        return centres

    def _resample(self, window: Window) -> Block:
        box = np.round(np.hypot(*self._steps.T) * 4096) / 4096
        stride = max(int(box.min() // _PIXELS_PER_CELL), 1)
        height, width = np.maximum(box / stride, 1.0)
        rows, cols = (centres / stride for centres in self._cell_centres_in_pixels(window))
        if self.kind == "chm" and box.max() < 2 and math.isclose(box.prod(), 1, rel_tol=0.1):
            # Between cells of one size, interpolating would only blur the canopy and merge its small tops.
            rows, cols, height, width = np.floor(rows) + 0.5, np.floor(cols) + 0.5, 1.0, 1.0
        pixels = Window.between(
            math.floor(rows.min() - height),
            math.floor(cols.min() - width),
            math.ceil(rows.max() + height),
            math.ceil(cols.max() + width),
        )
        values, valid = self.file.read(pixels, stride)
        return Block(*_average_boxes(values, valid, rows - pixels.row, cols - pixels.col, height, width))


def pixel_bounds(window: Window, transform: Sequence[float]) -> Bounds:
    """The bounds of a window of pixels, in the file's own CRS."""
    x0, a, b, y0, c, d = transform
    corners = [(row, col) for row in (window.row, window.bottom) for col in (window.col, window.right)]
    x, y = zip(*((x0 + a * col + b * row, y0 + c * col + d * row) for row, col in corners))
    return min(x), min(y), max(x), max(y)


def pixel_grid(extent: Window, transform: Transform, frame: MetricCRS) -> Grid:
    """The file's own grid if its pixels are square and upright, or else one with cells of equal area."""
    _, a, b, _, c, d = transform
    west, south, east, north = frame.bounds_in_metres(pixel_bounds(extent, transform))
    if not (frame.reprojects or b or c) and math.isclose(abs(a), abs(d), rel_tol=0.005 / max(extent.shape)):
        return Grid(west, north, abs(a) * frame.unit, extent.rows, extent.cols)
    x0, y0 = pixel_bounds(Window(extent.rows // 2, extent.cols // 2, 0, 0), transform)[:2]
    x, y = frame.to_metres(x0 + np.array([0, a, b]), y0 + np.array([0, c, d]))
    area = abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0]))
    cell = float(f"{math.sqrt(area):.2g}")
    rows, cols = (math.ceil(length / cell - 1e-6) for length in (north - south, east - west))
    return Grid(west, north, cell, rows, cols)


def spread_windows(extent: Window, filled: Sequence[Window], size: int) -> list[Window]:
    """Every filled window of `size`, in an order of which any first few lie well apart."""
    tiles = plan_tiles(extent, size, 0, filled)
    golden_order = np.argsort(np.arange(len(tiles)) * (math.sqrt(5) - 1) / 2 % 1)
    # Whole windows first: slivers along an edge say little.
    return sorted((tiles[i].core for i in golden_order), key=lambda core: 2 * core.cells < size**2)


@kernel
def _average_boxes(
    values: np.ndarray, valid: np.ndarray, rows: np.ndarray, cols: np.ndarray, height: float, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Means of the valid pixels under a box of `height` × `width` pixels about each (row, column).

    A box of one pixel interpolates bilinearly. Returns the means, whether half of each box was valid,
    and the first band's highest value among the pixels centred in it.
    """
    bands = len(values)
    means = np.zeros((bands, *rows.shape), np.float32)
    covered = np.zeros(rows.shape, np.bool_)
    peaks = np.zeros(rows.shape, np.float32)
    sums = np.empty(bands)
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            top, left = rows[i, j] - height / 2, cols[i, j] - width / 2
            for band in range(bands):
                sums[band] = 0
            total, peak = 0.0, -np.inf
            for row in range(max(math.floor(top), 0), min(math.ceil(top + height), valid.shape[0])):
                down = min(row + 1.0, top + height) - max(float(row), top)
                for col in range(max(math.floor(left), 0), min(math.ceil(left + width), valid.shape[1])):
                    if not valid[row, col]:
                        continue
                    across = min(col + 1.0, left + width) - max(float(col), left)
                    total += down * across
                    for band in range(bands):
                        sums[band] += down * across * values[band, row, col]
                    if down >= 0.5 and across >= 0.5:
                        peak = max(peak, values[0, row, col])
            if total >= 0.5 * height * width:
                covered[i, j] = True
                for band in range(bands):
                    means[band, i, j] = sums[band] / total
                peaks[i, j] = max(peak, means[0, i, j])
    return means, covered, peaks
