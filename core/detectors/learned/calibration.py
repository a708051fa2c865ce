"""Turns the height of a peak into a probability, and chooses the threshold, from held-out plots."""

from __future__ import annotations

import numpy as np

from ...accuracy.scoring import ReferencePlot
from ...data.trees import Trees
from ...ml.logistic import Logistic, fit_logistic
from .centres import FAINTEST

# The heights of a peak, from high to low, at which detections are counted.
_CUTS = np.linspace(0.9**0.5, FAINTEST**0.5, 48) ** 2
_LEAST_SLOPE = 0.1


def sweep(reference: ReferencePlot, found: Trees, peak: np.ndarray) -> np.ndarray:
    """(cut, 3): the hits, misses and false trees among the detections that reach each cut."""
    inside = reference.outline.contains(0, found.x, found.y)
    return np.array([reference.match(found.take(peak >= cut), inside[peak >= cut]).counts for cut in _CUTS])


def calibrated(tallies: np.ndarray) -> Logistic:
    """The chance that a detection adds a hit and not a false tree, by the log of its peak."""
    hits, _, false = np.maximum(np.diff(tallies, axis=0, prepend=0), 0).T
    logs = np.log((_CUTS + np.append(1, _CUTS[:-1])) / 2)
    # One invented detection of each kind keeps the curve rising where there are hardly any.
    hits[0], false[-1] = hits[0] + 1, false[-1] + 1
    curve = fit_logistic(np.tile(logs, 2), np.repeat([1, 0], len(logs)), np.append(hits, false), ridge=1.0)
    return Logistic(curve.intercept, np.maximum(curve.slopes, _LEAST_SLOPE))


def best_cut(tallies: np.ndarray) -> float:
    """The least height of a peak that gives the best F1, averaged with its neighbours to steady it."""
    hits, misses, false = tallies.T
    f1 = 2 * hits / np.maximum(2 * hits + misses + false, 1)
    return float(_CUTS[np.convolve(np.pad(f1, 2, "edge"), [1, 2, 3, 2, 1], "valid").argmax()])
