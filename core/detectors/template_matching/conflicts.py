"""Chooses among overlapping candidates, region by region, on a lattice that no tiling moves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.jit import kernel
from .annealing import Objective, anneal
from .candidates import Candidates
from .library import Family

# The published window of 51 cells and margin of 20, over the reach of the largest published crown.
_WINDOW_REACHES, _MARGIN_REACHES = 3.0, 1.17


class Regions(NamedTuple):
    """Square windows of `size` cells, each decided together with a `margin` around it."""

    size: int
    margin: int

    @classmethod
    def for_reach(cls, reach: int) -> Regions:
        return cls(math.ceil(_WINDOW_REACHES * reach), math.ceil(_MARGIN_REACHES * reach))


def resolve(
    found: Candidates,
    probability: np.ndarray,
    objective: Objective,
    regions: Regions,
    origin: tuple[int, int] = (0, 0),
    seed: int = 1,
) -> np.ndarray:
    """The indices of the chosen candidates. `origin` is the scene's first cell on the whole grid."""
    if not len(found):
        return np.empty(0, np.int64)
    rows, cols = found.rows.astype(np.int64) + origin[0], found.cols.astype(np.int64) + origin[1]
    family, runs = found.family.astype(np.int64), _runs(found.families)
    area = np.array([len(each.offsets) for each in found.families], float)[family]
    probability = probability.astype(float)
    order = np.lexsort((family, cols, rows))
    size, margin = regions
    chosen = []
    for down in np.unique(rows // size).tolist():
        first, last = np.searchsorted(rows[order], [down * size - margin, (down + 1) * size + margin])
        band = order[first:last]
        band = band[np.argsort(cols[band], kind="stable")]
        band_cols = cols[band]
        for across in np.unique(band_cols[rows[band] // size == down] // size).tolist():
            first, last = np.searchsorted(band_cols, [across * size - margin, (across + 1) * size + margin])
            members = band[first:last]
            crowns = rows[members], cols[members], family[members], runs
            own_seed = (seed * 1_000_003 + down * 10_007 + across) % 2**31
            links, covered = _overlaps(*crowns), _covered(*crowns)
            kept = members[anneal(probability[members], area[members], links, covered, objective, own_seed)]
            chosen.append(kept[(rows[kept] // size == down) & (cols[kept] // size == across)])
    return _not_overtopped(found, probability, np.concatenate(chosen))


def _not_overtopped(found: Candidates, probability: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Drops each crown whose centroid lies in a more probable one, which mends the seams between regions."""
    chosen = chosen[
        np.lexsort([key[chosen] for key in (found.cols, found.rows, found.correlation, probability)])
    ]
    reach = max(family.reach for family in found.families)
    height, width = (int(axis.max()) + 2 * reach + 1 for axis in (found.rows, found.cols))
    apexes = (found.rows[chosen].astype(np.int64) + reach) * width + found.cols[chosen] + reach
    masks = [family.offsets @ [width, 1] for family in found.families]
    best = np.zeros(height * width, np.int32)
    for rank, (apex, family) in enumerate(zip(apexes, found.family[chosen])):
        best[apex + masks[family]] = rank
    centroids = np.array([family.centroid @ [width, 1] for family in found.families])[found.family[chosen]]
    return np.sort(chosen[best[apexes + centroids] <= np.arange(len(chosen))])


def _runs(families: Sequence[Family]) -> np.ndarray:
    """Masks are convex, so each row of one is a run: (family, row, its first column and the one past its last)."""
    reach = max(family.reach for family in families)
    runs = np.zeros((len(families), 2 * reach + 1, 2), np.int64)
    for own, family in zip(runs, families):
        rows, firsts, counts = np.unique(family.offsets[:, 0], return_index=True, return_counts=True)
        own[rows + reach] = family.offsets[firsts, 1, None] + np.outer(counts, [0, 1])
    return runs


@kernel
def _overlaps(rows: np.ndarray, cols: np.ndarray, family: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """A row for each overlapping pair: both crowns, their common cells, and whether they share an apex.

    The crowns must come in the order of their columns.
    """
    span = runs.shape[1]
    pairs, count = np.empty((16 * len(rows), 4), np.int64), 0
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            down, across, common = rows[j] - rows[i], cols[j] - cols[i], 0
            if across >= span:
                break
            for row in range(max(down, 0), min(span + down, span)):
                start = max(runs[family[i], row, 0], runs[family[j], row - down, 0] + across)
                common += max(
                    min(runs[family[i], row, 1], runs[family[j], row - down, 1] + across) - start, 0
                )
            same_apex = down == 0 and across == 0
            if common or same_apex:
                if count == len(pairs):
                    pairs = np.concatenate((pairs, pairs))
                pairs[count, 0], pairs[count, 1], pairs[count, 2], pairs[count, 3] = i, j, common, same_apex
                count += 1
    return pairs[:count]


@kernel
def _covered(rows: np.ndarray, cols: np.ndarray, family: np.ndarray, runs: np.ndarray) -> int:
    """The number of cells in at least one of the crowns, which come in the order of their columns."""
    span, top, bottom = runs.shape[1], rows[0], rows[0]
    for row in rows:
        top, bottom = min(top, row), max(bottom, row)
    seen, count = np.zeros((bottom - top + span, cols[-1] - cols[0] + span), np.bool_), 0
    for i in range(len(rows)):
        left = cols[i] - cols[0] + span // 2
        for row in range(span):
            for col in range(left + runs[family[i], row, 0], left + runs[family[i], row, 1]):
                count += not seen[rows[i] - top + row, col]
                seen[rows[i] - top + row, col] = True
    return count
