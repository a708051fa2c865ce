"""How far a photo lies from those that the network learned from, judged by the features that it sees in them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...ml.network.network import Pass
from ...ml.network.resnet import ResNet

# The side in cells of the patches that are compared.
PATCH = 96
# The variance that is added in every direction, as a share of the mean, so that none counts for too much.
_SHRINKAGE = 0.01
_TRAINING_PERCENTILE = 99


def features(network: ResNet, images: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """For each patch, the root of the mean of each of the encoder's later features."""
    _, middle, coarse = network.encode(Pass(network.layers, valid), images)
    cells = valid.sum(axis=(1, 2))[:, None]
    return np.sqrt(
        np.hstack([maps.values.sum(axis=(1, 2)) * 4**maps.level / cells for maps in (middle, coarse)])
    )


class Familiarity(NamedTuple):
    """A Mahalanobis distance between features, scaled so that one training patch in a hundred lies beyond 1."""

    mean: np.ndarray
    whitening: np.ndarray

    @classmethod
    def fit(cls, training_features: np.ndarray) -> Familiarity:
        variances, axes = np.linalg.eigh(np.cov(training_features.T))
        unscaled = cls(
            training_features.mean(axis=0), axes / np.sqrt(variances + _SHRINKAGE * variances.mean())
        )
        scale = np.percentile(unscaled.distance(training_features), _TRAINING_PERCENTILE)
        return cls(unscaled.mean, unscaled.whitening / scale)

    def distance(self, patch_features: np.ndarray) -> np.ndarray:
        return np.linalg.norm((patch_features - self.mean) @ self.whitening, axis=1)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {f"familiar.{name}": array.astype(np.float16) for name, array in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Familiarity:
        return cls(*(arrays[f"familiar.{name}"] for name in cls._fields))
