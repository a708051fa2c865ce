"""Per-tree equations fitted to nothing but the totals of plots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Bortolot's start, from a spacing trial of 12-year-old loblolly pine.
HEIGHT_DENSITY_START = (0.85506, 3.31007, -0.69113)
MAX_EXPONENT = 12.0
# Stands for the logarithm of 0, which a model file cannot hold.
LOG_OF_ZERO = -700.0

_MAX_STEPS = 60
_TOLERANCE = 1e-7


class SumFit(NamedTuple):
    """`coefficients` are the constant's logarithm and then the exponents; `totals` are the fitted sums."""

    coefficients: np.ndarray
    totals: np.ndarray


def height_density_biomass(coefficients: np.ndarray, height: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Bortolot's exp(c₀) · H^c₁ · D^c₂: kg per tree, from its height and its plot's trees per hectare."""
    return np.exp(coefficients[0] + height_density_logs(height, density) @ np.asarray(coefficients[1:]))


def height_density_logs(height: np.ndarray, density: np.ndarray) -> np.ndarray:
    """A row of ln H and ln D for each tree. A height that is unknown or not positive counts as 1."""
    return np.log(np.column_stack([np.where(height > 0, height, 1.0), density]))


def fit_height_density(height: np.ndarray, plot: np.ndarray, hectares: np.ndarray, kg: np.ndarray) -> SumFit:
    """Fits Bortolot's equation. Each tree has a `height` and the index of its `plot`; each plot has the rest."""
    density = np.bincount(plot, minlength=len(kg)) / hectares
    logs = height_density_logs(height, density[plot])
    return fit_plot_sums(logs, plot, np.ones(len(plot)), kg, np.array(HEIGHT_DENSITY_START[1:]))


def fit_plot_sums(
    logs: np.ndarray,
    plot: np.ndarray,
    weight: np.ndarray,
    totals: np.ndarray,
    start: np.ndarray,
    prior_precision: float = 0.0,
) -> SumFit:
    """Least squares between `totals` and each plot's sum of weight · exp(c₀ + logs · c) over its trees.

    Levenberg–Marquardt steps move the exponents from `start`; c₀ follows from them in closed form.
    A normal prior about `start`, of `prior_precision`, holds the exponents that the plots say little of.
    """
    if not len(plot) or not totals[plot].any():
        return SumFit(np.r_[LOG_OF_ZERO, start], np.zeros(len(totals)))
    centre = logs.mean(axis=0)
    centred = logs - centre

    def attempt(exponents: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        trees = weight * np.exp(centred @ exponents)
        sums = np.bincount(plot, trees, len(totals))
        scale = sums @ totals / (sums @ sums)
        penalty = np.exp(min(prior_precision * np.square(exponents - start).sum() / len(totals), 50))
        return float(np.square(scale * sums - totals).sum() * penalty), scale, scale * trees, scale * sums

    exponents, damping = np.asarray(start, float), 1e-3
    error, scale, trees, sums = attempt(exponents)
    for _ in range(_MAX_STEPS):
        slopes = np.array([sums, *(np.bincount(plot, trees * log, len(totals)) for log in centred.T)])
        prior = np.r_[0.0, np.full(len(start), prior_precision * np.square(totals - sums).mean())]
        curvature = slopes @ slopes.T + np.diag(prior + damping * (sums @ sums))
        gradient = slopes @ (totals - sums) - prior * np.r_[0.0, exponents - start]
        moved = np.clip(exponents + np.linalg.solve(curvature, gradient)[1:], -MAX_EXPONENT, MAX_EXPONENT)
        trial = attempt(moved)
        settled = abs(error - trial[0]) <= _TOLERANCE * error
        damping = max(damping / 10, 1e-9) if trial[0] < error else damping * 10
        if trial[0] < error:
            exponents, (error, scale, trees, sums) = moved, trial
        if settled:
            break
    return SumFit(np.r_[np.log(scale) - centre @ exponents, exponents], sums)
