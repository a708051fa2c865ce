"""What a model sees of each plot or cell: its trees, and metrics over them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...runtime.arithmetic import ratio
from .cells import Members
from .tree_table import TreeTable

TOP_TREES_PER_HA = 100

# Each metric of the trees, and the columns of theirs that it needs.
TREE_METRICS = {
    "trees": (),
    "height_sum": ("height",),
    "height_squares": ("height",),
    "height_mean": ("height",),
    "height_cv": ("height",),
    "height_top": ("height",),
    "h25": ("height",),
    "h50": ("height",),
    "h75": ("height",),
    "crown_cover": ("crown_d",),
    "crown_mean": ("crown_d",),
    "crown_volume": ("height", "crown_d"),
    "crown_volume_squares": ("height", "crown_d"),
    "crown_mass": ("height", "crown_d"),
    "broadleaf_share": ("broadleaf",),
    "broadleaf_volume": ("height", "crown_d", "broadleaf"),
}
TREE_COLUMNS = ("height", "crown_d", "broadleaf")


@dataclass(frozen=True)
class PlotMetrics:
    """Plots or cells, called units. Each of `trees`' columns has a value for each entry of `unit`.

    `trees` has `stems`, and those of `TREE_COLUMNS` that are known. Sums among `metrics` are per hectare.
    """

    hectares: np.ndarray
    metrics: Mapping[str, np.ndarray]
    unit: np.ndarray
    trees: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls, table: TreeTable, members: Members, hectares: np.ndarray, area_metrics: Mapping[str, np.ndarray]
    ) -> PlotMetrics:
        unit, trees = members.owner, {"stems": table["stems"][members.point]}
        for name in filter(table.knows, TREE_COLUMNS):
            trees[name] = _filled(table[name][members.point], unit, len(hectares), np.nanmean(table[name]))
        return cls(hectares, {**_tree_metrics(trees, unit, hectares), **area_metrics}, unit, trees)

    def __len__(self) -> int:
        return len(self.hectares)

    @property
    def wooded(self) -> np.ndarray:
        return self.metrics["trees"] > 0

    def take(self, keep: np.ndarray) -> PlotMetrics:
        """The units where this mask is true."""
        kept = keep[self.unit]
        return PlotMetrics(
            self.hectares[keep],
            {name: values[keep] for name, values in self.metrics.items()},
            (np.cumsum(keep) - 1)[self.unit[kept]],
            {name: values[kept] for name, values in self.trees.items()},
        )

    def per_hectare(self, tree_values: np.ndarray) -> np.ndarray:
        return ratio(np.bincount(self.unit, self.trees["stems"] * tree_values, len(self)), self.hectares, 0.0)


class RankedHeights:
    """Each unit's trees in order of height, where a tree counts for its weight."""

    def __init__(self, unit: np.ndarray, height: np.ndarray, weight: np.ndarray, units: int) -> None:
        order = np.lexsort((height, unit))
        self._unit, self._height, self._weight = unit[order], height[order], weight[order]
        self._totals = np.bincount(unit, weight, units)
        self._through = np.cumsum(self._weight) - (np.cumsum(self._totals) - self._totals)[self._unit]

    def quantile(self, share: float) -> np.ndarray:
        """Element ⌊share × count⌋ of the ascending heights; 0 where there are none."""
        reached = np.flatnonzero(self._through > share * self._totals[self._unit] + 1e-6)
        first = reached[np.diff(self._unit[reached], prepend=-1) > 0]
        return np.bincount(self._unit[first], self._height[first], len(self._totals))

    def top(self, hectares: np.ndarray) -> np.ndarray:
        """The mean of the 100 tallest on each hectare; NaN where there are none."""
        wanted = np.maximum(np.round(TOP_TREES_PER_HA * hectares), 1)
        weight = np.clip(self._through - (self._totals - wanted)[self._unit], 0, self._weight)
        units = len(hectares)
        return ratio(
            np.bincount(self._unit, weight * self._height, units), np.bincount(self._unit, weight, units)
        )


def _filled(values: np.ndarray, unit: np.ndarray, units: int, otherwise: float) -> np.ndarray:
    """Unknown values take the mean of their unit."""
    known = np.isfinite(values)
    if known.all():
        return values
    means = ratio(np.bincount(unit[known], values[known], units), np.bincount(unit, known, units), otherwise)
    return np.where(known, values, means[unit])


def _tree_metrics(
    trees: Mapping[str, np.ndarray], unit: np.ndarray, hectares: np.ndarray
) -> dict[str, np.ndarray]:
    def total(values: np.ndarray | float) -> np.ndarray:
        return ratio(np.bincount(unit, trees["stems"] * values, len(hectares)), hectares, 0.0)

    height, crown, broadleaf = (trees.get(name, np.zeros(len(unit))) for name in TREE_COLUMNS)
    area, ranked = np.pi / 4 * crown**2, RankedHeights(unit, height, trees["stems"], len(hectares))
    count, heights, squares = total(1.0), total(height), total(height**2)
    metrics = {
        "trees": count,
        "height_sum": heights,
        "height_squares": squares,
        "height_mean": ratio(heights, count, 0.0),
        "height_cv": np.sqrt(np.maximum(ratio(squares * count, heights**2, 1.0) - 1, 0)),
        "height_top": np.nan_to_num(ranked.top(hectares)),
        **{f"h{percent}": ranked.quantile(percent / 100) for percent in (25, 50, 75)},
        "crown_cover": total(area) / 10_000,
        "crown_mean": ratio(total(crown), count, 0.0),
        "crown_volume": total(area * height),
        "crown_volume_squares": total(area * height**2),
        "crown_mass": total((height * crown) ** 1.79),
        "broadleaf_share": ratio(total(broadleaf), count, 0.0),
        "broadleaf_volume": total(broadleaf * area * height),
    }
    return {name: values for name, values in metrics.items() if trees.keys() >= set(TREE_METRICS[name])}
