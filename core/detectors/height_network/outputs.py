"""What the height network says of each cell: the outputs of a heatmap, and whether it is part of a building."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...data.scene import Scene
from ...ml.network.slim_unet import SlimUNet
from ...runtime.jit import kernel
from .. import heatmaps
from .inputs import network_input

BUILT = heatmaps.OUTPUTS
OUTPUTS = BUILT + 1


class CellOutputs(NamedTuple):
    """`blocks` is (block row, block column, row in it, column in it, output).

    The blocks start `before` the first row and column of a scene of this `shape`.
    """

    blocks: np.ndarray
    before: tuple[int, int]
    shape: tuple[int, ...]

    @classmethod
    def predict(cls, network: SlimUNet, scene: Scene, heights: np.ndarray) -> CellOutputs:
        padding = heatmaps.block_padding(scene, network.alignment)
        valid = np.pad(scene.valid, padding)
        blocks = network.forward(network_input(np.pad(heights, padding), valid)[None], valid[None])[0]
        before = padding[0][0], padding[1][0]
        return cls(blocks.reshape(*blocks.shape[:2], 2, 2, OUTPUTS), before, scene.valid.shape)

    def logits(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cell: that it is a centre, and that it is built."""
        heat, built = _planes(self.blocks, *self.before, *self.shape, (heatmaps.HEATMAP, BUILT))
        return heat, built


@kernel
def _planes(
    blocks: np.ndarray, top: int, left: int, rows: int, cols: int, outputs: tuple[int, int]
) -> np.ndarray:
    """Two at once, since reading the blocks is what takes the time."""
    planes = np.empty((2, rows, cols), np.float32)
    for row in range(top, top + rows):
        for col in range(left, left + cols):
            for plane in range(2):
                planes[plane, row - top, col - left] = blocks[
                    row >> 1, col >> 1, row & 1, col & 1, outputs[plane]
                ]
    return planes
