"""Small networks that learned from nothing: the scaling of their input, their calibration, and their trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...data.scene import Detection, Scene
from ...filters.smoothing import gaussian_reach, smooth
from ...io.source import Source
from ...ml.logistic import Logistic
from ...ml.network.unet import UNet
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...runtime.json_fields import JsonField
from ..heatmaps import (
    DECODING_REACH,
    OUTPUTS,
    Decoding,
    HeatmapPeaks,
    find_centres,
    predict,
    saved_calibration,
)
from .crowns import OVERREACH, draw_crowns

# In working cells. The network sees little further.
MAX_RADIUS = 48.0
_DECODING = Decoding(blur=0.5, max_iou=0.2)
# Training makes at most four. The limit keeps a damaged file from asking for endless work.
_MAX_NETWORKS = 16

# Keeps the noise of deep shadow from dominating the logarithm.
_LOG_OFFSET = np.float32(0.02)
# Relief is the height above a blur of this many cells, levelling off at about this many metres.
_RELIEF_BLUR, _RELIEF_METRES = 3.0, 3.0
_MIN_SPREAD, _MAX_Z_SCORE = 1e-3, 10.0
_MAX_BANDS = 1000

# The cells around a centre that decide it.
_REACH = gaussian_reach(_RELIEF_BLUR) + UNet.reach + UNet.stride * DECODING_REACH
# The log warns where a greater share of the photo has no heights.
_NOTABLY_UNKNOWN = 0.1


class Channels(NamedTuple):
    """Log brightness and log colour ratios of the `bands`, then height and relief.

    Each is standardised by the `mean` and the standard deviation (`spread`) of the training plots.
    """

    bands: tuple[str, ...]
    heights: bool
    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, scenes: Sequence[Scene]) -> Channels:
        bands, heights = tuple(scenes[0].bands), scenes[0].heights is not None
        values = np.concatenate([_unscaled(scene, bands, heights)[scene.valid][::5] for scene in scenes])
        spread = np.maximum(values.std(axis=0, dtype=float), _MIN_SPREAD)
        return cls(bands, heights, values.mean(axis=0, dtype=float).round(5), spread.round(5))

    def transform(self, scene: Scene) -> np.ndarray:
        """Float32 (row, column, channel), zero where there is no data."""
        if set(scene.bands) != set(self.bands):
            raise CrownwiseError(
                f"The model expects the bands {', '.join(self.bands) or 'of no photo'}, and the input has "
                f"{', '.join(scene.bands) or 'only heights'}. Train a model on this kind of input."
            )
        image = _unscaled(scene, self.bands, self.heights)
        image -= self.mean.astype(np.float32)
        image /= self.spread.astype(np.float32)
        image[~scene.valid] = 0
        return np.clip(image, -_MAX_Z_SCORE, _MAX_Z_SCORE, out=image)

    @classmethod
    def from_dict(cls, saved: JsonField) -> Channels:
        heights = saved["heights"].flag()
        bands = tuple(band.text() for band in saved["bands"].items(0 if heights else 1, _MAX_BANDS))
        count = len(bands) + 2 * heights
        mean = saved["mean"].array(count, low=-1e3, high=1e3)
        return cls(bands, heights, mean, saved["spread"].array(count, low=_MIN_SPREAD, high=1e3))


def _unscaled(scene: Scene, bands: Sequence[str], heights: bool) -> np.ndarray:
    planes = []
    if bands:
        logs = [np.log(np.maximum(scene.bands[band], 0) + _LOG_OFFSET) for band in bands]
        base = bands.index("green") if "green" in bands else 0
        planes += [np.mean(logs, axis=0), *(log - logs[base] for i, log in enumerate(logs) if i != base)]
    if heights:
        height = np.maximum(scene.canopy, 0)
        relief = np.tanh((height - smooth(height, scene.valid, _RELIEF_BLUR)) / _RELIEF_METRES)
        # Beside a photo, what matters most is telling low trees from the ground.
        planes += [np.sqrt(height) if bands else height, relief]
    return np.stack(planes, axis=-1).astype(np.float32, copy=False)


class ScoredScene(NamedTuple):
    """A scene, the image that the networks were given, and the possible trees in it."""

    scene: Scene
    image: np.ndarray
    centres: HeatmapPeaks


class NetworkModel(NamedTuple):
    """`radius` is the largest crown radius in cells; `sized` says whether crown sizes were learned."""

    channels: Channels
    networks: Sequence[UNet]
    sized: bool
    radius: float
    calibration: Logistic

    @property
    def needs_heights(self) -> bool:
        return self.channels.heights

    def adapted(self, source: Source, job: Job) -> NetworkModel:
        """Unchanged, but with a warning where the heights that it needs are lacking. `source` is in its cells."""
        if self.needs_heights and source.chm:
            scenes = source.sample_scenes(16, 64 * source.grid.cell)
            unknown = [np.isnan(s.peaks[s.valid]).mean() for s in scenes if s.peaks is not None]
            if unknown and np.mean(unknown) > _NOTABLY_UNKNOWN:
                job.warn(
                    f"{source.chm.name} has no heights for about {np.mean(unknown):.0%} of {source.raster.name}. "
                    "The model takes those parts as bare ground, and will miss trees there."
                )
        return self

    def probability(self, peak: np.ndarray) -> np.ndarray:
        """That a peak of the heatmap of this height is a true tree."""
        return self.calibration.probability(np.log(peak.astype(float)))

    def margin(self, cell: float) -> float:
        # A crown ends at a neighbour's, whose centre may itself give way to a third.
        return cell * (_REACH + 3 * OVERREACH * self.radius)

    def centres(self, scene: Scene, image: np.ndarray) -> HeatmapPeaks:
        prediction = predict(self.networks, image, scene, views=2)
        return find_centres(prediction, scene, self.radius if self.sized else None, _DECODING)

    def prepare(self, scene: Scene) -> ScoredScene:
        image = self.channels.transform(scene)
        return ScoredScene(scene, image, self.centres(scene, image))

    def detect(self, prepared: ScoredScene, threshold: float, min_height: float, crowns: bool) -> Detection:
        scene, image, found = prepared
        found = found.take(self.probability(found.peak) >= threshold)
        radius = None if self.sized else self.radius
        labels = draw_crowns(scene, image, found, radius, min_height) if crowns else None
        return Detection(found.rows, found.cols, self.probability(found.peak), labels)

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
            saved_calibration(saved),
        )
