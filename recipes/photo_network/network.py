"""The photo network in PyTorch: three stages of ResNet-18, and a light decoder."""

from __future__ import annotations

from torch import Tensor
from torch.nn import functional

from ...core.detectors.photo_network.inputs import CHANNELS
from ...core.detectors.photo_network.targets import OUTPUTS, STRIDE
from ..layers import Convolution, Layers, doubled, level_masks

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


class CrownNetwork(Layers):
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
        for name, shape in _NEW_LAYERS.items():
            layers[name] = Convolution.random(*shape, gain={"pixels": 0.1, "outputs": 0.05}.get(name, 0.7))
        layers["outputs"].bias.data[0] = -3
        for name, layer in layers.items():
            layer.requires_grad_(not name.startswith(_FROZEN))
        return cls(layers)

    def forward(self, images: Tensor, valid: Tensor) -> Tensor:
        """From (image, row, column, channel) to (image, block row, block column, output)."""
        masks = level_masks(valid, 4)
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
        maps = (doubled(self["lateral3"](stages[2])) + stages[1]).mul_(masks[3]).relu_()
        maps = self["merge2"](maps).mul_(masks[3]).relu_()
        maps = self["lateral1"](stages[0]).add_(doubled(maps)).mul_(masks[2]).relu_()
        maps = self["merge1"](maps).mul_(masks[2]).relu_()
        return self["outputs"](maps).permute(0, 2, 3, 1)
