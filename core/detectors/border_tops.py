"""Tops beside nodata, where a working cell, the pixels under it and the mapped area may each end elsewhere."""

from __future__ import annotations

import numpy as np

from ..data.scene import Scene
from ..data.trees import Trees
from ..io.rasters import Raster

# The places in a cell that a top may move to, in cells from its centre.
_PLACES = np.mgrid[-3:4, -3:4].reshape(2, -1) / 7


def onto_data(trees: Trees, scene: Scene, raster: Raster) -> Trees:
    """Moves each top that is on a void pixel to the nearest data in its cell, or else drops its tree.

    A cell is valid if half of it is, so its centre need not be.
    """
    x, y, kept = trees.x.copy(), trees.y.copy(), np.ones(len(trees), bool)
    for tree in beside(~scene.valid, trees, scene, 1):
        row, col = np.floor(raster.grid.locate(x[tree], y[tree]))
        xs, ys = raster.grid.centre(row + _PLACES[0], col + _PLACES[1])
        xs, ys = np.append(x[tree], xs), np.append(y[tree], ys)
        distance = np.where(raster.holds(xs, ys), np.hypot(xs - x[tree], ys - y[tree]), np.inf)
        nearest = distance.argmin()
        x[tree], y[tree], kept[tree] = xs[nearest], ys[nearest], np.isfinite(distance[nearest])
    trees = trees.with_columns(x=x, y=y)
    return trees if kept.all() else trees.take(kept)


def beside(void: np.ndarray, trees: Trees, scene: Scene, reach: int) -> np.ndarray:
    """The indices of the tops within `reach` cells of a `void` one."""
    from scipy import ndimage

    if not len(trees) or not void.any():
        return np.empty(0, np.int64)
    rows, cols = np.floor(scene.grid.locate(trees.x, trees.y)).astype(np.int64)
    near = ndimage.maximum_filter(void, 2 * reach + 1, mode="constant", cval=True)
    return np.flatnonzero(near[rows, cols])
