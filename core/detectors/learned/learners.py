"""The two ways to learn: small networks from nothing, or the decoder of the photo network from where it stands."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ...io.bands import VISIBLE
from ...ml.logistic import Logistic, sigmoid
from ...ml.network.network import Layer, Network
from ...ml.network.resnet import DECODER, ResNet
from ...ml.network.unet import UNet
from ...runtime.job import Job
from .. import heatmaps
from ..heatmaps import SIZE, HeatmapPeaks
from ..photo_network import targets as photo_targets
from ..photo_network.estimates import PhotoSample, cell_for_crowns
from ..photo_network.model import PhotoModel
from ..photo_network.targets import COVER
from ..photo_network.weights import shipped_network
from ..training_plots import TrainingPlot
from .batches import Crop, CropStyle
from .model import MAX_RADIUS, Channels, NetworkModel
from .training_data import LabelledImage, TreeSizes, label_images, read_scenes

# It pays to keep the shadows where they fall, unless all must be learned from fewer trees than this.
_MANY_TREES, _SMALL_ROTATION = 1500, 15.0
_UNCALIBRATED = Logistic(0.0, np.ones(1))


class Learner(ABC):
    """The plots as `images` in cells of `cell` metres, and how networks learn from them.

    All that it estimates comes from those plots, or from the photo with no labels.
    """

    verb: str
    description: str
    # The share of the optimiser's learning rate.
    pace: float

    cell: float
    sizes: TreeSizes
    images: Sequence[LabelledImage]
    steps: int
    style: CropStyle

    @property
    def trees(self) -> int:
        return sum(len(image.trees) for image in self.images)

    @abstractmethod
    def start(self, rng: np.random.Generator) -> tuple[Network, Sequence[str]]:
        """A network, and the names of the layers that are to learn, which it shares with no other."""

    @abstractmethod
    def loss_gradient(self, crop: Crop, outputs: np.ndarray) -> np.ndarray:
        """For the outputs of one crop."""

    def gradients(self, network: Network, names: Sequence[str], crops: Sequence[Crop]) -> list[np.ndarray]:
        images, valid = np.stack([crop.image for crop in crops]), np.stack([crop.valid for crop in crops])
        return network.gradients(
            images, valid, lambda outputs: np.stack(list(map(self.loss_gradient, crops, outputs))), names
        )

    @abstractmethod
    def centres(self, network: Network, image: LabelledImage) -> HeatmapPeaks: ...

    @abstractmethod
    def model(self, networks: Sequence[Network], calibration: Logistic) -> NetworkModel | PhotoModel: ...


class FromNothing(Learner):
    verb, pace = "Training", 1.0
    description = "The model averages small networks that learned from these plots alone."

    # How many cells span a typical crown or, where there are none, the way to the nearest neighbour.
    _CELLS_ACROSS, _CELLS_APART = 14.5, 12.0
    # Resampling blurs, so the input's own cells are kept if they are within this factor of the wanted ones.
    _NEAR_ENOUGH, _MAX_UPSAMPLING = 1.3, 2.0
    # The largest crown radius on a canopy height model, where no sizes are learned.
    _CANOPY_RADIUS_M = 8.0
    # Steps for each network, by the square root of the number of trees. Heights are quicker to learn.
    _PHOTO_STEPS, _HEIGHT_STEPS, _MAX_STEPS = 60, 30, 4000
    _CROP_CELLS, _MIN_SIGMA = 96, 1.0

    def __init__(self, plots: Sequence[TrainingPlot], cell: float | None, job: Job) -> None:
        self.sizes = sizes = TreeSizes.from_plots(plots)
        self.cell = cell or self._working_cell(plots[0].source.grid.cell)
        scenes = read_scenes(plots, self.cell, job)
        self._channels = channels = Channels.fit(scenes)
        self.images = label_images(plots, scenes, channels.transform, job.part(1, 1))
        unsized = sizes.spacing if channels.bands else self._CANOPY_RADIUS_M
        radius = sizes.diameters.max() / 2 if sizes.known else unsized
        self._radius = round(float(np.clip(radius / self.cell, 2, MAX_RADIUS)), 1)
        per_root = self._PHOTO_STEPS if channels.bands else self._HEIGHT_STEPS
        self.steps = round(min(per_root * math.sqrt(self.trees), self._MAX_STEPS))
        rotation = _SMALL_ROTATION if channels.bands and self.trees >= _MANY_TREES else 180.0
        self.style = CropStyle(self._CROP_CELLS, len(channels.mean), rotation)

    def start(self, rng: np.random.Generator) -> tuple[Network, Sequence[str]]:
        network = UNet.untrained(len(self._channels.mean), heatmaps.INITIAL_OUTPUTS, rng)
        return network, list(network.layers)

    def loss_gradient(self, crop: Crop, outputs: np.ndarray) -> np.ndarray:
        targets, weights = np.zeros((2, *outputs.shape), np.float32)
        centres, halves = crop.trees[:, :2] / UNet.stride, crop.trees[:, 2:] / UNet.stride
        heatmaps.draw_targets(centres, halves, self._MIN_SIGMA, targets, weights)
        weights *= crop.labelled[:: UNet.stride, :: UNet.stride, None]
        return heatmaps.loss_gradient(outputs, targets, weights)

    def centres(self, network: Network, image: LabelledImage) -> HeatmapPeaks:
        return self.model([network], _UNCALIBRATED).centres(image.scene, image.image)

    def model(self, networks: Sequence[Network], calibration: Logistic) -> NetworkModel:
        own = cast("Sequence[UNet]", networks)
        return NetworkModel(self._channels, own, self.sizes.known, self._radius, calibration)

    def _working_cell(self, native: float) -> float:
        diameters, spacing = self.sizes
        wanted = (
            np.median(diameters) / self._CELLS_ACROSS if self.sizes.known else spacing / self._CELLS_APART
        )
        if native / self._NEAR_ENOUGH <= wanted <= native * self._NEAR_ENOUGH:
            return native
        return float(f"{max(wanted, native / self._MAX_UPSAMPLING):.2g}")


class FromShipped(Learner):
    verb = "Tuning"
    description = "The model is the photo network, with its decoder tuned to these plots."

    _STEPS_PER_ROOT, _STEP_LIMITS = 12, (120, 500)
    # The pace times the steps. It sets how far the decoder can move, which more trees need not raise.
    _DISTANCE = 24.0
    _CROP_CELLS = 128
    # Around a tree that is known by a point, this share of the crown that the network guesses is surely crown.
    _POINT_CORE = 0.5

    def __init__(self, plots: Sequence[TrainingPlot], cell: float | None, job: Job) -> None:
        source, self.sizes = plots[0].source, TreeSizes.from_plots(plots)
        self._shipped = PhotoModel().adapted(source, job)
        if not cell and self.sizes.known:
            cell = cell_for_crowns(float(np.median(self.sizes.diameters)), source.grid.cell)
        self.cell = cell or PhotoSample(self._shipped, source, job).best_cell()
        scenes = read_scenes(plots, self.cell, job)
        self.images = label_images(plots, scenes, self._shipped.image, job.part(1, 1))
        self.steps = round(np.clip(self._STEPS_PER_ROOT * math.sqrt(self.trees), *self._STEP_LIMITS))
        self.pace = self._DISTANCE / self.steps
        self.style = CropStyle(self._CROP_CELLS, len(VISIBLE), _SMALL_ROTATION)

    def start(self, rng: np.random.Generator) -> tuple[Network, Sequence[str]]:
        layers = shipped_network().layers
        return ResNet({**layers, **{name: Layer(*map(np.copy, layers[name])) for name in DECODER}}), DECODER

    def loss_gradient(self, crop: Crop, outputs: np.ndarray) -> np.ndarray:
        side = len(crop.valid)
        trees = crop.trees[(abs(crop.trees[:, :2] - side / 2) < side).all(axis=1)]
        if self.sizes.known and (trees[:, 2:] > 0).all():
            cover = photo_targets.cover_of_boxes(trees, crop.valid.shape)
            return photo_targets.loss_gradient(
                outputs, *photo_targets.draw_targets(trees, crop.labelled, cover)
            )
        # Points say nothing of sizes and outlines, which would drift unless held to the shipped ones.
        shipped = shipped_network().forward(crop.image[None], crop.valid[None])[0]
        rows, cols = (trees[:, :2].T.clip(0, side - 1) // ResNet.stride).astype(int)
        guessed = ResNet.stride * heatmaps.SIZE_UNIT * np.exp(shipped[rows, cols, SIZE])
        trees[:, 2:] = np.where(trees[:, 2:] > 0, trees[:, 2:], guessed.clip(1, side))
        core = photo_targets.cover_of_boxes(trees, crop.valid.shape, self._POINT_CORE, self._POINT_CORE)
        targets, weights = photo_targets.draw_targets(trees, crop.labelled, core)
        targets[..., COVER] = np.maximum(targets[..., COVER], sigmoid(shipped[..., COVER]))
        return photo_targets.loss_gradient(outputs, targets, weights)

    def centres(self, network: Network, image: LabelledImage) -> HeatmapPeaks:
        return self.model([network], _UNCALIBRATED).prepare(image.scene).centres

    def model(self, networks: Sequence[Network], calibration: Logistic) -> PhotoModel:
        """Decoders that set out from the same weights stay close, so the mean of their weights is one too."""
        decoder = {}
        for name in DECODER:
            weights, biases = zip(*(network.layers[name] for network in networks))
            decoder[name] = Layer(np.mean(weights, axis=0), np.mean(biases, axis=0)).rounded()
        return replace(self._shipped, decoder=decoder, calibration=calibration)
