"""What the network learns from: the first returns of a piece of forest, and its trees."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Made-up canopies are drawn in cells of this many metres.
DRAWN_CELL = 0.2


class Forest(NamedTuple):
    """All is in metres, down and across from any origin.

    `returns` has the place and the height of each pulse, and `built` says which hit a building.
    `trees` has the middle of each crown and its two half-sides, which count by `size_weight`.
    `labelled` says at which returns the list of trees is complete. With infinite `pulses` per m², the
    returns are the exact heights of a square of drawn cells.
    """

    returns: np.ndarray
    built: np.ndarray
    labelled: np.ndarray
    pulses: float
    trees: np.ndarray
    size_weight: float = 1.0
