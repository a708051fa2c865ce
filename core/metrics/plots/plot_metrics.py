"""What a model sees of each plot or cell: its trees, and metrics over them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...data.trees import Trees
from ...runtime.arithmetic import ratio
from .cells import Members, weighted_means

TOP_TREES_PER_HA = 100

# Each metric of the trees, and the columns of theirs that it needs.
TREE_METRICS = {
    "trees": (),
    "height_sum": ("height_m",),
    "height_squares": ("height_m",),
    "height_mean": ("height_m",),
    "height_cv": ("height_m",),
    "height_top": ("height_m",),
    "h25": ("height_m",),
    "h50": ("height_m",),
    "h75": ("height_m",),
    "crown_cover": ("crown_d_m",),
    "crown_mean": ("crown_d_m",),
    "crown_volume": ("height_m", "crown_d_m"),
    "crown_volume_squares": ("height_m", "crown_d_m"),
    "crown_mass": ("height_m", "crown_d_m"),
    "broadleaf_share": ("broadleaf",),
    "broadleaf_volume": ("height_m", "crown_d_m", "broadleaf"),
}
TREE_COLUMNS = ("height_m", "crown_d_m", "broadleaf")


@dataclass(frozen=True)
class PlotMetrics:
    """Field plots, or the cells of a stand that are treated as such. `plot` is the index of each tree's.

    `trees` has `stems`, the `row` of each in its table, and those of `TREE_COLUMNS` that are known.
    Sums among `metrics` are per hectare.
    """

    hectares: np.ndarray
    metrics: Mapping[str, np.ndarray]
    plot: np.ndarray
    trees: Trees

    @classmethod
    def from_trees(
        cls, table: Trees, members: Members, hectares: np.ndarray, canopy_metrics: Mapping[str, np.ndarray]
    ) -> PlotMetrics:
        plot, trees = members.owner, {"stems": table["stems"][members.point], "row": members.point}
        for name in filter(table.knows, TREE_COLUMNS):
            trees[name] = _filled(table[name][members.point], plot, len(hectares), np.nanmean(table[name]))
        return cls(hectares, {**_tree_metrics(trees, plot, hectares), **canopy_metrics}, plot, Trees(trees))

    def __len__(self) -> int:
        return len(self.hectares)

    def has(self, column: str) -> bool:
        return column in self.trees.columns

    @property
    def wooded(self) -> np.ndarray:
        return self.metrics["trees"] > 0

    @property
    def has_canopy(self) -> np.ndarray:
        """Which plots are reached by all the canopy data that was measured."""
        means = (self.metrics.get(name, 0.0) for name in ("chm_mean", "points_mean"))
        return np.isfinite(sum(means, np.zeros(len(self))))

    def take(self, keep: np.ndarray) -> PlotMetrics:
        """The plots where this mask is true."""
        kept = keep[self.plot]
        return PlotMetrics(
            self.hectares[keep],
            {name: values[keep] for name, values in self.metrics.items()},
            (np.cumsum(keep) - 1)[self.plot[kept]],
            self.trees.take(kept),
        )

    def per_hectare(self, tree_values: np.ndarray) -> np.ndarray:
        return ratio(np.bincount(self.plot, self.trees["stems"] * tree_values, len(self)), self.hectares, 0.0)


class RankedHeights:
    """Each plot's trees in order of height, where a tree counts for its weight."""

    def __init__(self, plot: np.ndarray, height: np.ndarray, weight: np.ndarray, plots: int) -> None:
        order = np.lexsort((height, plot))
        self._plot, self._height, self._weight = plot[order], height[order], weight[order]
        self._totals = np.bincount(plot, weight, plots)
        self._through = np.cumsum(self._weight) - (np.cumsum(self._totals) - self._totals)[self._plot]

    def quantile(self, share: float) -> np.ndarray:
        """Element ⌊share × count⌋ of the ascending heights; 0 where there are none."""
        reached = np.flatnonzero(self._through > share * self._totals[self._plot] + 1e-6)
        first = reached[np.diff(self._plot[reached], prepend=-1) > 0]
        return np.bincount(self._plot[first], self._height[first], len(self._totals))

    def top(self, hectares: np.ndarray) -> np.ndarray:
        """The mean of the 100 tallest on each hectare; NaN where there are none."""
        wanted = np.maximum(np.round(TOP_TREES_PER_HA * hectares), 1)
        weight = np.clip(self._through - (self._totals - wanted)[self._plot], 0, self._weight)
        return weighted_means(self._plot, self._height, weight, len(hectares))


def _filled(values: np.ndarray, plot: np.ndarray, plots: int, otherwise: float) -> np.ndarray:
    """Unknown values take the mean of their plot."""
    known = np.isfinite(values)
    if known.all():
        return values
    means = weighted_means(plot, np.nan_to_num(values), known, plots)
    return np.where(known, values, np.nan_to_num(means, nan=otherwise)[plot])


def _tree_metrics(
    trees: Mapping[str, np.ndarray], plot: np.ndarray, hectares: np.ndarray
) -> dict[str, np.ndarray]:
    def total(values: np.ndarray | float) -> np.ndarray:
        return ratio(np.bincount(plot, trees["stems"] * values, len(hectares)), hectares, 0.0)

    height, crown, broadleaf = (trees.get(name, np.zeros(len(plot))) for name in TREE_COLUMNS)
    area, ranked = np.pi / 4 * crown**2, RankedHeights(plot, height, trees["stems"], len(hectares))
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
