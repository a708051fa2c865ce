"""North-up grids of square cells, measured in metres, and rectangles of their cells."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

# West, south, east, north.
Bounds = tuple[float, float, float, float]


def grown(bounds: Sequence[float], metres: float) -> Bounds:
    return bounds[0] - metres, bounds[1] - metres, bounds[2] + metres, bounds[3] + metres


def enclosing(boxes: Iterable[Bounds]) -> Bounds:
    west, south, east, north = zip(*boxes)
    return min(west), min(south), max(east), max(north)


def overlap(a: Bounds, b: Bounds) -> bool:
    """Whether two boxes meet, if only along an edge."""
    return a[0] <= b[2] and b[0] <= a[2] and a[1] <= b[3] and b[1] <= a[3]


class Window(NamedTuple):
    """A rectangle of cells. It may reach beyond its grid."""

    row: int
    col: int
    rows: int
    cols: int

    @classmethod
    def between(cls, top: int, left: int, bottom: int, right: int) -> Window:
        return cls(top, left, max(bottom - top, 0), max(right - left, 0))

    @property
    def bottom(self) -> int:
        return self.row + self.rows

    @property
    def right(self) -> int:
        return self.col + self.cols

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.cols

    @property
    def cells(self) -> int:
        return self.rows * self.cols

    def grown(self, cells: int) -> Window:
        return Window(self.row - cells, self.col - cells, self.rows + 2 * cells, self.cols + 2 * cells)

    def __and__(self, other: Window) -> Window:
        """The cells in both."""
        top, left = max(self.row, other.row), max(self.col, other.col)
        return Window.between(top, left, min(self.bottom, other.bottom), min(self.right, other.right))

    def __or__(self, other: Window) -> Window:
        """The smallest window around both."""
        top, left = min(self.row, other.row), min(self.col, other.col)
        return Window.between(top, left, max(self.bottom, other.bottom), max(self.right, other.right))

    def within(self, outer: Window) -> tuple[slice, slice]:
        """Where these cells lie in an array that holds `outer`."""
        row, col = self.row - outer.row, self.col - outer.col
        return slice(row, row + self.rows), slice(col, col + self.cols)

    def holds(self, rows: Any, cols: Any) -> Any:
        return (rows >= self.row) & (rows < self.bottom) & (cols >= self.col) & (cols < self.right)


@dataclass(frozen=True)
class Grid:
    """Cell (0, 0) has its upper left corner at (`west`, `north`), in the metres of a `MetricCRS`."""

    west: float
    north: float
    cell: float
    rows: int
    cols: int

    @classmethod
    def covering(cls, bounds: Bounds, cell: float) -> Grid:
        """The grid over `bounds` whose lines fall on multiples of `cell`, so that neighbours agree."""
        west, south, east, north = (math.floor(edge / cell) for edge in bounds)
        return cls(west * cell, (north + 1) * cell, cell, north + 1 - south, east + 1 - west)

    @property
    def extent(self) -> Window:
        return Window(0, 0, self.rows, self.cols)

    @property
    def bounds(self) -> Bounds:
        return self.west, self.north - self.rows * self.cell, self.west + self.cols * self.cell, self.north

    def cropped(self, window: Window) -> Grid:
        west, north = self.corner(window.row, window.col)
        return Grid(west, north, self.cell, window.rows, window.cols)

    def corner(self, rows: Any, cols: Any) -> tuple[Any, Any]:
        """The x and y of the upper left corner of cells."""
        return self.west + cols * self.cell, self.north - rows * self.cell

    def centre(self, rows: Any, cols: Any) -> tuple[Any, Any]:
        return self.corner(rows + 0.5, cols + 0.5)

    def locate(self, x: Any, y: Any) -> tuple[Any, Any]:
        """The fractional row and column of points; their floor is the cell that holds them."""
        return (self.north - y) / self.cell, (x - self.west) / self.cell

    def window(self, bounds: Bounds) -> Window:
        """The cells that `bounds` touches, whether on the grid or beyond it."""
        top, left = self.locate(bounds[0], bounds[3])
        bottom, right = self.locate(bounds[2], bounds[1])
        return Window.between(
            math.floor(top), math.floor(left), math.floor(bottom) + 1, math.floor(right) + 1
        )

    def cells_in(self, metres: float) -> int:
        """How many whole cells it takes to span a distance."""
        return math.ceil(metres / self.cell - 1e-9)
