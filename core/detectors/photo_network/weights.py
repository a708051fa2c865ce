"""The file of weights that ships with the plugin. `scripts/train-network` makes it."""

from __future__ import annotations

from pathlib import Path

from ...ml.network.resnet import ResNet
from ...ml.network.shipped import read_arrays
from .familiarity import Familiarity

# Tuned models hold only a decoder, and name these weights. Other weights therefore need another name.
NAME = "crowns-1"
FILE = Path(__file__).with_name(f"{NAME}.npz")


def shipped_network() -> ResNet:
    return ResNet.from_arrays(read_arrays(FILE))


def shipped_familiarity() -> Familiarity:
    return Familiarity.from_arrays(read_arrays(FILE))
