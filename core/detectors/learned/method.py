"""The learned detector: networks find the centres of trees, and crowns are grown around those."""

from __future__ import annotations

from typing import Any

from ...data.scene import Detection, Scene
from ...io.source import Source
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...runtime.json_fields import JsonField
from ..method import FittedMethod, Method
from ..photo_network.model import PhotoModel
from ..training_plots import TrainingSet
from .declaration import LearnedSettings
from .model import NetworkModel

_MAX_UPSAMPLING = 8.0
_DEFAULT_PROBABILITY = 0.5


class Learned(Method[LearnedSettings, Any]):
    """On a photo its model is the photo network, tuned. On heights or an index it is small networks of its own."""

    learned: NetworkModel | PhotoModel | None

    @property
    def model(self) -> NetworkModel | PhotoModel:
        if self.learned is None:
            raise CrownwiseError("The learned detector needs a model. Make one with traindetector.")
        return self.learned

    @property
    def needs_heights(self) -> bool:
        return self.learned is not None and self.learned.needs_heights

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
        return self.with_params(self.model.adapted(source.at(cell), job))

    def fit(self, training_set: TrainingSet, job: Job) -> FittedMethod:
        from .fitting import fit_model

        model, learner, threshold = fit_model(training_set, self.settings, job.local())
        if self.settings.min_probability is not None:
            threshold = self.settings.min_probability
        notes = [
            f"{learner.description} It works in cells of {learner.cell:.3g} m. Each fold was scored with a single "
            "network of its own, so the model tends to do a little better than stated.",
            f"A tree's score is the probability that it is right, and those from {threshold:.2f} are kept. "
            "Change that with THRESHOLD in Detect trees.",
            "Crown sizes are learned from the reference crowns."
            if learner.sizes.known
            else "The reference has no crowns, so crown sizes follow the input and have not been checked.",
        ]
        return FittedMethod(
            self.with_params(model, working_cell=learner.cell, min_probability=threshold), notes
        )

    def needs_search(self, training_set: TrainingSet) -> bool:
        return False

    def margin(self, cell: float) -> float:
        return self.model.margin(cell)

    def prepare(self, scene: Scene) -> Any:
        return self.model.prepare(scene)

    def detect(self, prepared: Any, crowns: bool = True) -> Detection:
        threshold = self.settings.min_probability
        threshold = _DEFAULT_PROBABILITY if threshold is None else threshold
        return self.model.detect(prepared, threshold, self.settings.min_height, crowns)

    @classmethod
    def from_dict(cls, saved: JsonField) -> NetworkModel | PhotoModel:
        return (NetworkModel if saved["decoder"].missing else PhotoModel).from_dict(saved)
