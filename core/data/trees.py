"""The tree table. Detection makes it, biomass and attributes add columns, and stands sum it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grid import Grid
from ..geometry.shapes import Shapes
from .fields import FROM_CROWN
from .provenance import Origin

_TEXT_COLUMNS = ("species", "group", "crown_class", "dbh_src", "h_src", "plot")
# What a column that is absent reads as, where that is not NaN.
_DEFAULTS = {"stems": 1.0, "edge": 0.0, "is_live": 1.0, "tropical": 0.0, **dict.fromkeys(_TEXT_COLUMNS, "")}
_UNKNOWN_ORIGIN = Origin()


@dataclass(frozen=True)
class Trees:
    """An array for each column, under the name of its field in a layer. Lengths are metres; NaN is unknown.

    Beside the fields there may be `broadleaf`, which is 1 or 0; `plot`, the name of a stem's plot; and `row`.
    Crowns are drawn as `outlines`, as `crown_boxes` alone, or not at all.
    """

    columns: Mapping[str, np.ndarray]
    outlines: Shapes | None = None
    crown_boxes: np.ndarray | None = None
    origin: Origin = _UNKNOWN_ORIGIN

    @classmethod
    def from_tops(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        height: np.ndarray | None = None,
        *,
        boxes: np.ndarray | None = None,
        outlines: Shapes | None = None,
    ) -> Trees:
        """Trees from whatever is known. A crown's diameter is the mean side of its box."""
        columns = {"x": x, "y": y} if height is None else {"x": x, "y": y, "height_m": height}
        if boxes is None and outlines is not None:
            boxes = outlines.bounds()
        if boxes is not None:
            sides = (boxes[:, 2] - boxes[:, 0] + boxes[:, 3] - boxes[:, 1]) / 2
            columns["crown_d_m"] = np.where(sides > 0, sides, np.nan)
            boxes = np.ascontiguousarray(boxes, float)
        return cls({name: np.asarray(values, float) for name, values in columns.items()}, outlines, boxes)

    @classmethod
    def join(cls, parts: Sequence[Trees]) -> Trees:
        """One table from any number, with each column that any of them has."""
        names = dict.fromkeys(name for part in parts for name in part.columns)
        columns = {name: np.concatenate([part[name] for part in parts]) for name in names}
        outlines = [part.outlines for part in parts if part.outlines is not None]
        boxes = [part.crown_boxes for part in parts if part.crown_boxes is not None]
        joined = Shapes.join(outlines) if outlines else None
        return cls(columns, joined, np.concatenate(boxes) if boxes else None)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __getitem__(self, name: str) -> np.ndarray:
        column = self.columns.get(name)
        return np.full(len(self), _DEFAULTS.get(name, np.nan)) if column is None else column

    def knows(self, name: str) -> bool:
        """Whether any tree has a number in this column."""
        return name in self.columns and bool(np.isfinite(self.columns[name]).any())

    @property
    def x(self) -> np.ndarray:
        return self["x"]

    @property
    def y(self) -> np.ndarray:
        return self["y"]

    @property
    def height(self) -> np.ndarray:
        return self["height_m"]

    @property
    def crown_diameter(self) -> np.ndarray:
        return self["crown_d_m"]

    @property
    def measured_dbh(self) -> np.ndarray:
        """Stem diameters in cm, but never our own estimates from the crown."""
        return np.where(self["dbh_src"] == FROM_CROWN, np.nan, self["dbh_cm"])

    @property
    def boxes(self) -> np.ndarray:
        """Rows of west, south, east and north, which have no extent for a tree without a crown."""
        if self.crown_boxes is not None:
            return self.crown_boxes
        return np.column_stack([self.x, self.y] * 2) if self.outlines is None else self.outlines.bounds()

    @property
    def has_crowns(self) -> bool:
        """Whether the trees are drawn as boxes or outlines."""
        boxes = self.boxes
        return bool((boxes[:, 2] > boxes[:, 0]).any())

    @property
    def crowns(self) -> Shapes:
        """The outlines, or else the boxes."""
        return Shapes.boxes(self.boxes) if self.outlines is None else self.outlines

    def with_columns(self, **columns: np.ndarray) -> Trees:
        return replace(self, columns={**self.columns, **columns})

    def numbers_only(self) -> Trees:
        """The trees in little memory: without outlines, text, or any column but `x` that is all unknown."""
        kept = [name for name in self.columns if self[name].dtype.kind in "fib" and self.knows(name)]
        return Trees({name: self[name] for name in ("x", *kept)}, origin=self.origin)

    def take(self, which: np.ndarray) -> Trees:
        """The trees at these indices, or where this mask is true."""
        return Trees(
            {name: column[which] for name, column in self.columns.items()},
            None if self.outlines is None else self.outlines.take(which),
            None if self.crown_boxes is None else self.crown_boxes[which],
            self.origin,
        )

    def reading_order(self, grid: Grid) -> np.ndarray:
        """The indices that sort by the cells of the tops: north to south, then west to east."""
        rows, cols = np.floor(grid.locate(self.x, self.y))
        return np.lexsort((cols, rows))


def circle_diameter(area: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt(area / np.pi)
