"""Times the plugin's network against PyTorch's, with the shipped weights, on one core each."""

from __future__ import annotations

import timeit

import numpy as np
import torch

from ...core.detectors.photo_network import weights
from ...core.detectors.photo_network.inputs import CHANNELS
from .network import CrownNetwork

_SIDE, _ROUNDS = 1024, 5


def main() -> None:
    torch.set_num_threads(1)
    ours, theirs = weights.shipped_network(), CrownNetwork.from_arrays(weights.read_arrays(weights.FILE))
    valid = np.ones((1, _SIDE, _SIDE), bool)
    images = np.random.default_rng(0).standard_normal((*valid.shape, CHANNELS), np.float32)
    passes = (
        lambda: ours.forward(images, valid),
        lambda: theirs(torch.from_numpy(images), torch.from_numpy(valid)).numpy(),
    )
    with torch.inference_mode():
        difference = abs(passes[0]() - passes[1]()).max()
        own, other = np.min(
            [[timeit.timeit(each, number=1) for each in passes] for _ in range(_ROUNDS)], axis=0
        )
    print(
        f"On one core with {torch.backends.cpu.get_cpu_capability()}, the network takes {own:.2f} s for {_SIDE} × "
        f"{_SIDE} cells, {own / other:.2f} times as long as PyTorch {torch.__version__.partition('+')[0]} with the "
        f"same weights. Their outputs differ by at most {difference:.0e}."
    )


if __name__ == "__main__":
    main()
