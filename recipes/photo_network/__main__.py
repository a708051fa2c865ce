"""Trains in two stages. The first leaves two sites out, so that its network shows how well the recipe travels."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from ...core.detectors.photo_network.familiarity import PATCH, Familiarity, features
from ...core.detectors.photo_network.inputs import CHANNELS
from ...core.ml.network.resnet import ResNet
from . import drawn
from .crops import Site, sample_batch
from .network import CrownNetwork
from .photos import read_site
from .training import train

_CHECKOUT = Path(__file__).resolve().parents[2]
_LEFT_OUT = ("mountain_lake", "chico_eureka")
_FIRST_STEPS, _SECOND_STEPS = 3000, 6000
_SECOND_PACE = 0.75
_FAMILIAR_BATCHES = 40


def read_sites(data: Path) -> dict[str, Site]:
    rng = np.random.default_rng(0)
    return {
        "teakettle": Site(read_site(data / "teakettle"), 0.07),
        "san_joaquin": Site(read_site(data / "san_joaquin"), 0.09),
        "mountain_lake": Site(read_site(data / "mountain_lake"), 0.14),
        "neon_various": Site(read_site(data / "neon_various"), 0.17),
        "neon_rough": Site(read_site(data / "neon_rough"), 0.22, size_weight=0.4, rough=True),
        "california": Site(read_site(data / "california"), 0.22, size_weight=0.3),
        "chico_eureka": Site(read_site(data / "chico_eureka"), 0.14, size_weight=0.3),
        "simulated": Site([drawn.simulated_forest(rng) for _ in range(150)], 0.025),
        "open_land": Site([drawn.open_land(rng) for _ in range(500)], 0.055),
    }


def main() -> None:
    parser = argparse.ArgumentParser("scripts/train-network photo", description=__doc__)
    parser.add_argument("--data", type=Path, default=_CHECKOUT.parent / "shared" / "data")
    parser.add_argument("--work", type=Path, default=Path.home() / ".cache" / "crownwise" / "photo-network")
    arguments = parser.parse_args()
    work, sites = arguments.work, read_sites(arguments.data)
    work.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    network = CrownNetwork.from_encoder()

    seen = [site for name, site in sites.items() if name not in _LEFT_OUT]
    train(network, seen, _FIRST_STEPS, 1, work / "left-out.pt")
    save(network, seen, work / "left-out.npz")
    train(network, list(sites.values()), _SECOND_STEPS, 2, work / "final.pt", _SECOND_PACE)
    save(network, list(sites.values()), work / "final.npz")
    CrownNetwork.write_check(work / "final.npz", CHANNELS, work / "pytorch_outputs.npz")
    print(
        f"The weights are in {work}: final.npz to ship, and left-out.npz to score on {' and '.join(_LEFT_OUT)}."
    )


def save(network: CrownNetwork, sites: Sequence[Site], path: Path) -> None:
    """Writes the weights, with the spread of the features that they give on the training photos."""
    arrays, rng = network.to_arrays(), np.random.default_rng(3)
    ours = ResNet.from_arrays({name: array.astype(np.float32) for name, array in arrays.items()})
    batches = (sample_batch(sites, 50, PATCH, rng) for _ in range(_FAMILIAR_BATCHES))
    familiarity = Familiarity.fit(np.vstack([features(ours, each.images, each.valid) for each in batches]))
    np.savez_compressed(path, **arrays, **familiarity.to_arrays())


if __name__ == "__main__":
    main()
