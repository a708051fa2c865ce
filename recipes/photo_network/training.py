"""The training loop, which can be stopped and resumed."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...core.detectors.photo_network.targets import COVER, OUTPUTS, loss_gradient
from .crops import Batch, Site, sample_batch
from .network import CrownNetwork

# The side of a step's crops and their number. Several sizes keep the network from relying on a border.
_CROPS = ((96, 20), (128, 12), (160, 8), (128, 12), (192, 6))
_ENCODER_RATE, _DECODER_RATE, _BIAS_RATE, _WEIGHT_DECAY = 0.0035, 0.008, 0.001, 0.02
_WARM_UP_STEPS, _COOL_DOWN_SHARE = 60, 0.75
_SAVE_EVERY = 250


class Muon(torch.optim.Optimizer):
    """Orthogonalised steps, each `lr` times the typical size that a weight had at the start."""

    def __init__(self, groups: list[dict]) -> None:
        super().__init__(groups, {})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        for group in self.param_groups:
            for weight in group["params"]:
                state, gradient = self.state[weight], weight.grad.permute(0, 2, 3, 1).flatten(1)
                if not state:
                    state.update(mean=torch.zeros_like(gradient), size=weight.norm().clamp(min=4.0))
                direction = _orthogonalise(gradient.lerp(state["mean"].lerp_(gradient, 0.1), 0.9))
                flat = weight.permute(0, 2, 3, 1).view_as(gradient).mul_(1 - group["lr"] * _WEIGHT_DECAY)
                flat.sub_(direction, alpha=float(group["lr"] * state["size"] / direction.norm()))


def _orthogonalise(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix @ matrix.T)
    values = values.clamp(min=0)
    return vectors / (values + 2e-3 * values.mean() + 1e-20).sqrt() @ vectors.T @ matrix


def train(
    network: CrownNetwork, sites: Sequence[Site], steps: int, seed: int, checkpoint: Path, pace: float = 1.0
) -> None:
    """Trains in place, going on from the `checkpoint` if there is one. `pace` scales the learning rates."""
    # Loose boxes are larger and rarer than careful ones. This takes that up, and is then thrown away.
    rough_bias = torch.zeros(OUTPUTS, requires_grad=True)
    learning = {name: layer for name, layer in network.items() if layer.weight.requires_grad}
    head = learning.pop("outputs")
    encoder = [layer.weight for name, layer in learning.items() if name.startswith("stage")]
    decoder = [layer.weight for name, layer in learning.items() if not name.startswith("stage")]
    others = [rough_bias, *head.parameters(), *(layer.bias for layer in learning.values())]
    optimisers = [
        Muon([{"params": encoder, "lr": _ENCODER_RATE}, {"params": decoder, "lr": _DECODER_RATE}]),
        torch.optim.Adam(others, _BIAS_RATE, (0.9, 0.99)),
    ]
    rates = [(group, group["lr"]) for optimiser in optimisers for group in optimiser.param_groups]
    done = 0
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        done, rough_bias.data = saved["done"], saved["rough_bias"]
        for part, state in zip((network, *optimisers), saved["states"]):
            part.load_state_dict(state)
        groups = [group for optimiser in optimisers for group in optimiser.param_groups]
        rates = [(group, rate) for group, (_, rate) in zip(groups, rates)]
    started, errors = time.monotonic(), []
    for step, batch in enumerate(_batches(sites, seed, range(done, steps)), done):
        share = min((step + 1) / _WARM_UP_STEPS, 1, (1 - step / steps) / _COOL_DOWN_SHARE)
        for group, rate in rates:
            group["lr"] = pace * share * rate
        outputs = network(torch.from_numpy(batch.images), torch.from_numpy(batch.valid))
        outputs = outputs + torch.from_numpy(batch.rough)[:, None, None, None] * rough_bias
        gradient = loss_gradient(outputs.detach().numpy(), batch.targets, batch.weights)
        outputs.backward(torch.from_numpy(gradient))
        for optimiser in optimisers:
            optimiser.step()
            optimiser.zero_grad()
        errors.append(abs(gradient).sum(axis=(0, 1, 2)))
        if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps:
            states = [part.state_dict() for part in (network, *optimisers)]
            partial = checkpoint.with_suffix(".part")
            torch.save({"done": step + 1, "rough_bias": rough_bias.data, "states": states}, partial)
            partial.replace(checkpoint)
            error, minutes = np.mean(errors, axis=0), (time.monotonic() - started) / 60
            print(
                f"{checkpoint.stem}: step {step + 1} of {steps}, {minutes:.1f} min; errors of centres "
                f"{error[0]:.0f}, boxes {error[1 : COVER.start].sum():.0f}, cover {error[COVER].sum():.0f}",
                flush=True,
            )
            errors.clear()


def _batches(sites: Sequence[Site], seed: int, steps: range) -> Iterator[Batch]:
    """Each is drawn while the one before is learned, and depends on its step alone."""

    def draw(step: int) -> Batch:
        side, count = _CROPS[step % len(_CROPS)]
        return sample_batch(sites, count, side, np.random.default_rng([seed, step]))

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(draw, steps.start)
        for step in steps:
            ready, coming = coming, pool.submit(draw, step + 1)
            yield ready.result()
