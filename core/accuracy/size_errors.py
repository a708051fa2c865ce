"""How well the measured sizes of paired trees agree."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.trees import Trees
from .assessment import Assessment, JudgedPlot, Sizes
from .assignment import touching_boxes
from .overlaps import common_areas

# Pollock's classes of crown diameter, in metres.
FINE_CLASSES = (2.6, 3.6, 4.7, 5.8, 6.9, 8.0, 9.1, 10.3, 11.7)
COARSE_CLASSES = (3.6, 5.8, 8.0, 10.3)
# Pouliot reports seedlings over each of these diameters.
SEEDLING_CLASSES = (0.3, 0.6)

_NAN = math.nan


class SizeErrors(NamedTuple):
    """Of detected against true sizes. The line gives the detected size from the true one."""

    pairs: int = 0
    mean: float = _NAN
    bias: float = _NAN
    mae: float = _NAN
    rmse: float = _NAN
    r2: float = _NAN
    slope: float = _NAN
    offset: float = _NAN

    @classmethod
    def from_pairs(cls, found: np.ndarray, true: np.ndarray) -> SizeErrors:
        found, true = _both_known(found, true)
        if not len(true):
            return cls()
        error, line = found - true, (_NAN, _NAN, _NAN)
        if np.ptp(true) > 0 and np.ptp(found) > 0:
            slope = np.cov(true, found)[0, 1] / true.var(ddof=1)
            line = np.corrcoef(true, found)[0, 1] ** 2, slope, found.mean() - slope * true.mean()
        figures = true.mean(), error.mean(), abs(error).mean(), math.sqrt(np.square(error).mean()), *line
        return cls(len(true), *map(float, figures))

    @property
    def mae_percent(self) -> float:
        return 100 * self.mae / self.mean

    @property
    def rmse_percent(self) -> float:
        return 100 * self.rmse / self.mean


class ClassAgreement(NamedTuple):
    """The share of hits whose detected size is in the right class, and the share expected by chance."""

    pairs: int
    agreement: float
    chance: float

    @classmethod
    def of(cls, sizes: Sizes, breaks: Sequence[float]) -> ClassAgreement:
        found, true = (np.digitize(values, breaks) for values in _both_known(sizes.found, sizes.true))
        if not len(true):
            return cls(0, _NAN, _NAN)
        paired, every = (
            np.bincount(classes, minlength=len(breaks) + 1) / len(classes)
            for classes in (true, np.digitize(sizes.references, breaks))
        )
        return cls(len(true), float((found == true).mean()), float(paired @ every))

    @property
    def tau(self) -> float:
        return (self.agreement - self.chance) / (1 - self.chance) if self.chance < 1 else _NAN

    @property
    def standard_error(self) -> float:
        if not self.chance < 1:
            return _NAN
        return math.sqrt(self.agreement * (1 - self.agreement) / self.pairs) / (1 - self.chance)


def one_to_one_errors(assessment: Assessment) -> SizeErrors:
    """Diameter errors of the hits whose crown is the only one lying mostly within the reference crown."""
    return SizeErrors.from_pairs(*map(np.concatenate, zip(*map(_sole_diameters, assessment.plots))))


def site_errors(assessment: Assessment, over: float) -> tuple[float, float, float]:
    """Percent errors of the density, mean diameter and mean height of all crowns wider than `over`."""
    plots = assessment.plots
    image = _totals(
        [(p.found, p.verdict.inside & ~(p.found.height < p.reference.min_height)) for p in plots], over
    )
    field = _totals([(p.reference.trees, p.reference.scored) for p in plots], over)
    density, diameter, height = (100 * (a - b) / b if b else _NAN for a, b in zip(image, field))
    return density, diameter, height


def _totals(counted: Sequence[tuple[Trees, np.ndarray]], over: float) -> list[float]:
    """The number, mean diameter and mean height of the trees that the masks keep."""
    sizes = np.hstack(
        [np.array([t.crown_diameter, t.height])[:, kept & (t.crown_diameter > over)] for t, kept in counted]
    )
    return [sizes.shape[1], *(_NAN if np.isnan(row).all() else float(np.nanmean(row)) for row in sizes)]


def _sole_diameters(plot: JudgedPlot) -> tuple[np.ndarray, np.ndarray]:
    found, reference = plot.found, plot.reference.trees
    i, j = touching_boxes(found.boxes, reference.boxes)
    common, found_area, _ = common_areas(found.crowns, reference.crowns, i, j)
    i, j = i[common > found_area / 2], j[common > found_area / 2]
    partner = np.full(len(reference), -1)
    partner[plot.hits[1]] = plot.hits[0]
    sole = (np.bincount(j, minlength=len(reference))[j] == 1) & (partner[j] == i)
    return found.crown_diameter[i[sole]], reference.crown_diameter[j[sole]]


def _both_known(found: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = ~np.isnan(found + true)
    return found[known], true[known]
