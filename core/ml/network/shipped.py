"""Reads the weights that ship with the plugin, which are inert arrays."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from ...runtime.errors import CrownwiseError


@functools.cache
def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """As float32. Every caller gets the same arrays, so they are read-only."""
    try:
        with np.load(path, allow_pickle=False) as saved:
            arrays = {name: saved[name].astype(np.float32) for name in saved.files}
    except Exception as error:  # A damaged archive can raise almost anything.
        raise CrownwiseError(
            f"A network's weights, {path}, cannot be read ({error}). Install the plugin again."
        ) from error
    for array in arrays.values():
        array.flags.writeable = False
    return arrays
