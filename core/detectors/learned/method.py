"""The learned detector: networks find the centres of trees, and crowns are grown around those."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...data.scene import Detection, Scene
from ...io.source import Source
from ...ml.network import unet
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...runtime.json_fields import JsonField
from ..method import FittedMethod, Method
from ..training_plots import TrainingSet
from .crowns import OVERREACH, draw_crowns
from .declaration import LearnedSettings
from .heatmap import DECODING_REACH, HeatmapPeaks, find_centres
from .model import CHANNEL_REACH, NetworkModel

# The cells around a centre that decide it.
_REACH = CHANNEL_REACH + unet.REACH + DECODING_REACH
_MAX_UPSAMPLING = 8.0
# The log warns where a greater share of the photo has no heights.
_NOTABLY_UNKNOWN = 0.1
_DEFAULT_PROBABILITY = 0.5


class ScoredScene(NamedTuple):
    """A scene, the image that the networks were given, and the possible trees in it."""

    scene: Scene
    image: np.ndarray
    centres: HeatmapPeaks


class Learned(Method[LearnedSettings, ScoredScene]):
    learned: NetworkModel | None

    @property
    def model(self) -> NetworkModel:
        if self.learned is None:
            raise CrownwiseError("The learned detector needs a model. Make one with traindetector.")
        return self.learned

    @property
    def needs_heights(self) -> bool:
        return self.learned is not None and self.learned.channels.heights

    def cell_for(self, native: float) -> float:
        """A network knows one scale, so coarser input is enlarged to it."""
        return self.settings.working_cell or native

    def adapted(self, source: Source, job: Job) -> Learned:
        name, native = source.raster.name, source.grid.cell
        if native > _MAX_UPSAMPLING * (cell := self.cell_for(native)):
            raise CrownwiseError(
                f"The model works in cells of {cell:.3g} m, and those of {name} ({native:.3g} m) are too coarse "
                "for it. Give finer input, or train a model on this one."
            )
        if self.needs_heights and source.chm:
            scenes = source.at(cell).sample_scenes(16, 64 * cell)
            unknown = [np.isnan(s.peaks[s.valid]).mean() for s in scenes if s.peaks is not None]
            if unknown and np.mean(unknown) > _NOTABLY_UNKNOWN:
                job.warn(
                    f"{source.chm.name} has no heights for about {np.mean(unknown):.0%} of {name}. The model "
                    "takes those parts as bare ground, and will miss trees there."
                )
        return self

    def fit(self, training_set: TrainingSet, job: Job) -> FittedMethod:
        from .fitting import fit_model

        model, cell, threshold = fit_model(training_set, self.settings, job.local())
        if self.settings.min_probability is not None:
            threshold = self.settings.min_probability
        notes = [
            f"The model averages {len(model.networks)} networks that work in cells of {cell:.3g} m. Each fold "
            "was scored with a single network of its own, so the model tends to do a little better than stated.",
            f"A tree's score is the probability that it is right, and those from {threshold:.2f} are kept. "
            "Change that with THRESHOLD in Detect trees.",
            "Crown sizes are learned from the reference crowns."
            if model.sized
            else "The reference has no crowns, so crown sizes follow the input and have not been checked.",
        ]
        return FittedMethod(self.with_params(model, working_cell=cell, min_probability=threshold), notes)

    def needs_search(self, training_set: TrainingSet) -> bool:
        return False

    def margin(self, cell: float) -> float:
        # A crown ends at a neighbour's, whose centre may itself give way to a third.
        return cell * (_REACH + 3 * OVERREACH * self.model.radius)

    def prepare(self, scene: Scene) -> ScoredScene:
        model = self.model
        image = model.channels.transform(scene)
        max_radius = model.radius if model.sized else None
        return ScoredScene(scene, image, find_centres(model.networks, image, scene, max_radius))

    def detect(self, prepared: ScoredScene, crowns: bool = True) -> Detection:
        scene, image, found = prepared
        model, threshold = self.model, self.settings.min_probability
        if threshold is None:
            threshold = _DEFAULT_PROBABILITY
        found = found.take(model.probability(found.peak) >= threshold)
        radius = None if model.sized else model.radius
        labels = draw_crowns(scene, image, found, radius, self.settings.min_height) if crowns else None
        return Detection(found.rows, found.cols, model.probability(found.peak), labels)

    @classmethod
    def from_dict(cls, saved: JsonField) -> NetworkModel:
        return NetworkModel.from_dict(saved)
