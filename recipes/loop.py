"""The training loop, which can be stopped and resumed, and its optimiser."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

Batch = TypeVar("Batch")

_WEIGHT_DECAY = 0.02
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
    """The ridge goes in first, since the vanishing rows of a dead channel can make the eigenvectors NaN."""
    gram = (matrix @ matrix.T).double()
    gram.diagonal().add_(2e-3 * gram.diagonal().mean() + 1e-20)
    values, vectors = torch.linalg.eigh(gram)
    return (vectors / values.sqrt() @ vectors.T).float() @ matrix


def run_steps(
    learner: nn.Module,
    optimisers: Sequence[torch.optim.Optimizer],
    draw: Callable[[int], Batch],
    backward: Callable[[Batch], dict[str, float]],
    steps: int,
    checkpoint: Path,
) -> None:
    """Trains in place, going on from the `checkpoint` if there is one.

    `draw` gives the batch of a step. `backward` leaves its gradients in the `learner`, and returns its errors.
    """
    rates = [group["lr"] for optimiser in optimisers for group in optimiser.param_groups]
    parts, done = (learner, *optimisers), 0
    if checkpoint.exists():
        done, states = torch.load(checkpoint, weights_only=True)
        for part, state in zip(parts, states):
            part.load_state_dict(state)
    groups = [group for optimiser in optimisers for group in optimiser.param_groups]
    torch.set_flush_denormal(True)
    started, errors = time.monotonic(), []
    for step, batch in enumerate(_batches(draw, range(done, steps)), done + 1):
        share = min(step / _WARM_UP_STEPS, 1, (1 - (step - 1) / steps) / _COOL_DOWN_SHARE)
        for group, rate in zip(groups, rates):
            group["lr"] = share * rate
        errors.append(backward(batch))
        if not np.isfinite(list(errors[-1].values())).all():
            raise FloatingPointError(f"Step {step} has no finite error. {checkpoint} is still sound.")
        for optimiser in optimisers:
            optimiser.step()
            optimiser.zero_grad()
        if step % _SAVE_EVERY == 0 or step == steps:
            partial = checkpoint.with_suffix(".part")
            torch.save((step, [part.state_dict() for part in parts]), partial)
            partial.replace(checkpoint)
            means = ", ".join(f"{name} {np.mean([each[name] for each in errors]):.0f}" for name in errors[0])
            minutes = (time.monotonic() - started) / 60
            print(
                f"{checkpoint.stem}: step {step} of {steps}, {minutes:.1f} min; errors of {means}", flush=True
            )
            errors.clear()


def _batches(draw: Callable[[int], Batch], steps: range) -> Iterator[Batch]:
    """Each is drawn while the one before is learned."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(draw, steps.start)
        for step in steps:
            ready, coming = coming, pool.submit(draw, step + 1)
            yield ready.result()
