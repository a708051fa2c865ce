"""Stems by diameter class: as tallied on plots, and as estimated from the plots that are most alike."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.quantities import basal_area
from ..runtime.arithmetic import ratio
from ..runtime.json_fields import JsonField
from .regressions import ALL_METRICS

CLASS_CM = 5.0
_MAX_CLASSES = 400
# The metrics by which a cell resembles a plot, where they are known.
_LIKENESS = ("height_top", "h50", "h25", "height_cv", "trees", "crown_mean")
# Of the weights' bell, in standard deviations of the metrics. The widest pools all plots.
_WIDTHS = (100.0, 2.0, 1.4, 1.0, 0.7, 0.5)
# All plots together have this share in every estimate, so that no class is ruled out by a few.
_POOLED_SHARE = 0.1
_CELLS_AT_ONCE = 2000
_MAX_TILT, _HALVINGS = 12.0, 40


class ClassTally(NamedTuple):
    """Stems and m² per hectare. Each row is a plot or a stand, and each column 5 cm more, from 0."""

    stems: np.ndarray
    basal: np.ndarray

    @classmethod
    def from_stems(cls, dbh: np.ndarray, per_ha: np.ndarray, owner: np.ndarray, owners: int) -> ClassTally:
        counted = np.isfinite(dbh) & (per_ha > 0)
        dbh, per_ha, column = dbh[counted], per_ha[counted], class_of(dbh[counted])
        width = int(column.max(initial=0)) + 1
        place = owner[counted] * width + column
        sums = (np.bincount(place, each, owners * width) for each in (per_ha, per_ha * basal_area(dbh)))
        return cls(*(each.reshape(owners, width) for each in sums))

    def take(self, rows: np.ndarray) -> ClassTally:
        return ClassTally(self.stems[rows], self.basal[rows])

    def widened(self, width: int) -> ClassTally:
        return ClassTally(*(np.pad(each, ((0, 0), (0, max(width - each.shape[1], 0)))) for each in self))

    def matched(self, stems: np.ndarray, basal: np.ndarray) -> ClassTally:
        """The nearest classes that add up to these stems and this basal area in each row.

        Shares are tilted by exp(t · diameter), with the t that gives the mean stem its basal area.
        """
        sizes, target = ratio(self.basal, self.stems, 0.0), ratio(basal, stems)
        reach = np.sqrt(ratio(sizes, sizes.max(axis=1, keepdims=True), 0.0))
        low, high = (np.full(len(stems), end * _MAX_TILT) for end in (-1, 1))
        for _ in range(_HALVINGS):
            tilt = (low + high) / 2
            shares = _shares(self.stems * np.exp(tilt[:, None] * reach))
            too_thick = (shares * sizes).sum(axis=1) > target
            low, high = np.where(too_thick, low, tilt), np.where(too_thick, tilt, high)
        shares = np.where(np.isnan(target)[:, None], _shares(self.stems), shares)
        basal = np.where(np.isnan(basal), stems * (shares * sizes).sum(axis=1), basal)
        return ClassTally(shares * stems[:, None], _shares(shares * sizes) * basal[:, None])


def class_of(dbh: np.ndarray) -> np.ndarray:
    return np.minimum(dbh // CLASS_CM, _MAX_CLASSES - 1).astype(np.int64)


def class_error(observed: np.ndarray, estimated: np.ndarray) -> float:
    """The summed absolute error in stems, as a share of all stems, in classes of 10 cm between 20 and 50."""
    difference = estimated - observed
    starts = [start for start in (0, 4, 6, 8, 10) if start < difference.shape[1]]
    return float(np.abs(np.add.reduceat(difference, starts, axis=1)).sum() / observed.sum())


@dataclass(frozen=True)
class ClassModel:
    """Each plot's `shares` of stems by class and its `values` of some `metrics`; and each class's mean stem in m²."""

    metrics: tuple[str, ...]
    values: np.ndarray
    shares: np.ndarray
    sizes: np.ndarray
    width: float

    @classmethod
    def fit(cls, metrics: Mapping[str, np.ndarray], tally: ClassTally, groups: np.ndarray) -> ClassModel:
        """The bell's width is that at which the other groups' plots best give each plot's shares."""
        stocked = tally.stems.any(axis=1)
        names = tuple(name for name in _LIKENESS if name in metrics)
        values, shares = np.column_stack([metrics[n] for n in names])[stocked], _shares(tally.stems[stocked])
        sizes = ratio(tally.basal.sum(axis=0), tally.stems.sum(axis=0), 0.0)
        distances = _distances(values, values)
        distances[np.equal.outer(groups[stocked], groups[stocked])] = 1e9

        def error(width: float) -> float:
            return float(np.abs((_weights(distances, width) @ shares - shares).cumsum(axis=1)).sum())

        return cls(names, values, shares, sizes, min(_WIDTHS, key=error))

    def predict(self, metrics: Mapping[str, np.ndarray]) -> np.ndarray:
        """A row of shares for each cell."""
        known = [i for i, name in enumerate(self.metrics) if name in metrics]
        values = np.column_stack(
            [metrics[self.metrics[i]] for i in known] or [metrics["trees"][:, None][:, :0]]
        )
        chunks = np.array_split(values, len(values) // _CELLS_AT_ONCE + 1)
        weights = (_weights(_distances(chunk, self.values[:, known]), self.width) for chunk in chunks)
        return np.concatenate([each @ self.shares for each in weights])

    def tally(self, stems: np.ndarray) -> ClassTally:
        """From rows of stems by class."""
        return ClassTally(stems, stems * self.sizes)

    @classmethod
    def from_dict(cls, saved: JsonField) -> ClassModel:
        metrics, sizes = saved["metrics"].texts(ALL_METRICS), saved["sizes"].array(None, low=0, high=1e3)
        shares = saved["shares"].array(None, len(sizes), low=0, high=1)
        if not shares.any():
            saved["shares"].refuse("should not be empty")
        values = saved["values"].array(len(shares), len(metrics), low=0)
        return cls(metrics, values, shares, sizes, saved["width"].number(0.01, 1e3))


def _shares(amounts: np.ndarray) -> np.ndarray:
    return ratio(amounts, amounts.sum(axis=1, keepdims=True), 0.0)


def _distances(cells: np.ndarray, plots: np.ndarray) -> np.ndarray:
    """The mean squared difference of each cell from each plot, in the plots' standard deviations."""
    differences = ratio(cells[:, None] - plots, plots.std(axis=0), 0.0)
    return np.square(differences).sum(axis=2) / max(plots.shape[1], 1)


def _weights(distances: np.ndarray, width: float) -> np.ndarray:
    bell = np.exp(-(distances - distances.min(axis=1, keepdims=True)) / (2 * width**2))
    return (1 - _POOLED_SHARE) * _shares(bell) + _POOLED_SHARE / distances.shape[1]
