"""Trains on made-up forests, and then goes on with real plots too: once for each site without it, and with all."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from ...core.detectors.height_network.inputs import CHANNELS
from .drawn import LANDSCAPES, drawn_forest
from .network import HeightNetwork
from .plots import read_site
from .surveys import Survey, survey
from .training import Site, train

_CHECKOUT = Path(__file__).resolve().parents[2]
# The folder of each site's clouds.
_CLOUDS = {"vercors": "heights", "teakettle": "elevations", "mountain_lake": "elevations"}
# For each set: its share of the crops, and how many surveys are made of it.
_SETS = {
    "any": (0.33, 3000),
    "plantations": (0.08, 400),
    "wide crowns": (0.11, 350),
    "towns": (0.08, 350),
    "vercors": (0.13, 900),
    "teakettle": (0.11, 900),
    "mountain_lake": (0.16, 900),
}
_DRAWN_STEPS, _LEFT_OUT_STEPS, _FINAL_STEPS = 4000, 600, 3200
_LATER_PACE = 0.6


def main() -> None:
    parser = argparse.ArgumentParser("scripts/train-network heights", description=__doc__)
    parser.add_argument("--data", type=Path, default=_CHECKOUT.parent / "shared" / "data")
    parser.add_argument("--work", type=Path, default=Path.home() / ".cache" / "crownwise" / "height-network")
    arguments = parser.parse_args()
    work = arguments.work
    work.mkdir(parents=True, exist_ok=True)
    train_all({name: make_surveys(name, arguments.data) for name in _SETS}, work)
    print(
        f"The weights are in {work}: final.npz to ship, and the others to score on the sites that they lack."
    )


def make_surveys(name: str, data: Path) -> list[Survey]:
    rng, count = np.random.default_rng(0), _SETS[name][1]
    if name in LANDSCAPES:
        return [survey(drawn_forest(LANDSCAPES[name], rng), rng, is_plot=False) for _ in range(count)]
    plots = read_site(data / name, _CLOUDS[name])
    return [survey(plots[i % len(plots)], rng, is_plot=True) for i in range(count)]


def train_all(surveys: Mapping[str, Sequence[Survey]], work: Path) -> None:
    def run(network: HeightNetwork, name: str, sets: Iterable[str], steps: int, pace: float) -> None:
        train(
            network, [Site(surveys[each], _SETS[each][0]) for each in sets], steps, work / f"{name}.pt", pace
        )
        np.savez_compressed(work / f"{name}.npz", **network.to_arrays())

    torch.manual_seed(0)
    run(HeightNetwork.random(), "drawn", ["any"], _DRAWN_STEPS, 1.0)
    start = dict(np.load(work / "drawn.npz"))
    run(HeightNetwork.from_arrays(start), "final", _SETS, _FINAL_STEPS, _LATER_PACE)
    HeightNetwork.write_check(work / "final.npz", CHANNELS, work / "pytorch_height_outputs.npz")
    for site in _CLOUDS:
        others = [name for name in _SETS if name != site]
        run(HeightNetwork.from_arrays(start), f"without-{site}", others, _LEFT_OUT_STEPS, _LATER_PACE)


if __name__ == "__main__":
    main()
