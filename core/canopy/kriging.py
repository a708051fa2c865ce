"""Ordinary kriging over the nearest points, with an exponential variogram and a nugget."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_NEIGHBOURS = 12
_BATCH = 10_000
_SAMPLE, _SAMPLE_NEIGHBOURS, _LAGS = 2000, 64, 12
_MIN_NUGGET = 1e-4
# Gridded points lie equally far from a cell, and every tile must choose the same ones.
_TIE_BREAK = np.array([1e-6, 3.1e-6])


class Variogram(NamedTuple):
    """Scaled to a sill of 1, on which the weights do not depend. `range` is in metres."""

    nugget: float = _MIN_NUGGET
    range: float = 10.0

    @classmethod
    def fit(cls, places: np.ndarray, values: np.ndarray) -> Variogram:
        """The best fit over the short distances at which `krige` uses it. `places` is (point, xy)."""
        from scipy.optimize import nnls
        from scipy.spatial import cKDTree

        if len(values) <= _SAMPLE_NEIGHBOURS:
            return cls()
        places, values = _in_map_order(places, values)
        sample = slice(None, None, len(values) // _SAMPLE + 1)
        distances, others = cKDTree(places).query(places[sample], range(2, _SAMPLE_NEIGHBOURS + 2))
        longest = max(float(np.median(distances[:, -1])), 1e-3)
        near = distances < longest
        lag = (distances[near] / longest * _LAGS).astype(int)
        halved_squares = (values[others] - values[sample, None])[near] ** 2 / 2
        pairs = np.maximum(np.bincount(lag, minlength=_LAGS), 1e-9)
        lags, semivariances = (np.bincount(lag, n, _LAGS) / pairs for n in (distances[near], halved_squares))
        fits = []
        for reach in longest * np.geomspace(0.1, 30, 25):
            terms = np.column_stack([np.ones(_LAGS), 1 - np.exp(-lags / reach)])
            (nugget, rise), misfit = nnls(terms * np.sqrt(pairs)[:, None], semivariances * np.sqrt(pairs))
            fits.append((misfit, nugget / (nugget + rise) if nugget else 0.0, reach))
        _, nugget, reach = min(fits)
        return cls(max(float(nugget), _MIN_NUGGET), float(reach))

    def covariance(self, offsets: np.ndarray) -> np.ndarray:
        """Between distinct points, whose offsets are complex numbers."""
        return (1 - self.nugget) * np.exp(np.abs(offsets) / -self.range)


def krige(
    places: np.ndarray, values: np.ndarray, targets: np.ndarray, variogram: Variogram, reach: float
) -> np.ndarray:
    """Estimates at `targets` from the nearest points within `reach`, and NaN where there are none."""
    from scipy.spatial import cKDTree

    estimates = np.full(len(targets), np.nan)
    if not len(values):
        return estimates
    places, values = _in_map_order(places, values)
    tree, diagonal = cKDTree(places, balanced_tree=False), np.arange(_NEIGHBOURS)
    # The tree gives a missing neighbour the index after the last.
    positions, values = np.append(places[:, 0] + 1j * places[:, 1], 0), np.append(values, 0)
    for start in range(0, len(targets), _BATCH):
        batch = targets[start : start + _BATCH]
        distances, nearest = tree.query(batch + _TIE_BREAK, _NEIGHBOURS, distance_upper_bound=reach)
        present = np.isfinite(distances)
        offsets = ((positions[nearest] - (batch[:, :1] + 1j * batch[:, 1:])) * present).astype(np.complex64)
        between = variogram.covariance(offsets[:, :, None] - offsets[:, None]).astype(float)
        between *= present[:, :, None] & present[:, None]
        between[:, diagonal, diagonal] = 1
        sides = np.stack([variogram.covariance(offsets) * present, present], axis=2).astype(float)
        simple, of_mean = np.moveaxis(np.linalg.solve(between, sides), 2, 0)
        # What simple kriging leaves of a total weight of 1 goes to the local mean.
        with np.errstate(invalid="ignore", divide="ignore"):
            weights = simple + of_mean * ((1 - simple.sum(axis=1)) / of_mean.sum(axis=1))[:, None]
        estimates[start : start + _BATCH] = (weights * values[nearest]).sum(axis=1)
    return estimates


def _in_map_order(places: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort((values, *places.T))
    return places[order], values[order].astype(float)
