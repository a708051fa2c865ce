"""How well the measured sizes of paired trees agree."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.trees import Trees
from ..ml import metrics
from .assessment import AssessedPlot, Assessment, ScoredSizes
from .assignment import touching_boxes
from .matching import common_areas

# Pollock's classes of crown diameter, in metres.
FINE_CLASSES = (2.6, 3.6, 4.7, 5.8, 6.9, 8.0, 9.1, 10.3, 11.7)
COARSE_CLASSES = (3.6, 5.8, 8.0, 10.3)
# Pouliot reports seedlings over each of these diameters.
SEEDLING_CLASSES = (0.3, 0.6)


class SizeErrors(NamedTuple):
    """Of detected against reference sizes, in metres. `r2` is that of the line of detected on reference."""

    pairs: int = 0
    bias: float = math.nan
    mae: float = math.nan
    mae_percent: float = math.nan
    rmse: float = math.nan
    rmse_percent: float = math.nan
    r2: float = math.nan
    slope: float = math.nan
    offset: float = math.nan

    @classmethod
    def from_pairs(cls, detected: np.ndarray, reference: np.ndarray) -> SizeErrors:
        detected, reference = _both_known(detected, reference)
        if not len(reference):
            return cls()
        mean, bias = float(reference.mean()), metrics.bias(reference, detected)
        mae, rmse = metrics.mae(reference, detected), metrics.rmse(reference, detected)
        errors = cls(len(reference), bias, mae, 100 * mae / mean, rmse, 100 * rmse / mean)
        if np.ptp(reference) == 0 or np.ptp(detected) == 0:
            return errors
        slope = float(np.cov(reference, detected)[0, 1] / reference.var(ddof=1))
        r2 = float(np.corrcoef(reference, detected)[0, 1] ** 2)
        return errors._replace(r2=r2, slope=slope, offset=float(detected.mean()) - slope * mean)


class ClassAgreement(NamedTuple):
    """The share of hits whose detected size is in the right class, and the share expected by chance."""

    pairs: int
    agreement: float
    chance: float

    @classmethod
    def from_sizes(cls, sizes: ScoredSizes, breaks: Sequence[float]) -> ClassAgreement:
        detected, reference = np.digitize(_both_known(sizes.detected, sizes.reference), breaks)
        if not len(reference):
            return cls(0, math.nan, math.nan)
        share_of_hits, share_of_all = (
            np.bincount(classes, minlength=len(breaks) + 1) / len(classes)
            for classes in (reference, np.digitize(sizes.all_references, breaks))
        )
        return cls(len(reference), float((detected == reference).mean()), float(share_of_hits @ share_of_all))

    @property
    def tau(self) -> float:
        return (self.agreement - self.chance) / (1 - self.chance) if self.chance < 1 else math.nan

    @property
    def standard_error(self) -> float:
        if not self.chance < 1:
            return math.nan
        return math.sqrt(self.agreement * (1 - self.agreement) / self.pairs) / (1 - self.chance)


def one_to_one_errors(assessment: Assessment) -> SizeErrors:
    """Diameter errors of the hits whose crown is the only one lying mostly within the reference crown."""
    return SizeErrors.from_pairs(*map(np.concatenate, zip(*map(_one_to_one_diameters, assessment.plots))))


def site_errors(assessment: Assessment, min_diameter: float) -> list[float]:
    """Percent errors of the density, mean diameter and mean height of all crowns wider than `min_diameter`."""
    detected = [
        plot.detected.take(plot.result.inside & ~(plot.detected.height < plot.reference.min_height))
        for plot in assessment.plots
    ]
    reference = [plot.reference.trees.take(plot.reference.scored) for plot in assessment.plots]
    return [
        100 * (estimated - observed) / observed if observed else math.nan
        for estimated, observed in zip(_totals(detected, min_diameter), _totals(reference, min_diameter))
    ]


def _totals(plots: Sequence[Trees], min_diameter: float) -> list[float]:
    """The number, mean diameter and mean height of the trees."""
    sizes = np.hstack([[trees.crown_diameter, trees.height] for trees in plots])
    sizes = sizes[:, sizes[0] > min_diameter]
    return [sizes.shape[1], *(math.nan if np.isnan(row).all() else float(np.nanmean(row)) for row in sizes)]


def _one_to_one_diameters(plot: AssessedPlot) -> tuple[np.ndarray, np.ndarray]:
    detected, reference = plot.detected, plot.reference.trees
    i, j = touching_boxes(detected.boxes, reference.boxes)
    common, detected_area, _ = common_areas(detected.crowns, reference.crowns, i, j)
    i, j = i[common > detected_area / 2], j[common > detected_area / 2]
    partner = np.full(len(reference), -1)
    partner[plot.hits[1]] = plot.hits[0]
    sole = (np.bincount(j, minlength=len(reference))[j] == 1) & (partner[j] == i)
    return detected.crown_diameter[i[sole]], reference.crown_diameter[j[sole]]


def _both_known(detected: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = ~np.isnan(detected + reference)
    return detected[known], reference[known]
