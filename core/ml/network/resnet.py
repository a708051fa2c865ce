"""Three stages of ResNet-18 with a light decoder. It is too large to train here, but its decoder can be tuned."""

from __future__ import annotations

import numpy as np

from .network import Maps, Network, Pass

DECODER = ("lateral3", "merge2", "lateral1", "merge1", "outputs")


class ResNet(Network):
    """The encoder takes the first three channels as red, green and blue. All join it after its first stage."""

    # The coarsest cells are 16 wide, and their rows are convolved in pairs.
    stride, alignment, reach = 4, 32, 132

    def run(self, steps: Pass, images: np.ndarray) -> np.ndarray:
        fine, middle, coarse = self.encode(steps, images)
        middle = steps.convolve("merge2", steps.merge(middle, steps.convolve("lateral3", coarse, relu=False)))
        fine = steps.convolve("merge1", steps.merge(steps.convolve("lateral1", fine, relu=False), middle))
        return steps.outputs("outputs", fine)

    def encode(self, steps: Pass, images: np.ndarray) -> tuple[Maps, Maps, Maps]:
        """The features of each stage, in cells of 4, 8 and 16."""
        maps = steps.max_pool(steps.convolve("stem", steps.input(images[..., :3]), halve=True))
        maps = _block(steps, "stage1_1", _block(steps, "stage1_0", maps))
        fine = steps.convolve("pixels", steps.input(images, level=2), plus=maps)
        middle = _block(steps, "stage2_1", _block(steps, "stage2_0", fine, halve=True))
        return fine, middle, _block(steps, "stage3_1", _block(steps, "stage3_0", middle, halve=True))


def _block(steps: Pass, name: str, maps: Maps, halve: bool = False) -> Maps:
    skip = steps.convolve(f"{name}_skip", maps, halve=True, relu=False) if halve else maps
    return steps.convolve(f"{name}_b", steps.convolve(f"{name}_a", maps, halve=halve), plus=skip)
