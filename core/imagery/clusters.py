"""Clusters of a photo's colours, labelled as tree or not by examples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.errors import CrownwiseError
from ..runtime.jit import kernel
from ..runtime.json_fields import JsonField

_MAX_CLUSTERS = 1000

_SAMPLE_PIXELS = 20_000
_ITERATIONS = 15
_MAX_BANDS = 1000


class Clusters(NamedTuple):
    """`centres` has a column for each of `bands`; `tree_share` is how far the examples call each a tree."""

    bands: tuple[str, ...]
    centres: np.ndarray
    tree_share: np.ndarray

    def tree_shares(self, photo: Mapping[str, np.ndarray]) -> np.ndarray:
        """For each pixel, the `tree_share` of its cluster."""
        if lacking := [colour for colour in self.bands if colour not in photo]:
            raise CrownwiseError(f"The model needs a {lacking[0]} band. Train a model on this kind of photo.")
        pixels = np.array([photo[colour] for colour in self.bands], np.float32)
        return self.tree_share.astype(np.float32)[_nearest(pixels, self.centres.astype(np.float32))]

    def to_dict(self) -> dict[str, Any]:
        return {"bands": self.bands, "centres": self.centres, "tree_share": self.tree_share}

    @classmethod
    def from_dict(cls, saved: JsonField) -> Clusters:
        bands = tuple(band.text() for band in saved["bands"].items(1, _MAX_BANDS))
        count = len(saved["centres"].items(1, _MAX_CLUSTERS))
        centres = saved["centres"].array(count, len(bands), low=-1e6, high=1e6)
        return cls(bands, centres, saved["tree_share"].array(count, low=0, high=1))


def fit_clusters(
    bands: Sequence[str], sample: np.ndarray, trees: np.ndarray, others: np.ndarray, count: int, seed: int
) -> Clusters:
    """Clusters a `sample` of the photo by k-means, and lets examples vote. All have one row for each pixel.

    Both classes carry the same weight in all. A cluster with no example follows the one nearest in colour.
    """
    rng = np.random.default_rng(seed)
    sample, trees, others = (_subsample(pixels, rng) for pixels in (sample, trees, others))
    quarter = len(sample) // 4
    centres = _k_means(np.concatenate([sample, trees[:quarter], others[:quarter]]), count, rng)
    for_tree = np.bincount(_assign(trees, centres), minlength=len(centres)) / len(trees)
    against = np.bincount(_assign(others, centres), minlength=len(centres)) / len(others)
    nearest_is_tree = _assign(centres, np.concatenate([others, trees])) >= len(others)
    votes = for_tree + against
    share = np.divide(for_tree, votes, out=nearest_is_tree.astype(float), where=votes > 0)
    return Clusters(tuple(bands), centres.astype(float).round(5), share.round(4))


def _subsample(pixels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return pixels[rng.choice(len(pixels), min(len(pixels), _SAMPLE_PIXELS), replace=False)]


def _k_means(pixels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    centres = rng.permutation(np.unique(pixels, axis=0))[:count]
    for _ in range(_ITERATIONS):
        member_of = _assign(pixels, centres)
        sizes = np.bincount(member_of)
        sums = np.column_stack([np.bincount(member_of, band) for band in pixels.T])
        centres = sums[sizes > 0] / sizes[sizes > 0, None]
    return centres


def _assign(pixels: np.ndarray, centres: np.ndarray) -> np.ndarray:
    as_photo = np.ascontiguousarray(pixels.T[:, None], np.float32)
    return _nearest(as_photo, np.ascontiguousarray(centres, np.float32))[0]


@kernel
def _nearest(pixels: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The nearest centre to each pixel of (band, row, column).

    The loops along a row are kernels of their own, since only then does the compiler vectorise them.
    """
    bands, rows, cols = pixels.shape
    nearest, distance = np.zeros((rows, cols), np.int32), np.zeros(cols, np.float32)
    for row in range(rows):
        closest = np.full(cols, np.inf, np.float32)
        for centre in range(len(centres)):
            for band in range(bands):
                _add_squares(distance, pixels[band, row], centres[centre, band])
            _keep_closer(distance, closest, nearest[row], np.int32(centre))
    return nearest


@kernel
def _add_squares(distance: np.ndarray, line: np.ndarray, value: float) -> None:
    for i in range(len(distance)):
        distance[i] += (line[i] - value) * (line[i] - value)


@kernel
def _keep_closer(distance: np.ndarray, closest: np.ndarray, nearest: np.ndarray, centre: int) -> None:
    """Also clears `distance` for the next centre."""
    for i in range(len(distance)):
        new, old, chosen = distance[i], closest[i], nearest[i]
        nearest[i] = centre if new < old else chosen
        closest[i] = new if new < old else old
        distance[i] = 0
