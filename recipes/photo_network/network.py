"""The photo network in PyTorch: three stages of ResNet-18, and a light decoder."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...core.detectors.photo_network.inputs import CHANNELS
from ...core.detectors.photo_network.targets import OUTPUTS, STRIDE

ENCODER = "timm/resnet18.a1_in1k"
# The encoder's first layers see edges and colours, as well in a forest as anywhere. Keeping them saves time.
_FROZEN = ("stem", "stage1")
_BLOCKS = [(stage, block) for stage in (1, 2, 3) for block in (0, 1)]
# The channels out and in, and the side of the window.
_NEW_LAYERS = {
    "pixels": (64, STRIDE**2 * CHANNELS, 1),
    "lateral3": (128, 256, 1),
    "merge2": (64, 128, 3),
    "lateral1": (64, 64, 1),
    "merge1": (64, 64, 3),
    "outputs": (OUTPUTS, 64, 1),
}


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

    def forward(self, maps: Tensor, stride: int = 1) -> Tensor:
        return functional.conv2d(maps, self.weight * self.scale, self.bias, stride, self.weight.shape[2] // 2)


class CrownNetwork(nn.ModuleDict):
    @classmethod
    def from_encoder(cls) -> CrownNetwork:
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file

        saved = load_file(hf_hub_download(ENCODER, "model.safetensors"))

        def pretrained(convolution: str, norm: str) -> Convolution:
            scale = saved[f"{norm}.weight"] / (saved[f"{norm}.running_var"] + 1e-5).sqrt()
            bias = saved[f"{norm}.bias"] - scale * saved[f"{norm}.running_mean"]
            return Convolution(saved[f"{convolution}.weight"], bias, scale)

        layers = {"stem": pretrained("conv1", "bn1")}
        for stage, block in _BLOCKS:
            ours, theirs = f"stage{stage}_{block}", f"layer{stage}.{block}"
            layers[f"{ours}_a"] = pretrained(f"{theirs}.conv1", f"{theirs}.bn1")
            layers[f"{ours}_b"] = pretrained(f"{theirs}.conv2", f"{theirs}.bn2")
            if stage > 1 and not block:
                layers[f"{ours}_skip"] = pretrained(f"{theirs}.downsample.0", f"{theirs}.downsample.1")
        for name, (outputs, inputs, side) in _NEW_LAYERS.items():
            gain = {"pixels": 0.1, "outputs": 0.05}.get(name, 0.7)
            weight = torch.randn(outputs, inputs, side, side) * gain / (inputs * side**2) ** 0.5
            layers[name] = Convolution(weight, torch.zeros(outputs))
        layers["outputs"].bias.data[0] = -3
        for name, layer in layers.items():
            layer.requires_grad_(not name.startswith(_FROZEN))
        return cls(layers)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> CrownNetwork:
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

    def forward(self, images: Tensor, valid: Tensor) -> Tensor:
        """From (image, row, column, channel) to (image, block row, block column, output).

        Cells that are not `valid` stay zero in every layer, like the space beyond an image.
        """
        masks = [valid[:, None].float()]
        for _ in range(4):
            masks.append(functional.max_pool2d(masks[-1], 2))
        colours = images[..., :3].contiguous().permute(0, 3, 1, 2)
        maps = functional.max_pool2d(self["stem"](colours, 2).relu_().mul_(masks[1]), 3, 2, 1) * masks[2]
        stages = []
        for stage, block in _BLOCKS:
            name, mask, stride = (
                f"stage{stage}_{block}",
                masks[stage + 1],
                2 if stage > 1 and not block else 1,
            )
            skip = self[f"{name}_skip"](maps, 2) if stride == 2 else maps
            inner = self[f"{name}_a"](maps, stride).mul_(mask).relu_()
            maps = self[f"{name}_b"](inner).add_(skip).mul_(mask).relu_()
            if (stage, block) == (1, 1):
                count, rows, cols, _ = images.shape
                blocks = images.reshape(count, rows // STRIDE, STRIDE, cols // STRIDE, -1).transpose(2, 3)
                maps = self["pixels"](blocks.flatten(3).permute(0, 3, 1, 2)).add_(maps).mul_(mask).relu_()
            if block:
                stages.append(maps)
        maps = (_doubled(self["lateral3"](stages[2])) + stages[1]).mul_(masks[3]).relu_()
        maps = self["merge2"](maps).mul_(masks[3]).relu_()
        maps = self["lateral1"](stages[0]).add_(_doubled(maps)).mul_(masks[2]).relu_()
        maps = self["merge1"](maps).mul_(masks[2]).relu_()
        return self["outputs"](maps).permute(0, 2, 3, 1)


def _doubled(maps: Tensor) -> Tensor:
    return functional.interpolate(maps, scale_factor=2)
