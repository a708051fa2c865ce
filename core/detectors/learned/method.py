"""The learned detector."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...data.scene import Detection, Scene
from ...io.source import Source
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...runtime.json_fields import JsonField
from ..method import FittedMethod, Method
from . import centres, channels, network
from .centres import Centres
from .declaration import LearnedSettings
from .growing import OVERREACH
from .model import MOST_RADIUS, Model

if TYPE_CHECKING:
    from ..training_set import TrainingSet

# The cells around a centre that decide it.
_SIGHT = channels.REACH + network.REACH + centres.REACH
_MOST_ENLARGED = 8.0
_NOTABLY_UNKNOWN = 0.1


class Seen(NamedTuple):
    scene: Scene
    image: np.ndarray
    centres: Centres


class Learned(Method[LearnedSettings, Seen]):
    learned: Model | None

    @property
    def model(self) -> Model:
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
        if native > _MOST_ENLARGED * (cell := self.cell_for(native)):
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

        fitted = fit_model(training_set, self.settings, job.local())
        method = self.with_params(fitted.model, working_cell=fitted.cell, min_probability=fitted.threshold)
        return FittedMethod(method, fitted.notes)

    def needs_search(self, training_set: TrainingSet) -> bool:
        return False

    def margin(self, cell: float) -> float:
        radius = self.learned.radius if self.learned else MOST_RADIUS
        # A crown ends at a neighbour's, whose centre may itself give way to a third.
        return cell * (_SIGHT + 3 * OVERREACH * radius)

    def prepare(self, scene: Scene) -> Seen:
        image = self.model.channels.of(scene)
        return Seen(scene, image, self.model.centres(scene, image))

    def detect(self, prepared: Seen, crowns: bool = True) -> Detection:
        scene, image, found = prepared
        least = self.settings.min_probability
        found = found.take(self.model.probability(found.peak) >= (0.5 if least is None else least))
        if crowns:
            return self.model.crowned(scene, image, found, self.settings.min_height)
        return Detection(found.rows, found.cols, self.model.probability(found.peak))

    def to_dict(self) -> Any:
        return self.model.to_dict()

    @classmethod
    def from_dict(cls, entry: JsonField) -> Model:
        return Model.from_dict(entry)
