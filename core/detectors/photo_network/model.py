"""The network that ships with the plugin, as it is or with a decoder tuned to the user's trees, and its trees."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...data.scene import Detection, Scene
from ...io.source import Source
from ...ml.logistic import Logistic
from ...ml.network.network import Layer
from ...ml.network.resnet import DECODER, ResNet
from ...runtime.job import Job
from ...runtime.json_fields import JsonField
from ..heatmaps import (
    DECODING_REACH,
    Decoding,
    HeatmapPeaks,
    find_centres,
    predict,
    saved_calibration,
)
from .crowns import MAX_RADIUS, cover_logits, draw_crowns
from .heights import heights_reach, with_heights
from .inputs import Stretch
from .weights import NAME, shipped_network

_DECODING = Decoding(blur=0.3, max_iou=0.33, reach=16)
# From the log of a peak to the probability of a true tree, roughly: a curve between those of five sites.
_CALIBRATION = Logistic(2.9, np.array([2.8]))
# Mirrored and turned views steady the outputs. A photo gets as many as fit into this many cells, about ten
# seconds of two cores. In cells of this many metres there is always time for two.
_CELLS_IN_VIEW, _COARSE_CELL = 20e6, 0.275


class Candidates(NamedTuple):
    """All possible trees of a scene, and the logit that each cell is part of a crown."""

    scene: Scene
    centres: HeatmapPeaks
    cover: np.ndarray


@dataclass(frozen=True, eq=False)
class PhotoModel:
    """`decoder` replaces the shipped layers of its names. `adapted` sets the last three, with `area` in m²."""

    decoder: Mapping[str, Layer] = field(default_factory=dict)
    calibration: Logistic = _CALIBRATION
    stretch: Stretch = field(default_factory=lambda: Stretch({}))
    area: float = math.inf
    has_heights: bool = False

    needs_heights = False

    @property
    def network(self) -> ResNet:
        return ResNet({**shipped_network().layers, **self.decoder})

    def adapted(self, source: Source, job: Job) -> PhotoModel:
        area = sum(window.cells for window in source.raster.filled()) * source.grid.cell**2
        return replace(
            self, stretch=Stretch.from_raster(source.raster), area=area, has_heights=source.chm is not None
        )

    def views(self, cell: float) -> int:
        affordable = [count for count in (8, 4, 2) if count * self.area / cell**2 <= _CELLS_IN_VIEW]
        return max(affordable, default=2 if cell >= _COARSE_CELL else 1)

    def probability(self, peak: np.ndarray) -> np.ndarray:
        """That a peak of the heatmap of this height is a true tree."""
        return self.calibration.probability(np.log(peak.astype(float)))

    def margin(self, cell: float) -> float:
        # A crown ends at a neighbour's, whose centre may itself give way to a third.
        cells = ResNet.reach + ResNet.stride * DECODING_REACH + _DECODING.reach + 2 * MAX_RADIUS
        return cell * cells + (heights_reach(cell) if self.has_heights else 0)

    def image(self, scene: Scene) -> np.ndarray:
        return self.stretch.apply(scene.bands, scene.valid)

    def prepare(self, scene: Scene) -> Candidates:
        prediction = predict([self.network], self.image(scene), scene, self.views(scene.cell))
        centres = find_centres(prediction, scene, MAX_RADIUS, _DECODING)
        return Candidates(scene, centres, cover_logits(prediction, scene.valid.shape))

    def detect(self, prepared: Candidates, threshold: float, min_height: float, crowns: bool) -> Detection:
        scene, centres, cover = prepared
        centres = centres.take(self.probability(centres.peak) >= threshold)
        found = Detection(centres.rows, centres.cols, self.probability(centres.peak))
        if scene.peaks is not None:
            return with_heights(
                found, draw_crowns(centres, cover, scene.allowed), scene, scene.peaks, min_height
            )
        return replace(found, labels=draw_crowns(centres, cover, scene.allowed)) if crowns else found

    def to_dict(self) -> dict[str, Any] | None:
        if not self.decoder:
            return None
        return {
            "weights": NAME,
            "intercept": self.calibration.intercept,
            "slope": self.calibration.slopes[0],
            "decoder": {name: layer.to_dict() for name, layer in self.decoder.items()},
        }

    @classmethod
    def from_dict(cls, saved: JsonField) -> PhotoModel:
        saved["weights"].text([NAME])
        decoder = {}
        for name in DECODER:
            weights, bias = saved["decoder"][name].items(2, 2)
            decoder[name] = Layer.from_dict(weights, bias, shipped_network().layers[name].weights.shape)
        return cls(decoder, saved_calibration(saved))
