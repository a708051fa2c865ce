"""PyTorch's counterparts of the plugin's layers, and the way between the two."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

SameLayers = TypeVar("SameLayers", bound="Layers")


class Convolution(nn.Module):
    """`scale` stands for a batch normalisation whose statistics are fixed."""

    scale: Tensor

    def __init__(self, weight: Tensor, bias: Tensor, scale: Tensor | None = None) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.contiguous(memory_format=torch.channels_last))
        self.bias = nn.Parameter(bias)
        self.register_buffer(
            "scale", (torch.ones_like(bias) if scale is None else scale)[:, None, None, None]
        )

    @classmethod
    def random(cls, outputs: int, inputs: int, side: int, gain: float) -> Convolution:
        weight = torch.randn(outputs, inputs, side, side) * gain / (inputs * side**2) ** 0.5
        return cls(weight, torch.zeros(outputs))

    def forward(self, maps: Tensor, stride: int = 1) -> Tensor:
        return functional.conv2d(maps, self.weight * self.scale, self.bias, stride, self.weight.shape[2] // 2)


class Layers(nn.ModuleDict):
    @classmethod
    def from_arrays(cls: type[SameLayers], arrays: Mapping[str, np.ndarray]) -> SameLayers:
        tensors = {key: torch.from_numpy(array.astype(np.float32)) for key, array in arrays.items()}
        names = [key.removesuffix(".bias") for key in tensors if key.endswith(".bias")]
        return cls(
            {
                name: Convolution(tensors[f"{name}.weights"].permute(3, 2, 0, 1), tensors[f"{name}.bias"])
                for name in names
            }
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """As the plugin keeps them: half-precision, with weights as (row, column, channel in, channel out)."""
        arrays = {}
        for name, layer in self.items():
            arrays[f"{name}.weights"] = (layer.weight * layer.scale).permute(2, 3, 1, 0)
            arrays[f"{name}.bias"] = layer.bias
        return {key: tensor.detach().contiguous().half().numpy() for key, tensor in arrays.items()}

    @classmethod
    def write_check(cls, weights: Path, channels: int, path: Path) -> None:
        """What PyTorch makes of some noise with a hole in it, for the tests to compare the plugin's outputs with."""
        valid = np.ones((1, 48, 80), bool)
        valid[0, :13, :22] = False
        noise = np.random.default_rng(0).normal(size=(*valid.shape, channels))
        images = (noise * valid[..., None]).astype(np.float16)
        with np.load(weights) as arrays, torch.no_grad():
            outputs = cls.from_arrays(arrays)(torch.from_numpy(images).float(), torch.from_numpy(valid))
        np.savez_compressed(path, images=images, valid=valid, outputs=outputs.numpy())


def level_masks(valid: Tensor, halvings: int) -> list[Tensor]:
    """For each level. Cells that are not `valid` stay zero in every layer, like the space beyond an image."""
    masks = [valid[:, None].float()]
    for _ in range(halvings):
        masks.append(functional.max_pool2d(masks[-1], 2))
    return masks


def doubled(maps: Tensor) -> Tensor:
    return functional.interpolate(maps, scale_factor=2)
