"""What the learned detector has learned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...data.scene import Detection, Scene
from ...ml.logistic import Logistic
from ...runtime.json_fields import JsonField
from .centres import Centres, find_centres
from .channels import Channels
from .growing import OVERREACH, crowns_in_heights, crowns_in_photo
from .network import Network

# In working cells. The network sees little further.
MOST_RADIUS = 48.0
_MOST_NETWORKS = 16


class Model(NamedTuple):
    """`radius` is the largest crown radius in cells; `sized` says whether crown sizes were learned."""

    channels: Channels
    networks: Sequence[Network]
    sized: bool
    radius: float
    calibration: Logistic

    def centres(self, scene: Scene, image: np.ndarray) -> Centres:
        return find_centres(self.networks, image, scene, self.radius if self.sized else None)

    def probability(self, peak: np.ndarray) -> np.ndarray:
        return self.calibration.probability(np.log(peak.astype(float)))

    def crowned(self, scene: Scene, image: np.ndarray, centres: Centres, min_height: float) -> Detection:
        if scene.bands:
            labels = crowns_in_photo(scene, image, centres, None if self.sized else self.radius)
        else:
            sides = (centres.boxes[:, 2:] - centres.boxes[:, :2]).mean(axis=1)
            radius = OVERREACH * sides / 2 if self.sized else np.full(len(sides), self.radius)
            labels = crowns_in_heights(scene, centres, radius, min_height)
        return Detection(centres.rows, centres.cols, self.probability(centres.peak), labels)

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
    def from_dict(cls, entry: JsonField) -> Model:
        channels = Channels.from_dict(entry["channels"])
        return cls(
            channels,
            [
                Network.from_dict(each, len(channels.mean))
                for each in entry["networks"].items(1, _MOST_NETWORKS)
            ],
            entry["sized"].flag(),
            entry["radius"].number(1, MOST_RADIUS),
            Logistic(entry["intercept"].number(-1e3, 1e3), np.array([entry["slope"].number(0, 1e3)])),
        )
