"""Made-up buildings, walls and wires, as a height model shows them."""

from __future__ import annotations

import math

import numpy as np


def draw_buildings(cells: int, cell: float, rng: np.random.Generator) -> np.ndarray:
    """Their heights on a square of `cells` cells of `cell` metres, and 0 between them."""
    heights, side = np.zeros((cells, cells), np.float32), cells * cell
    street = rng.uniform(0, math.pi) * (rng.random() < 0.7)
    rows, cols = (np.indices(heights.shape, np.float32) + 0.5) * cell

    def around(place: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
        down, across = rows - place[0], cols - place[1]
        return abs(down * math.cos(angle) - across * math.sin(angle)), abs(
            down * math.sin(angle) + across * math.cos(angle)
        )

    for _ in range(rng.integers(1, 7)):
        place, eaves = rng.uniform(0, side, 2), 2.3 + rng.exponential(rng.choice([3, 3, 12]))
        pitch = rng.choice([0, rng.uniform(0.03, 0.25), rng.uniform(0.25, 1.1)], p=[0.35, 0.15, 0.5])
        width = math.exp(rng.uniform(math.log(2), math.log(8 if pitch > 0.25 else 20)))
        for wing in range(rng.integers(1, 3)):
            length = width * rng.uniform(1, 2.4)
            along, across = around(place + wing * rng.normal(0, 0.7 * width, 2), street + wing * math.pi / 2)
            inside = (along < length) & (across < width)
            rise = width - across if rng.random() < 0.65 else np.minimum(width - across, length - along)
            roof = eaves + pitch * rise
            # Chimneys, dormers and lift shafts.
            for _ in range(rng.poisson(1.2)):
                size = rng.uniform(0.3, 0.3 * width + 0.3)
                roof += rng.uniform(0.5, 2.5) * (
                    np.maximum(*around(place + rng.normal(0, width / 2, 2), street)) < size
                )
            np.maximum(heights, inside * roof, out=heights)
    # Walls and wires, which sag.
    for _ in range(rng.poisson(0.7)):
        along, across = around(rng.uniform(0, side, 2), street + rng.choice([0, rng.uniform(0, math.pi)]))
        is_wire = rng.random() < 0.5
        line = (
            rng.uniform(6, 28) + (along / 25) ** 2
            if is_wire
            else rng.uniform(2, 5) * (along < rng.uniform(8, 40))
        )
        np.maximum(heights, line * (across < (0.12 if is_wire else rng.uniform(0.2, 0.5))), out=heights)
    return heights
