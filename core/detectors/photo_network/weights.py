"""The file of weights that ships with the plugin. `scripts/train-network` makes it."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from ...ml.network.resnet import ResNet
from ...runtime.errors import CrownwiseError
from .familiarity import Familiarity

# Tuned models hold only a decoder, and name these weights. Other weights therefore need another name.
NAME = "crowns-1"
FILE = Path(__file__).with_name(f"{NAME}.npz")


def shipped_network() -> ResNet:
    return ResNet.from_arrays(read_arrays(FILE))


def shipped_familiarity() -> Familiarity:
    return Familiarity.from_arrays(read_arrays(FILE))


@functools.cache
def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """As float32. Every caller gets the same arrays, so they are read-only."""
    try:
        with np.load(path, allow_pickle=False) as saved:
            arrays = {name: saved[name].astype(np.float32) for name in saved.files}
    except Exception as error:  # A damaged archive can raise almost anything.
        raise CrownwiseError(
            f"The photo network's weights, {path}, cannot be read ({error}). Install the plugin again."
        ) from error
    for array in arrays.values():
        array.flags.writeable = False
    return arrays
