"""Bortolot's modified Nelder–Mead search.

An optimiser is a generator: it yields a point and is sent that point's loss, so its caller owns the budget.
"""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

Proposals = Generator[np.ndarray, float, None]

# Losses closer than this share are equal. The publication truncates, which suits only its own scale.
_TOLERANCE = 1e-3
_PATIENCE, _MAX_ITERATIONS = 100, 1000


def regular_simplex(start: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The start and one more vertex for each parameter, all a range's width apart."""
    n = len(start)
    shared = (math.sqrt(n + 1) - 1) / (n * math.sqrt(2))
    return np.vstack([start, start + widths * (shared + np.eye(n) / math.sqrt(2))])


def nelder_mead(start: np.ndarray, widths: np.ndarray) -> Proposals:
    """Searches, and restarts from the best vertex with a full-size simplex until that gains nothing."""
    best = math.inf
    while True:
        start, loss = yield from _descend(regular_simplex(start, widths))
        if not _better(loss, best):
            return
        best = loss


def _descend(vertices: np.ndarray) -> Generator[np.ndarray, float, tuple[np.ndarray, float]]:
    losses = np.empty(len(vertices))
    for i, vertex in enumerate(vertices):
        losses[i] = yield vertex
    record, idle = math.inf, 0
    for _ in range(_MAX_ITERATIONS):
        record, idle = (losses.min(), 0) if _better(losses.min(), record) else (record, idle + 1)
        if idle >= _PATIENCE or not _better(losses.min(), losses.max()):
            break
        yield from _step(vertices, losses)
    return vertices[losses.argmin()], float(losses.min())


def _step(vertices: np.ndarray, losses: np.ndarray) -> Proposals:
    """Replaces the worst vertex, or shrinks all. Unlike SciPy's, it never accepts a middling reflection."""
    best, worst = losses.argmin(), losses.argmax()
    centroid = np.delete(vertices, worst, axis=0).mean(axis=0)
    reflected = 2 * centroid - vertices[worst]
    loss = yield reflected
    if loss < losses[best]:
        expanded = 2 * reflected - centroid
        further = yield expanded
        vertices[worst], losses[worst] = (expanded, further) if further < loss else (reflected, loss)
        return
    contracted = (centroid + (vertices[worst] if loss > losses[worst] else reflected)) / 2
    loss = yield contracted
    if loss < losses[worst]:
        vertices[worst], losses[worst] = contracted, loss
        return
    for i in np.flatnonzero(np.arange(len(vertices)) != best):
        vertices[i] = (vertices[i] + vertices[best]) / 2
        losses[i] = yield vertices[i]


def _better(loss: float, than: float) -> bool:
    return loss < than * (1 - _TOLERANCE)
