"""How the height network learns: its crops, its rates and its loss."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ...core.detectors import heatmaps
from ...core.detectors.heatmaps import HEATMAP, OFFSET, SIZE
from ...core.detectors.height_network.inputs import network_input
from ...core.detectors.height_network.outputs import BUILT, OUTPUTS
from ...core.ml.logistic import sigmoid
from ...core.ml.network.layers import depth_to_space, space_to_depth
from ..loop import Muon, run_steps
from .network import HeightNetwork
from .surveys import Survey

# The side of a step's crops and their number. Several sizes keep the network from relying on a border.
_CROPS = ((80, 14), (96, 10), (80, 14), (112, 8))
_RATE, _BIAS_RATE = 0.02, 0.004
_MIN_SIGMA = 1.0
_OFFSET_WEIGHT, _SIZE_WEIGHT, _BUILT_WEIGHT = 0.15, 0.8, 0.5


class Site(NamedTuple):
    """Its surveys, and its `share` of the crops."""

    surveys: Sequence[Survey]
    share: float


class Batch(NamedTuple):
    images: np.ndarray
    valid: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def train(network: HeightNetwork, sites: Sequence[Site], steps: int, checkpoint: Path, pace: float) -> None:
    """`pace` scales the learning rates."""
    hidden = [layer for name, layer in network.items() if name != "outputs"]
    others = [*network["outputs"].parameters(), *(layer.bias for layer in hidden)]
    optimisers = [
        Muon([{"params": [layer.weight for layer in hidden], "lr": pace * _RATE}]),
        torch.optim.Adam(others, pace * _BIAS_RATE, (0.9, 0.99)),
    ]
    shares = np.array([site.share for site in sites])

    def draw(step: int) -> Batch:
        (side, count), rng = _CROPS[step % len(_CROPS)], np.random.default_rng([steps, step])
        chosen = (sites[number].surveys for number in rng.choice(len(sites), count, p=shares / shares.sum()))
        crops = [_crop(surveys[rng.integers(len(surveys))], side, rng) for surveys in chosen]
        return Batch(*map(np.stack, zip(*crops)))

    def backward(batch: Batch) -> dict[str, float]:
        outputs = network(torch.from_numpy(batch.images), torch.from_numpy(batch.valid))
        values, targets, weights = depth_to_space(outputs.detach().numpy(), 2), batch.targets, batch.weights
        gradient = heatmaps.loss_gradient(values, targets, weights)
        gradient[..., BUILT] = weights[..., BUILT] * (sigmoid(values[..., BUILT]) - targets[..., BUILT])
        outputs.backward(torch.from_numpy(space_to_depth(gradient, 2)))
        return {
            name: abs(gradient[..., output]).sum()
            for name, output in (("centres", HEATMAP), ("roofs", BUILT))
        }

    run_steps(network, optimisers, draw, backward, steps, checkpoint)


def _crop(survey: Survey, side: int, rng: np.random.Generator) -> Batch:
    """A square of the survey, mirrored and turned at random."""
    layers, trees = np.array([survey.heights, survey.built, survey.labelled], np.float32), survey.trees.copy()
    if rng.random() < 0.5:
        layers, trees = layers.swapaxes(1, 2), trees[:, [1, 0, 3, 2]]
    for axis in np.flatnonzero(rng.random(2) < 0.5):
        layers, trees[:, axis] = np.flip(layers, 1 + axis), layers.shape[1 + axis] - trees[:, axis]
    row, col = rng.integers(max(layers.shape[1] - side, 0) + 1, size=2)
    layers = layers[:, row : row + side, col : col + side]
    (heights, built, labelled), spare = layers, side - layers.shape[1]
    valid = ~np.isnan(heights)
    image = network_input(np.nan_to_num(heights), valid)
    targets, weights = heatmaps.targets_of_boxes(
        trees - (row, col, 0, 0), labelled > 0, 1, OUTPUTS, _MIN_SIGMA
    )
    weights[..., OFFSET] *= _OFFSET_WEIGHT
    weights[..., SIZE] *= _SIZE_WEIGHT * survey.size_weight
    targets[..., BUILT], weights[..., BUILT] = built, _BUILT_WEIGHT * (heights > 1.5)
    # A small survey lies anywhere in its square, so that its border may cut the network's blocks.
    padding = [(before, spare - before) for before in rng.integers(spare + 1, size=2)] + [(0, 0)]
    return Batch(*(np.pad(each, padding[: each.ndim]) for each in (image, valid, targets, weights)))
