"""Heights for the stems that have none: from those that were measured, or else by a published curve."""

from __future__ import annotations

import numpy as np

FELDPAUSCH = "Feldpausch et al. (2012), Biogeosciences 9:3381–3403"
MIN_SAMPLE = 3
BREAST_HEIGHT = 1.3

# H = a · (1 − exp(−b · DBH^c)), as the BIOMASS package tabulates it.
TROPICAL_CURVES = {
    "all tropics": (50.874, 0.0420, 0.7840),
    "Africa": (50.096, 0.03711, 0.8291),
    "South America": (42.574, 0.0482, 0.8307),
    "South-east Asia": (57.122, 0.0332, 0.8468),
    "northern Australia": (41.721, 0.0529, 0.7755),
}
# The usual slope and bend of log height over log diameter at 30 cm, and how far forests depart from them.
_USUAL_SHAPE, _SHAPE_SPREAD = np.array([0.0, 0.6, -0.1]), np.array([100.0, 0.2, 0.08])
# A plot or a species gets half of its own departure from the curve once it has this many heights.
_HALF_TRUSTED = 3


def tropical_heights(dbh: np.ndarray, region: str) -> np.ndarray:
    a, b, c = TROPICAL_CURVES[region]
    return a * (1 - np.exp(-b * dbh**c))


def fitted_heights(
    dbh: np.ndarray, height: np.ndarray, sample: np.ndarray, *groupings: np.ndarray
) -> np.ndarray:
    """A height for every diameter, by a curve through the rows of `sample`, raised or lowered for each group.

    The curve is a parabola in logarithms. It keeps the usual shape where the sample is too narrow to show another.
    """
    size, observed = np.log(dbh / 30), np.log(height[sample] - BREAST_HEIGHT)
    terms = np.vander(size[sample], 3, increasing=True)
    shape, noise = _USUAL_SHAPE, 0.15
    for _ in range(5):
        prior = np.diag((noise / _SHAPE_SPREAD) ** 2)
        shape = np.linalg.solve(terms.T @ terms + prior, terms.T @ observed + prior @ _USUAL_SHAPE)
        noise = np.sqrt((np.square(observed - terms @ shape).sum() + 0.1**2) / len(observed))
    level, slope, bend = shape
    if bend < 0:
        size = np.minimum(size, -slope / (2 * bend))
    # Beyond the sample, a curve that bends upwards would soon be absurd.
    bent = size if bend < 0 else np.clip(size, size[sample].min(), size[sample].max())
    logs = level + slope * size + bend * bent**2
    for labels in groupings:
        group = np.unique(labels, return_inverse=True)[1]
        departures = np.bincount(group[sample], observed - logs[sample], group.max() + 1)
        logs = (
            logs
            + (departures / (np.bincount(group[sample], minlength=len(departures)) + _HALF_TRUSTED))[group]
        )
    # A fit to logarithms falls short of the mean.
    return BREAST_HEIGHT + np.exp(logs) * np.exp(observed).sum() / np.exp(logs[sample]).sum()
