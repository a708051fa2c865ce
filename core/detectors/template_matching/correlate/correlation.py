"""Pearson correlation of templates with an image over their masks alone, by FFT, and its peaks."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ....runtime.jit import kernel
from ..render.library import TemplateFamily

# A window that varies by less than this share of the image's values is flat.
_FLAT = 1e-5
# Coarser than the rounding of an FFT, so that equal matches stay equal in any tile.
_DECIMALS = 6


class Correlator:
    """Holds the transforms of an image, which all templates share.

    Results leave out `padding` cells on each side, which must be at least the reach of any template.
    """

    def __init__(self, image: np.ndarray, padding: int) -> None:
        self._padding = padding
        self._rows, self._cols = image.shape[0] - 2 * padding, image.shape[1] - 2 * padding
        self._size = fft.next_fast_len(image.shape[0]), fft.next_fast_len(image.shape[1], real=True)
        self._flat = (_FLAT * max(float(np.abs(image).max()), 1.0)) ** 2
        centred = image.astype(np.float64) - image.mean(dtype=np.float64)
        self._values, self._squares = fft.rfft2(centred, self._size), fft.rfft2(centred**2, self._size)

    def normaliser(self, family: TemplateFamily) -> np.ndarray:
        """What turns a product with any of the family's templates into a correlation; 0 where flat."""
        mask, count = self._spectrum(family.to_image(1.0)), len(family.offsets)
        sums = self._inverse(mask * self._values, family.reach)
        sum_of_squares = self._inverse(mask * self._squares, family.reach) - sums * sums / count
        sum_of_squares[sum_of_squares <= self._flat * count] = np.inf
        return 1 / np.sqrt(sum_of_squares)

    def _product(self, family: TemplateFamily, template: int) -> np.ndarray:
        spectrum = self._spectrum(family.to_image(family.values[template]))
        spectrum *= self._values
        return self._inverse(spectrum, family.reach)

    def max_correlation(self, family: TemplateFamily, normaliser: np.ndarray | None = None) -> np.ndarray:
        """The highest correlation of any of the family's templates, with its apex on each cell."""
        best = self._product(family, 0)
        for template in range(1, len(family.values)):
            np.maximum(best, self._product(family, template), out=best)
        return np.round(best * (self.normaliser(family) if normaliser is None else normaliser), _DECIMALS)

    def _spectrum(self, template: np.ndarray) -> np.ndarray:
        # Rows first, since all but a few of them are empty.
        return fft.fft(fft.rfft(template[::-1, ::-1], self._size[1]), self._size[0], axis=0)

    def _inverse(self, spectrum: np.ndarray, reach: int) -> np.ndarray:
        start = self._padding + reach
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[start : start + self._rows]
        return fft.irfft(rows, self._size[1])[:, start : start + self._cols]


def find_peaks(
    correlation: np.ndarray, valid: np.ndarray, family: TemplateFamily, min_correlation: float
) -> tuple[np.ndarray, np.ndarray]:
    """The valid cells above `min_correlation` that lie in the mask of no better one. Ties go to the first."""
    footprint = family.centroid - family.offsets
    footprint = np.ascontiguousarray(footprint[np.argsort((footprint**2).sum(axis=1), kind="stable")])
    peaks = _non_max_suppression(np.where(valid, correlation, -1.0), footprint, float(min_correlation))
    rows, cols = np.nonzero(peaks)
    return rows, cols


def match_at(
    image: np.ndarray, family: TemplateFamily, rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best correlation with the apex on each of these cells, computed directly, and its template."""
    steps = family.offsets @ [image.shape[1], 1]
    windows = image.ravel()[(rows * image.shape[1] + cols)[:, None] + steps].astype(np.float64)
    windows -= windows.mean(axis=1, keepdims=True)
    products = np.einsum("ij,kj->ik", windows, family.values)
    norms = np.maximum(np.sqrt(np.einsum("ij,ij->i", windows, windows)), _FLAT)
    return np.round(products.max(axis=1) / norms, _DECIMALS), products.argmax(axis=1)


@kernel
def _non_max_suppression(values: np.ndarray, footprint: np.ndarray, min_correlation: float) -> np.ndarray:
    rows, cols = values.shape
    peaks = np.zeros((rows, cols), np.bool_)
    for row in range(rows):
        for col in range(cols):
            value = values[row, col]
            if value > min_correlation:
                peaks[row, col] = True
                for i in range(len(footprint)):
                    r, c = row + footprint[i, 0], col + footprint[i, 1]
                    if 0 <= r < rows and 0 <= c < cols and values[r, c] >= value:
                        earlier = r < row or (r == row and c < col)
                        if earlier or values[r, c] > value:
                            peaks[row, col] = False
                            break
    return peaks
