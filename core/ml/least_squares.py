"""Least squares, with stepwise selection of the columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The p-values at which a column enters a stepwise fit, and leaves it.
_P_ENTER, _P_REMOVE = 0.05, 0.10
# A column is collinear when the others leave less than this share of its variance unexplained.
_TOLERANCE = 1e-6


class LinearFit(NamedTuple):
    """An intercept, and a slope for each of the `columns` that were chosen."""

    columns: list[int]
    intercept: float
    slopes: np.ndarray

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.intercept + x[:, self.columns] @ self.slopes


def least_squares(x: np.ndarray, y: np.ndarray, columns: list[int]) -> LinearFit:
    """The ordinary fit on some columns of `x`. Collinear ones share their slope."""
    chosen = x[:, columns]
    centre, scale = chosen.mean(axis=0), chosen.std(axis=0)
    scale[scale == 0] = 1
    slopes = np.linalg.lstsq((chosen - centre) / scale, y - y.mean(), rcond=1e-10)[0] / scale
    return LinearFit(columns, float(y.mean() - centre @ slopes), slopes)


def stepwise(x: np.ndarray, y: np.ndarray, max_columns: int | None = None) -> LinearFit:
    """Adds the column that explains most while it is significant, and drops any that no longer is.

    Columns that are constant, hold NaN or are collinear with those chosen are passed over.
    """
    from scipy.special import fdtrc

    usable = usable_columns(x)
    products = _correlations(np.column_stack([x[:, usable], y]))
    max_columns = min(len(y) - 2, len(usable) if max_columns is None else max_columns)
    chosen: list[int] = []
    for _ in range(4 * len(usable)):
        error, degrees = products[-1, -1], len(y) - 1 - len(chosen)
        pivots = np.abs(np.diag(products)[:-1])
        # What each column would take off the error by entering, or add to it by leaving.
        change = products[:-1, -1] ** 2 / np.maximum(pivots, _TOLERANCE)
        column = min(chosen, key=change.__getitem__, default=-1)
        if chosen and fdtrc(1, degrees, change[column] * degrees / max(error, 1e-14)) > _P_REMOVE:
            chosen.remove(column)
        else:
            change[chosen], change[pivots < _TOLERANCE] = 0, 0
            column = int(change.argmax())
            if len(chosen) >= max_columns or error < 1e-12:
                break
            f_statistic = change[column] * (degrees - 1) / max(error - change[column], 1e-14)
            if fdtrc(1, degrees - 1, f_statistic) > _P_ENTER:
                break
            chosen.append(column)
        products = _sweep(products, column)
    return least_squares(x, y, [int(usable[column]) for column in chosen])


def usable_columns(x: np.ndarray) -> np.ndarray:
    """The indices of the columns that are known everywhere and vary."""
    known = np.flatnonzero(np.isfinite(x).all(axis=0))
    return known[x[:, known].std(axis=0) > 1e-9 * np.abs(x[:, known]).max(axis=0, initial=0)]


def collinear_pairs(x: np.ndarray, limit: float) -> list[tuple[int, int]]:
    """The pairs of usable columns whose correlation reaches `limit`, in either direction."""
    usable = usable_columns(x)
    first, second = np.nonzero(np.triu(np.abs(_correlations(x[:, usable])) >= limit, 1))
    return [(int(a), int(b)) for a, b in zip(usable[first], usable[second])]


def _correlations(x: np.ndarray) -> np.ndarray:
    centred = x - x.mean(axis=0)
    scaled = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    return scaled.T @ scaled


def _sweep(products: np.ndarray, k: int) -> np.ndarray:
    """Goodnight's sweep, which moves column k into the regression or back out of it."""
    pivot = products[k, k]
    swept = products - np.outer(products[:, k], products[k]) / pivot
    swept[k], swept[:, k] = products[k] / pivot, -products[:, k] / pivot
    swept[k, k] = 1 / pivot
    return swept
