"""Detected or reference trees, reduced to what pairing them needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.shapes import Shapes


@dataclass(frozen=True)
class TreeSet:
    """Float64 columns in a frame's metres; NaN is unknown.

    `boxes` has rows of west, south, east and north, which have no extent for a tree without a crown.
    """

    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    boxes: np.ndarray
    diameter: np.ndarray
    outlines: Shapes | None = None

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        height: np.ndarray | None = None,
        *,
        boxes: np.ndarray | None = None,
        outlines: Shapes | None = None,
        diameter: np.ndarray | None = None,
    ) -> TreeSet:
        """Trees from whatever is known. A crown's diameter defaults to the mean side of its box."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        unknown = np.full(len(x), np.nan)
        if boxes is None and outlines is not None:
            boxes = outlines.bounds()
        if diameter is None and boxes is not None:
            sides = (boxes[:, 2] - boxes[:, 0] + boxes[:, 3] - boxes[:, 1]) / 2
            diameter = np.where(sides > 0, sides, np.nan)
        return cls(
            x,
            y,
            unknown if height is None else np.asarray(height, float),
            np.ascontiguousarray(np.array([x, y, x, y]).T if boxes is None else boxes, float),
            unknown if diameter is None else np.asarray(diameter, float),
            outlines,
        )

    def __len__(self) -> int:
        return len(self.x)

    @property
    def has_crowns(self) -> bool:
        """Whether the trees are drawn as boxes or outlines."""
        return bool((self.boxes[:, 2] > self.boxes[:, 0]).any())

    @property
    def has_heights(self) -> bool:
        return not np.isnan(self.height).all()

    @property
    def crowns(self) -> Shapes:
        """The outlines, or else the boxes."""
        return Shapes.boxes(self.boxes) if self.outlines is None else self.outlines

    def take(self, which: np.ndarray) -> TreeSet:
        """The trees at these indices, or where this mask is true."""
        outlines = None if self.outlines is None else self.outlines.take(which)
        return TreeSet(
            self.x[which],
            self.y[which],
            self.height[which],
            self.boxes[which],
            self.diameter[which],
            outlines,
        )
