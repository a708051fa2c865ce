"""The surfaces that the search reads, laid out so that every neighbour is a fixed offset away."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...data.scene import Scene
from ...runtime.jit import kernel

# Rows and columns of a step along each of the four strips, and of one across it.
_ALONG = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])
_ACROSS = np.array([(0, 1), (1, 0), (1, -1), (1, 1)])
_PUBLISHED_REACH = 5
MIN_SIGMA_CELLS = 0.7
# Cells are filtered in chunks that stay in the processor's cache.
_CHUNK = 4096


@dataclass(frozen=True)
class FlatLayout:
    """A scene's cells as one flat array, with `pad` nodata cells after each row, and such rows around."""

    rows: int
    cols: int
    pad: int

    @property
    def width(self) -> int:
        return self.cols + self.pad

    @property
    def first(self) -> int:
        return (self.pad + 1) * self.width

    @property
    def end(self) -> int:
        return self.first + self.rows * self.width

    def flat(self, values: np.ndarray, valid: np.ndarray, fill: float) -> np.ndarray:
        flat = np.full(self.end + self.first, fill, np.float32)
        np.copyto(self.image(flat), values, where=valid, casting="same_kind")
        return flat

    def image(self, flat: np.ndarray) -> np.ndarray:
        return flat[self.first : self.end].reshape(self.rows, self.width)[:, : self.cols]

    def locate(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(cells - self.first, self.width)


@dataclass(frozen=True)
class Surfaces:
    """All that does not depend on the trained parameters.

    Nodata is NaN in the four `strips` (means of the edge layer), and -inf elsewhere. `allowed_index` is the
    `index` where the mask allows a top, and `heights` are the unsmoothed ones of a canopy height model.
    """

    scene: Scene
    layout: FlatLayout
    index: np.ndarray
    allowed_index: np.ndarray
    smoothed: np.ndarray
    strips: np.ndarray
    heights: np.ndarray | None

    @classmethod
    def from_scene(
        cls, scene: Scene, index: np.ndarray, edge: np.ndarray, half_strip: int, pad: int
    ) -> Surfaces:
        layout = FlatLayout(scene.grid.rows, scene.grid.cols, max(pad, half_strip))
        flat_edge = layout.flat(edge, scene.valid, np.nan)
        steps = np.arange(-half_strip, half_strip + 1)
        strips = np.array([_mean(flat_edge, steps * across) for across in _ACROSS @ (layout.width, 1)])
        box = _mean(flat_edge, (steps[:, None] * layout.width + steps).ravel())
        flat_index = layout.flat(index, scene.valid, -np.inf)
        return cls(
            scene,
            layout,
            flat_index,
            flat_index if scene.allowed is scene.valid else layout.flat(index, scene.allowed, -np.inf),
            np.nan_to_num(box, copy=False, nan=-np.inf),
            strips,
            None if scene.bands or scene.peaks is None else layout.flat(scene.peaks, scene.valid, -np.inf),
        )

    def curvatures(self, sigma: float, published: bool) -> tuple[np.ndarray, np.ndarray]:
        """The valley and peak layers: the largest and smallest curvature of the four strips, per m²."""
        layout = self.layout
        weights, leak = _weights(sigma, self.scene.cell, layout.pad, published)
        return _curvatures(self.strips, _ALONG @ (layout.width, 1), weights, leak, layout.first, layout.end)


def laplacian_of_gaussian(sigma: float, reach: int) -> np.ndarray:
    """The second derivative of a Gaussian, at 0 to `reach` cells."""
    squares = (np.arange(reach + 1) / sigma) ** 2
    return (squares - 1) * np.exp(-squares / 2) / (sigma**3 * math.sqrt(2 * math.pi))


@functools.lru_cache(maxsize=64)
def _weights(sigma: float, cell: float, pad: int, published: bool) -> tuple[np.ndarray, np.float32]:
    """One side of the kernel, and the sum of both, which is what leaks from a level surface."""
    sigma = max(sigma / cell, MIN_SIGMA_CELLS)
    reach = _PUBLISHED_REACH if published else min(math.ceil(4 * sigma), pad)
    weights = laplacian_of_gaussian(sigma, reach) / cell**2
    total = 2 * weights.sum() - weights[0]
    if published:
        return weights.astype(np.float32), np.float32(total)
    return (weights - total / (2 * reach + 1)).astype(np.float32), np.float32(0)


@kernel
def _mean(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The mean of the known values at the offsets from each known cell."""
    means = values.copy()
    for cell in range(len(values)):
        if not np.isnan(values[cell]):
            total, count = 0.0, 0
            for offset in offsets:
                if not np.isnan(values[cell + offset]):
                    total, count = total + values[cell + offset], count + 1
            means[cell] = total / count
    return means


@kernel
def _curvatures(
    strips: np.ndarray, steps: np.ndarray, weights: np.ndarray, leak: float, first: int, end: int
) -> tuple[np.ndarray, np.ndarray]:
    valley, peak = np.zeros(strips.shape[1], np.float32), np.zeros(strips.shape[1], np.float32)
    responses = np.empty((4, _CHUNK), np.float32)
    for start in range(first, end, _CHUNK):
        stop = min(start + _CHUNK, end)
        for direction in range(4):
            strip, response = strips[direction], responses[direction]
            centre = strip[start:stop]
            for i in range(len(centre)):
                response[i] = leak * centre[i]
            for tap in range(1, len(weights)):
                shift = tap * steps[direction]
                before, after = strip[start - shift : stop - shift], strip[start + shift : stop + shift]
                _add_taps(response, centre, before, after, weights[tap])
        _extremes(responses, valley[start:stop], peak[start:stop])
    return valley, peak


@kernel
def _add_taps(
    response: np.ndarray, centre: np.ndarray, before: np.ndarray, after: np.ndarray, weight: float
) -> None:
    """Taps act on differences from the centre, so one on nodata adds nothing and borders make no false peaks."""
    zero = np.float32(0)
    for i in range(len(centre)):
        a, b = before[i] - centre[i], after[i] - centre[i]
        response[i] += weight * ((a if a == a else zero) + (b if b == b else zero))


@kernel
def _extremes(responses: np.ndarray, valley: np.ndarray, peak: np.ndarray) -> None:
    zero = np.float32(0)
    for i in range(len(valley)):
        a, b, c, d = responses[0, i], responses[1, i], responses[2, i], responses[3, i]
        valley[i] = max(max(a, b), max(c, d)) if a == a else zero
        peak[i] = min(min(a, b), min(c, d)) if a == a else zero
