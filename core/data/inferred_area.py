"""The mapped area as far as the trees alone can tell, for layers that do not record it."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from ..geometry.grid import Grid, Window
from .mapped_area import BLOCK, EMPTY, FULL, MappedArea, Place, block_window, by_block
from .trees import Trees

# Ground is open where a circle of this radius fits between the crowns. Smaller gaps belong to the forest.
_OPEN_M = 15
_MARGIN_M = 64
# Where no crown is cut, only a stand this far beyond all of them is taken to be off the data.
_BEYOND_M = 100.0


class InferredArea(MappedArea):
    """Open ground has no data where the nearest crown is cut by the data's border; otherwise it is a clearing.

    With `wooded_only`, all open ground is left out.
    """

    tolerance, doubtful_m2 = 0.1, np.pi * _OPEN_M**2

    def __init__(self, trees: Trees, wooded_only: bool = False) -> None:
        self._x, self._y, self._diameter = trees.x, trees.y, trees.crown_diameter
        self._placed, self._cut = np.flatnonzero(np.isfinite(trees.x)), trees["edge"] > 0
        self._wooded_only, self._has_border = wooded_only, bool(self._cut.any())
        self._cache: dict[Place, np.ndarray] = {}
        x, y = (trees.x[self._placed], trees.y[self._placed]) if trees.knows("x") else np.zeros((2, 1))
        self.grid = Grid.covering((x.min(), y.min(), x.max(), y.max()), 1.0)
        beyond = _BEYOND_M if trees.knows("x") and not trees.origin.from_field else np.inf
        self.bounds = x.min() - beyond, y.min() - beyond, x.max() + beyond, y.max() + beyond

    def windows(self) -> list[Window]:
        reach = _MARGIN_M if self._wooded_only else 0
        limit = self.grid.extent.grown(reach)
        return [block_window(place).grown(_MARGIN_M) & limit for place in self._by_block]

    def block(self, place: Place) -> np.ndarray:
        if not (self._has_border or self._wooded_only):
            return FULL
        if place not in self._cache:
            mask = self._infer(place)
            self._cache[place] = FULL if mask.all() else mask if mask.any() else EMPTY
        return self._cache[place]

    def _infer(self, place: Place) -> np.ndarray:
        core = block_window(place)
        padded = core.grown(_MARGIN_M)
        around = itertools.product(range(place[0] - 1, place[0] + 2), range(place[1] - 1, place[1] + 2))
        near = np.concatenate([self._by_block.get(other, self._placed[:0]) for other in around])
        near = near[padded.holds(*self._cells(near))]
        if not len(near):
            return EMPTY if self._wooded_only or self._nearest_is_cut(core) else FULL
        rows, cols = self._cells(near)
        rows, cols, cut = rows - padded.row, cols - padded.col, self._cut[near]
        squares = np.zeros(np.array(padded.shape) // _OPEN_M + 1, bool)
        squares[rows // _OPEN_M, cols // _OPEN_M] = True
        if squares[:-1, :-1].all() or not (self._wooded_only or cut.any()):
            return FULL

        from scipy.ndimage import distance_transform_edt

        tree_at = np.full(padded.shape, -1)
        tree_at[rows, cols] = np.arange(len(near))
        distance, nearest = distance_transform_edt(tree_at < 0, return_indices=True)
        nearest = tree_at[nearest[0], nearest[1]]
        radius = np.where(cut, 1.0, np.fmax(self._diameter[near] / 2, 1.0))
        centres = (distance - radius[nearest] > _OPEN_M) & (cut[nearest] | self._wooded_only)
        if not centres.any():
            return FULL
        return (distance_transform_edt(~centres) > _OPEN_M)[core.within(padded)]

    def _cells(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.cells_of(self._x[which], self._y[which])

    def _nearest_is_cut(self, window: Window) -> bool:
        _, nearest = self._search.query(self.grid.centre(window.row + BLOCK / 2, window.col + BLOCK / 2))
        return bool(self._cut[self._placed[nearest]])

    @functools.cached_property
    def _search(self) -> Any:
        from scipy.spatial import KDTree

        tops = np.column_stack([self._x[self._placed], self._y[self._placed]])
        return KDTree(tops, leafsize=64, balanced_tree=False)

    @functools.cached_property
    def _by_block(self) -> dict[Place, np.ndarray]:
        return {place: self._placed[which] for place, which in by_block(*self._cells(self._placed)).items()}
