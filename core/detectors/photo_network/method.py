"""The photo network as a method: it needs no training, and finds its scale and threshold from the photo."""

from __future__ import annotations

import math

from ...data.scene import Detection, Scene
from ...io.source import Source
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ..method import FittedMethod, Method
from ..training_plots import TrainingSet
from .declaration import PhotoNetworkSettings
from .estimates import PhotoSample, cell_for_crown_size
from .fitting import fit_threshold
from .inputs import suits_network, usual_cell
from .model import Candidates, PhotoModel


class PhotoNetwork(Method[PhotoNetworkSettings, Candidates]):
    learned: PhotoModel | None
    cost = 100.0

    @property
    def model(self) -> PhotoModel:
        return self.learned or PhotoModel()

    def cell_for(self, native: float) -> float:
        s = self.settings
        return s.working_cell or (
            cell_for_crown_size(s.crown_size, native) if s.crown_size else usual_cell(native)
        )

    def adapted(self, source: Source, job: Job) -> PhotoNetwork:
        if not suits_network(source):
            raise CrownwiseError(
                f"The photo network needs a photo, and {source.raster.name} is a vegetation index. Give the "
                "photo itself, or choose another method."
            )
        s, model = self.settings, self.model.adapted(source, job)
        sample, pixel = PhotoSample(model, source, job), source.grid.cell
        cell = self.cell_for(pixel) if s.working_cell or s.crown_size else sample.best_cell()
        threshold = s.min_probability
        if threshold is None:
            threshold = sample.threshold(cell)
            job.info(f"{sample.describe(cell)} Trees are kept from a probability of {threshold:.2f}.")
        sample.warn_if_unfamiliar(cell)
        return self.with_params(model, working_cell=cell, min_probability=threshold)

    def fit(self, training_set: TrainingSet, job: Job) -> FittedMethod:
        if self.settings.min_probability is not None or self.needs_search(training_set):
            return FittedMethod(self)
        method = self.with_params(min_probability=0.0).adapted(training_set.source, job.part(0, 0.1))
        cell = method.cell_for(training_set.source.grid.cell)
        threshold = fit_threshold(
            method.model, cell, self.settings.min_height, training_set, job.part(0.1, 1)
        )
        note = f"The network is unchanged, and its threshold of {threshold:.2f} suits the plots best."
        return FittedMethod(method.with_params(min_probability=threshold), [note])

    def needs_search(self, training_set: TrainingSet) -> bool:
        """Only a search fits a biomass equation along with the threshold."""
        return not math.isnan(training_set.plots[0].biomass)

    def margin(self, cell: float) -> float:
        return self.model.margin(cell)

    def prepare(self, scene: Scene) -> Candidates:
        return self.model.prepare(scene)

    def detect(self, prepared: Candidates, crowns: bool = True) -> Detection:
        s = self.settings
        return self.model.detect(prepared, s.min_probability or 0.0, s.min_height, crowns)
