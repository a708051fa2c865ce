"""The published clustering of a layer: agglomerative, here by complete linkage.

A matrix of all distances would be quadratic. No cluster is wider than the cut, so only neighbours are compared.
"""

from __future__ import annotations

import numpy as np

from ...filters.grouped import counting_sort
from ...runtime.jit import kernel
from .slices import CELL_MM, Slices


def link_layers(slices: Slices, width: float) -> np.ndarray:
    """Each point's cluster, numbered within its layer. No two points of one are over `width` metres apart."""
    cut, clusters = round(1000 * width), np.empty(len(slices), np.int64)
    rows, cols = (side * CELL_MM // cut + 3 for side in slices.shape)
    # In map order, so that ties fall alike in every tile.
    by_place = np.lexsort((slices.east, slices.south))
    order, starts = counting_sort(slices.layer[by_place], slices.layer.max(initial=0) + 1)
    for points in np.split(by_place[order], starts[1:-1]):
        east, south = slices.east[points], slices.south[points]
        squares = (south // cut + 1) * cols + east // cut + 1
        roots = _link(east, south, cut, squares, cols, *counting_sort(squares, rows * cols))
        clusters[points] = np.unique(roots, return_inverse=True)[1]
    return clusters


@kernel
def _link(
    east: np.ndarray,
    south: np.ndarray,
    cut: int,
    squares: np.ndarray,
    cols: int,
    by_square: np.ndarray,
    starts: np.ndarray,
) -> np.ndarray:
    """The first point of each point's cluster, by following nearest neighbours until two are each other's."""
    roots, chain = np.arange(len(east)), np.empty(len(east), np.int64)
    # A cluster's points form a ring in `following`. It is open until nothing is left within the cut.
    following, is_open = np.arange(len(east)), np.ones(len(east), np.bool_)
    for seed in range(len(east)):
        length = 0
        while length or is_open[seed]:
            if not length:
                chain[0], length = seed, 1
            own, nearest, least = chain[length - 1], -1, cut * cut
            for row in range(-1, 2):
                middle = squares[own] + row * cols
                for place in range(starts[middle - 1], starts[middle + 2]):
                    other = by_square[place]
                    if is_open[other] and other != own:
                        span = _span(east, south, following, own, other, least)
                        if span < least or (span == least and (nearest < 0 or other < nearest)):
                            nearest, least = other, span
            if nearest < 0:
                is_open[own], length = False, length - 1
            elif length > 1 and nearest == chain[length - 2]:
                roots[max(own, nearest)], is_open[max(own, nearest)] = min(own, nearest), False
                following[own], following[nearest] = following[nearest], following[own]
                length -= 2
            else:
                chain[length], length = nearest, length + 1
    for point in range(len(east)):
        roots[point] = roots[roots[point]]
    return roots


@kernel
def _span(
    east: np.ndarray, south: np.ndarray, following: np.ndarray, one: int, other: int, limit: int
) -> int:
    """The greatest squared distance between the points of two clusters, or the first beyond `limit`."""
    a, b, greatest = one, other, 0
    while True:
        greatest = max(greatest, (east[a] - east[b]) ** 2 + (south[a] - south[b]) ** 2)
        b = following[b]
        if b == other:
            a = following[a]
        if greatest > limit or (a == one and b == other):
            return greatest
