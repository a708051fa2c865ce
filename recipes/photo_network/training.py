"""How the photo network learns: its crops, its rates and its loss."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import nn

from ...core.detectors.photo_network.targets import COVER, OUTPUTS, loss_gradient
from ..loop import Muon, run_steps
from .crops import Batch, Site, sample_batch
from .network import CrownNetwork

# The side of a step's crops and their number. Several sizes keep the network from relying on a border.
_CROPS = ((96, 20), (128, 12), (160, 8), (128, 12), (192, 6))
_ENCODER_RATE, _DECODER_RATE, _BIAS_RATE = 0.0035, 0.008, 0.001


def train(
    network: CrownNetwork, sites: Sequence[Site], steps: int, seed: int, checkpoint: Path, pace: float = 1.0
) -> None:
    """`pace` scales the learning rates."""
    # Loose boxes are larger and rarer than careful ones. This takes that up, and is then thrown away.
    rough_bias = nn.Parameter(torch.zeros(OUTPUTS))
    learning = {name: layer for name, layer in network.items() if layer.weight.requires_grad}
    head = learning.pop("outputs")
    encoder = [layer.weight for name, layer in learning.items() if name.startswith("stage")]
    decoder = [layer.weight for name, layer in learning.items() if not name.startswith("stage")]
    others = [rough_bias, *head.parameters(), *(layer.bias for layer in learning.values())]
    optimisers = [
        Muon(
            [{"params": encoder, "lr": pace * _ENCODER_RATE}, {"params": decoder, "lr": pace * _DECODER_RATE}]
        ),
        torch.optim.Adam(others, pace * _BIAS_RATE, (0.9, 0.99)),
    ]

    def draw(step: int) -> Batch:
        side, count = _CROPS[step % len(_CROPS)]
        return sample_batch(sites, count, side, np.random.default_rng([seed, step]))

    def backward(batch: Batch) -> dict[str, float]:
        outputs = network(torch.from_numpy(batch.images), torch.from_numpy(batch.valid))
        outputs = outputs + torch.from_numpy(batch.rough)[:, None, None, None] * rough_bias
        gradient = loss_gradient(outputs.detach().numpy(), batch.targets, batch.weights)
        outputs.backward(torch.from_numpy(gradient))
        error = abs(gradient).sum(axis=(0, 1, 2))
        return {"centres": error[0], "boxes": error[1 : COVER.start].sum(), "cover": error[COVER].sum()}

    run_steps(
        nn.ModuleList([network, nn.ParameterList([rough_bias])]),
        optimisers,
        draw,
        backward,
        steps,
        checkpoint,
    )
