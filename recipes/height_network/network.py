"""The height network in PyTorch."""

from __future__ import annotations

import torch
from torch import Tensor

from ...core.detectors.heatmaps import INITIAL_OUTPUTS
from ...core.detectors.height_network.inputs import CHANNELS
from ...core.detectors.height_network.outputs import OUTPUTS
from ..layers import Convolution, Layers, level_masks

# The channels out and in, the side of the window, and the gain of the first weights.
_LAYERS = {
    "stem": (32, 4 * CHANNELS, 3, 1.0),
    "down2": (32, 32, 3, 1.2),
    "middle": (32, 32, 3, 0.7),
    "down3": (64, 32, 3, 1.2),
    "coarse_a": (64, 64, 3, 1.2),
    "coarse_b": (64, 64, 3, 0.7),
    "up3": (4 * 32, 64, 1, 0.7),
    "merge2": (32, 32, 3, 1.2),
    "up2": (4 * 32, 32, 1, 0.7),
    "outputs": (4 * OUTPUTS, 32, 1, 0.05),
}


class HeightNetwork(Layers):
    @classmethod
    def random(cls) -> HeightNetwork:
        layers = {name: Convolution.random(*shape) for name, shape in _LAYERS.items()}
        # Buildings are as rare as centres.
        layers["outputs"].bias.data = torch.tensor([*INITIAL_OUTPUTS, INITIAL_OUTPUTS[0]] * 4)
        return cls(layers)

    def forward(self, images: Tensor, valid: Tensor) -> Tensor:
        """From (image, row, column, channel) to (image, block row, block column, output)."""
        masks = level_masks(valid, 3)
        count, rows, cols, _ = images.shape
        blocks = images.reshape(count, rows // 2, 2, cols // 2, -1).transpose(2, 3).flatten(3)
        fine = self["stem"](blocks.permute(0, 3, 1, 2)).mul_(masks[1]).relu_()
        middle = self["down2"](fine, 2).mul_(masks[2]).relu_()
        middle = self["middle"](middle).add_(middle).mul_(masks[2]).relu_()
        coarse = self["down3"](middle, 2).mul_(masks[3]).relu_()
        inner = self["coarse_a"](coarse).mul_(masks[3]).relu_()
        coarse = self["coarse_b"](inner).add_(coarse).mul_(masks[3]).relu_()
        middle = (_spread(self["up3"](coarse)) + middle).mul_(masks[2]).relu_()
        middle = self["merge2"](middle).mul_(masks[2]).relu_()
        fine = (_spread(self["up2"](middle)) + fine).mul_(masks[1]).relu_()
        return self["outputs"](fine).permute(0, 2, 3, 1)


def _spread(maps: Tensor) -> Tensor:
    """Each quarter of a cell's channels goes to one of the four cells under it, in reading order."""
    count, _, rows, cols = maps.shape
    cells = maps.permute(0, 2, 3, 1).reshape(count, rows, cols, 2, -1).transpose(2, 3)
    return cells.reshape(count, 2 * rows, 2 * cols, -1).permute(0, 3, 1, 2)
