"""What all networks share: named layers, a pass through them that can be retraced, and their saved form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from ...runtime.json_fields import JsonField
from . import layers
from .layers import flatten
from .matmul import COLUMNS

SameNetwork = TypeVar("SameNetwork", bound="Network")

_MAX_WEIGHT = 1e3


class Layer(NamedTuple):
    """`weights` is (row, column, channel in, channel out), or only the last two for a network's outputs."""

    weights: np.ndarray
    bias: np.ndarray

    def rounded(self) -> Layer:
        """With just the digits that a model file keeps, so that saving changes no output."""
        return Layer(*(array.astype(np.float32) for array in self.to_dict()))

    def to_dict(self) -> list[np.ndarray]:
        return [array.astype(float).round(4).clip(-_MAX_WEIGHT, _MAX_WEIGHT) for array in self]

    @classmethod
    def from_dict(cls, weights: JsonField, bias: JsonField, shape: Sequence[int]) -> Layer:
        arrays = (
            saved.array(*sides, low=-_MAX_WEIGHT, high=_MAX_WEIGHT)
            for saved, sides in ((weights, shape), (bias, shape[-1:]))
        )
        return cls(*(array.astype(np.float32) for array in arrays))


@dataclass(eq=False)
class Maps:
    """Padded feature maps, whose cells are 2 ** `level` input cells wide.

    They have a `gradient` only if they depend on a layer that is learning.
    """

    values: np.ndarray
    level: int
    gradient: np.ndarray | None = None


class Pass:
    """One pass through a network. It notes each step after a `learning` layer, so that `backward` can undo it.

    Cells that are not `valid` must be zero. They stay so in every layer, like the space beyond an image.
    """

    def __init__(self, named: Mapping[str, Layer], valid: np.ndarray, learning: Sequence[str] = ()) -> None:
        self._layers, self._learning = named, learning
        self._masks = [layers.pad(valid[..., None])]
        self._steps: list[Callable[[], None]] = []
        self._output_gradient = np.empty(0, np.float32)
        self._gradients: dict[str, Layer] = {}

    def input(self, images: np.ndarray, level: int = 0) -> Maps:
        return Maps(layers.pad(layers.space_to_depth(images, 2**level)), level)

    def convolve(
        self, name: str, maps: Maps, *, halve: bool = False, plus: Maps | None = None, relu: bool = True
    ) -> Maps:
        """A layer that halves the maps cannot learn, nor follow one that does."""
        (weights, bias), level = self._layers[name], maps.level + halve
        floor, added = 0 if relu else -np.inf, None if plus is None else plus.values
        result = Maps(layers.convolve(maps.values, weights, bias, self._mask(level), added, floor), level)

        def undo(gradient: np.ndarray) -> None:
            if relu:
                layers.relu_backward(flatten(gradient), flatten(result.values))
            else:
                gradient *= self._mask(level)
            if plus is not None and plus.gradient is not None:
                plus.gradient += gradient
            self._undo_convolution(name, weights, maps, gradient)

        return self._noted(result, undo, maps, plus, learns=name in self._learning)

    def average_pool(self, maps: Maps) -> Maps:
        def undo(gradient: np.ndarray) -> None:
            layers.add_upsampled(maps.gradient, gradient, 0.25)

        return self._noted(Maps(layers.pool(maps.values, 0.25), maps.level + 1), undo, maps)

    def max_pool(self, maps: Maps) -> Maps:
        """It cannot follow a layer that learns."""
        return Maps(layers.max_pool(maps.values, self._mask(maps.level + 1)), maps.level + 1)

    def merge(self, fine: Maps, coarse: Maps, *, relu: bool = True) -> Maps:
        """Adds each coarse cell to the four fine cells under it."""
        result = Maps(layers.add_upsampled(fine.values.copy(), coarse.values, 1.0), fine.level)
        if relu:
            layers.relu(result.values, self._mask(fine.level))

        def undo(gradient: np.ndarray) -> None:
            if relu:
                layers.relu_backward(flatten(gradient), flatten(result.values))
            if fine.gradient is not None:
                fine.gradient += gradient
            if coarse.gradient is not None:
                coarse.gradient += layers.pool(gradient, 1)

        return self._noted(result, undo, fine, coarse)

    def spread(self, name: str, coarse: Maps, onto: Maps) -> Maps:
        """As `merge`, but in place, and a layer gives each fine cell values of its own. It cannot learn."""
        layers.spread(onto.values, coarse.values, *self._layers[name], self._mask(onto.level))
        return onto

    def outputs(self, name: str, maps: Maps, side: int = 1) -> np.ndarray:
        """The last layer, unpadded. Each cell of the maps gives the outputs of `side` × `side` blocks."""
        weights, bias = self._layers[name]
        widened = np.pad(weights, ((0, 0), (0, COLUMNS - len(bias))))[None, None]

        def undo() -> None:
            gradient = layers.pad(layers.space_to_depth(self._output_gradient, side))
            gradient = np.pad(gradient, ((0, 0),) * 3 + ((0, COLUMNS - len(bias)),))
            self._undo_convolution(name, widened, maps, gradient)
            if wide := self._gradients.get(name):
                self._gradients[name] = Layer(wide.weights[0, 0, :, : len(bias)], wide.bias[: len(bias)])

        if self._learning:
            self._steps.append(undo)
        values = layers.convolve(maps.values, widened, 0, self._mask(maps.level))
        # Whole rows at a time, which is several times as fast as cell by cell.
        values += np.tile(np.pad(bias, (0, COLUMNS - len(bias))), (values.shape[2], 1))
        return layers.depth_to_space(values[:, 1:-1, 1:-1, : len(bias)], side)

    def backward(self, output_gradient: np.ndarray) -> list[np.ndarray]:
        """The gradients of the weights and the bias of each learning layer in turn."""
        self._output_gradient = output_gradient
        while self._steps:
            self._steps.pop()()
        return [array for name in self._learning for array in self._gradients[name]]

    def _undo_convolution(self, name: str, weights: np.ndarray, maps: Maps, gradient: np.ndarray) -> None:
        if name in self._learning:
            of_weights = layers.weight_gradient(maps.values, gradient, len(weights))
            self._gradients[name] = Layer(of_weights, flatten(gradient).sum(axis=0))
        if maps.gradient is not None:
            maps.gradient += layers.input_gradient(gradient, weights)

    def _noted(
        self, result: Maps, undo: Callable[[np.ndarray], None], *inputs: Maps | None, learns: bool = False
    ) -> Maps:
        if learns or any(maps is not None and maps.gradient is not None for maps in inputs):
            gradient = result.gradient = np.zeros_like(result.values)
            self._steps.append(lambda: undo(gradient))
        return result

    def _mask(self, level: int) -> np.ndarray:
        while len(self._masks) <= level:
            self._masks.append(np.sign(layers.pool(self._masks[-1], 1)))
        return self._masks[level]


@dataclass(frozen=True, eq=False)
class Network(ABC):
    """Turns (image, row, column, channel) into (image, block row, block column, output)."""

    # In input cells: the side of a block; what an image's sides are multiples of; and how far an output sees.
    stride: ClassVar[int]
    alignment: ClassVar[int]
    reach: ClassVar[int]

    layers: Mapping[str, Layer]

    @classmethod
    def from_arrays(cls: type[SameNetwork], arrays: Mapping[str, np.ndarray]) -> SameNetwork:
        """From float32 arrays called `NAME.weights` and `NAME.bias`."""
        names = (key.removesuffix(".bias") for key in arrays if key.endswith(".bias"))
        named = {name: Layer(arrays[f"{name}.weights"], arrays[f"{name}.bias"]) for name in names}
        return cls({**named, "outputs": Layer(named["outputs"].weights[0, 0], named["outputs"].bias)})

    @abstractmethod
    def run(self, steps: Pass, images: np.ndarray) -> np.ndarray:
        """The architecture: takes the images through the layers."""

    def forward(self, images: np.ndarray, valid: np.ndarray) -> np.ndarray:
        return self.run(Pass(self.layers, valid), images)

    def rounded(self: SameNetwork, names: Sequence[str]) -> SameNetwork:
        return replace(self, layers={**self.layers, **{name: self.layers[name].rounded() for name in names}})

    def parameters(self, names: Sequence[str]) -> list[np.ndarray]:
        return [array for name in names for array in self.layers[name]]

    def gradients(
        self,
        images: np.ndarray,
        valid: np.ndarray,
        loss_gradient: Callable[[np.ndarray], np.ndarray],
        names: Sequence[str],
    ) -> list[np.ndarray]:
        """Of a loss for `parameters(names)`, given a function from the outputs to its gradient for them."""
        steps = Pass(self.layers, valid, names)
        return steps.backward(loss_gradient(self.run(steps, images)))
