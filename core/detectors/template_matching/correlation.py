"""Pearson correlation of templates with a picture over their masks alone, by FFT, and its peaks."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...runtime.jit import kernel
from .library import Family

# A window that varies by less than this share of the picture's values is flat.
_FLAT = 1e-5
# Coarser than the rounding of an FFT, so that equal matches stay equal in any tile.
_DECIMALS = 6


class Correlator:
    """Holds the transforms of a picture, which all templates share.

    Results leave out a rim of `rim` cells, which must be at least the reach of any template.
    """

    def __init__(self, picture: np.ndarray, rim: int) -> None:
        self._rim, self._rows, self._cols = rim, picture.shape[0] - 2 * rim, picture.shape[1] - 2 * rim
        self._size = fft.next_fast_len(picture.shape[0]), fft.next_fast_len(picture.shape[1], real=True)
        self._flat = (_FLAT * max(float(np.abs(picture).max()), 1.0)) ** 2
        centred = picture.astype(np.float64) - picture.mean(dtype=np.float64)
        self._values, self._squares = fft.rfft2(centred, self._size), fft.rfft2(centred**2, self._size)

    def scale(self, family: Family) -> np.ndarray:
        """What turns a product with any of the family's templates into a correlation; 0 where flat."""
        mask, count = self._spectrum(family.spread(1.0)), len(family.offsets)
        sums = self._inverse(mask * self._values, family.reach)
        scatter = self._inverse(mask * self._squares, family.reach) - sums * sums / count
        scatter[scatter <= self._flat * count] = np.inf
        return 1 / np.sqrt(scatter)

    def product(self, family: Family, template: int) -> np.ndarray:
        spectrum = self._spectrum(family.spread(family.values[template]))
        spectrum *= self._values
        return self._inverse(spectrum, family.reach)

    def best(self, family: Family, scale: np.ndarray | None = None) -> np.ndarray:
        """The highest correlation of any of the family's templates, with its apex on each cell."""
        best = self.product(family, 0)
        for template in range(1, len(family.values)):
            np.maximum(best, self.product(family, template), out=best)
        return np.round(best * (self.scale(family) if scale is None else scale), _DECIMALS)

    def _spectrum(self, template: np.ndarray) -> np.ndarray:
        # Rows first, since all but a few of them are empty.
        return fft.fft(fft.rfft(template[::-1, ::-1], self._size[1]), self._size[0], axis=0)

    def _inverse(self, spectrum: np.ndarray, reach: int) -> np.ndarray:
        start = self._rim + reach
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[start : start + self._rows]
        return fft.irfft(rows, self._size[1])[:, start : start + self._cols]


def find_peaks(
    correlation: np.ndarray, usable: np.ndarray, family: Family, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """The usable cells above `least` that lie in the mask of no better one. Ties go to the first."""
    rivals = family.centroid - family.offsets
    rivals = rivals[np.argsort((rivals**2).sum(axis=1), kind="stable")]
    rows, cols = np.nonzero(
        _unbeaten(np.where(usable, correlation, -1.0), np.ascontiguousarray(rivals), float(least))
    )
    return rows, cols


def match_at(
    picture: np.ndarray, family: Family, rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best correlation with the apex on each of these cells, computed directly, and its template."""
    steps = family.offsets @ [picture.shape[1], 1]
    windows = picture.ravel()[(rows * picture.shape[1] + cols)[:, None] + steps].astype(np.float64)
    windows -= windows.mean(axis=1, keepdims=True)
    products = np.einsum("ij,kj->ik", windows, family.values)
    norms = np.maximum(np.sqrt(np.einsum("ij,ij->i", windows, windows)), _FLAT)
    return np.round(products.max(axis=1) / norms, _DECIMALS), products.argmax(axis=1)


@kernel
def _unbeaten(values: np.ndarray, rivals: np.ndarray, least: float) -> np.ndarray:
    rows, cols = values.shape
    peaks = np.zeros((rows, cols), np.bool_)
    for row in range(rows):
        for col in range(cols):
            value = values[row, col]
            if value > least:
                peaks[row, col] = True
                for i in range(len(rivals)):
                    r, c = row + rivals[i, 0], col + rivals[i, 1]
                    if 0 <= r < rows and 0 <= c < cols and values[r, c] >= value:
                        earlier = r < row or (r == row and c < col)
                        if earlier or values[r, c] > value:
                            peaks[row, col] = False
                            break
    return peaks
