"""What the learned detector has learned, and its part of a model file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...ml.logistic import Logistic
from ...ml.network.unet import UNet
from ...runtime.json_fields import JsonField
from .channels import Channels
from .heatmap import OUTPUTS

# In working cells. The network sees little further.
MAX_RADIUS = 48.0
# Training makes at most four. The limit keeps a damaged file from asking for endless work.
_MAX_NETWORKS = 16


class NetworkModel(NamedTuple):
    """`radius` is the largest crown radius in cells; `sized` says whether crown sizes were learned."""

    channels: Channels
    networks: Sequence[UNet]
    sized: bool
    radius: float
    calibration: Logistic

    def probability(self, peak: np.ndarray) -> np.ndarray:
        """That a peak of the heatmap of this height is a true tree."""
        return self.calibration.probability(np.log(peak.astype(float)))

    def to_dict(self) -> dict[str, Any]:
        return {
            "channels": self.channels._asdict(),
            "sized": self.sized,
            "radius": self.radius,
            "intercept": self.calibration.intercept,
            "slope": self.calibration.slopes[0],
            "networks": [network.to_dict() for network in self.networks],
        }

    @classmethod
    def from_dict(cls, saved: JsonField) -> NetworkModel:
        channels, networks = Channels.from_dict(saved["channels"]), saved["networks"].items(1, _MAX_NETWORKS)
        return cls(
            channels,
            [UNet.from_dict(network, len(channels.mean), OUTPUTS) for network in networks],
            saved["sized"].flag(),
            saved["radius"].number(1, MAX_RADIUS),
            Logistic(saved["intercept"].number(-1e3, 1e3), np.array([saved["slope"].number(0, 1e3)])),
        )
