"""A U-Net that is slim enough for millions of cells a second."""

from __future__ import annotations

import numpy as np

from .network import Network, Pass


class SlimUNet(Network):
    """Its finest features are for blocks of 2 × 2 cells, and its only wide layers are for 8 × 8."""

    # The rows of the coarsest cells are convolved in pairs.
    stride, alignment, reach = 2, 16, 40

    def run(self, steps: Pass, images: np.ndarray) -> np.ndarray:
        fine = steps.convolve("stem", steps.input(images, level=1))
        middle = steps.convolve("down2", fine, halve=True)
        middle = steps.convolve("middle", middle, plus=middle)
        coarse = steps.convolve("down3", middle, halve=True)
        coarse = steps.convolve("coarse_b", steps.convolve("coarse_a", coarse), plus=coarse)
        middle = steps.convolve("merge2", steps.spread("up3", coarse, onto=middle))
        return steps.outputs("outputs", steps.spread("up2", middle, onto=fine))
