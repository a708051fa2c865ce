"""Chooses among overlapping candidates, region by region, on a lattice that no tiling moves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....runtime.jit import kernel
from ..correlate.candidates import CandidateCrowns
from ..render.library import TemplateFamily
from .annealing import SelectionObjective, anneal

# The published window of 51 cells and margin of 20, over the reach of the largest published crown.
_WINDOW_REACHES, _MARGIN_REACHES = 3.0, 1.17


class Regions(NamedTuple):
    """Square windows of `size` cells, each decided together with a `margin` around it."""

    size: int
    margin: int

    @classmethod
    def for_reach(cls, reach: int) -> Regions:
        return cls(math.ceil(_WINDOW_REACHES * reach), math.ceil(_MARGIN_REACHES * reach))


def resolve_conflicts(
    candidates: CandidateCrowns,
    probability: np.ndarray,
    objective: SelectionObjective,
    regions: Regions,
    origin: tuple[int, int] = (0, 0),
    seed: int = 1,
) -> np.ndarray:
    """The indices of the chosen candidates. `origin` is the scene's first cell on the whole grid."""
    if not len(candidates):
        return np.empty(0, np.int64)
    rows, cols = candidates.rows.astype(np.int64) + origin[0], candidates.cols.astype(np.int64) + origin[1]
    family, runs = candidates.family.astype(np.int64), _run_lengths(candidates.families)
    area = np.array([len(each.offsets) for each in candidates.families], float)[family]
    probability = probability.astype(float)
    order = np.lexsort((family, cols, rows))
    size, margin = regions
    chosen = []
    for down in np.unique(rows // size).tolist():
        first, last = np.searchsorted(rows[order], [down * size - margin, (down + 1) * size + margin])
        strip = order[first:last]
        strip = strip[np.argsort(cols[strip], kind="stable")]
        strip_cols = cols[strip]
        for across in np.unique(strip_cols[rows[strip] // size == down] // size).tolist():
            first, last = np.searchsorted(strip_cols, [across * size - margin, (across + 1) * size + margin])
            members = strip[first:last]
            crowns = rows[members], cols[members], family[members], runs
            own_seed = (seed * 1_000_003 + down * 10_007 + across) % 2**31
            links, covered = _overlaps(*crowns), _covered_cells(*crowns)
            kept = members[anneal(probability[members], area[members], links, covered, objective, own_seed)]
            chosen.append(kept[(rows[kept] // size == down) & (cols[kept] // size == across)])
    return _without_nested(candidates, probability, np.concatenate(chosen))


def _without_nested(candidates: CandidateCrowns, probability: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Drops each crown whose centroid lies in a more probable one, which mends the seams between regions."""
    chosen = chosen[
        np.lexsort(
            [key[chosen] for key in (candidates.cols, candidates.rows, candidates.correlation, probability)]
        )
    ]
    reach = max(family.reach for family in candidates.families)
    height, width = (int(axis.max()) + 2 * reach + 1 for axis in (candidates.rows, candidates.cols))
    apexes = (candidates.rows[chosen].astype(np.int64) + reach) * width + candidates.cols[chosen] + reach
    masks = [family.offsets @ [width, 1] for family in candidates.families]
    best = np.zeros(height * width, np.int32)
    for rank, (apex, family) in enumerate(zip(apexes, candidates.family[chosen])):
        best[apex + masks[family]] = rank
    centroids = np.array([family.centroid @ [width, 1] for family in candidates.families])[
        candidates.family[chosen]
    ]
    return np.sort(chosen[best[apexes + centroids] <= np.arange(len(chosen))])


def _run_lengths(families: Sequence[TemplateFamily]) -> np.ndarray:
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
    pairs: np.ndarray = np.empty((16 * len(rows), 4), np.int64)
    count = 0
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
def _covered_cells(rows: np.ndarray, cols: np.ndarray, family: np.ndarray, runs: np.ndarray) -> int:
    """The number of cells in at least one of the crowns, which come in the order of their columns."""
    span, top, bottom = runs.shape[1], rows[0], rows[0]
    for row in rows:
        top, bottom = min(top, row), max(bottom, row)
    covered, count = np.zeros((bottom - top + span, cols[-1] - cols[0] + span), np.bool_), 0
    for i in range(len(rows)):
        left = cols[i] - cols[0] + span // 2
        for row in range(span):
            for col in range(left + runs[family[i], row, 0], left + runs[family[i], row, 1]):
                count += not covered[rows[i] - top + row, col]
                covered[rows[i] - top + row, col] = True
    return count
