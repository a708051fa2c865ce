"""Division that is safe where there is nothing to divide by."""

from __future__ import annotations

import numpy as np


def ratio(part: np.ndarray, whole: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
    """`part` over `whole`, or `otherwise` where that is not positive."""
    return np.divide(part, whole, out=np.full(np.broadcast(part, whole).shape, otherwise), where=whole > 0)
