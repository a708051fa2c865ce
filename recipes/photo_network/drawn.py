"""Made-up photos, whose crowns are known to the pixel: simulated forest, and orchards, parks and plantations."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...core.simulation.canopy import cell_centres, crown_layers
from ...core.simulation.growing import simulate_stand
from ...core.simulation.photo import photo_block
from ...core.simulation.scenarios import Sun
from .photos import Photo

_SIDE, _PIXEL = 256, 0.2
# Red, green, blue and near-infrared. Each use blends two of a palette.
_GROUNDS = np.array(
    [
        (0.55, 0.42, 0.30, 0.50),
        (0.85, 0.76, 0.60, 0.75),
        (0.33, 0.27, 0.22, 0.33),
        (0.55, 0.55, 0.53, 0.50),
        (0.40, 0.55, 0.27, 0.80),
        (0.22, 0.38, 0.20, 0.70),
        (0.62, 0.60, 0.36, 0.66),
    ]
)
_LEAVES = np.array(
    [(0.12, 0.30, 0.10, 0.65), (0.30, 0.62, 0.18, 0.90), (0.33, 0.42, 0.28, 0.66), (0.20, 0.33, 0.22, 0.60)]
)
_DEAD = np.array([(0.58, 0.36, 0.24, 0.45), (0.58, 0.55, 0.52, 0.50), (0.70, 0.56, 0.20, 0.70)])
_BUILT = np.array(
    [(0.2, 0.2, 0.22, 0.18), (0.85, 0.85, 0.85, 0.75), (0.62, 0.3, 0.22, 0.45), (0.15, 0.28, 0.36, 0.06)]
)


def simulated_forest(rng: np.random.Generator) -> Photo:
    scenario = rng.choice(["mixed", "mixed", "mixed", "touching", "overlapping", "seedlings"])
    pixel = 0.04 if scenario == "seedlings" else _PIXEL
    # The seeds of tests and benchmarks are small, so that none of their stands is trained on.
    stand = simulate_stand(str(scenario), _SIDE * pixel, int(rng.integers(10**6, 10**9)))
    grid = stand.grid(pixel)
    bands = photo_block(stand, grid, Sun(rng.uniform(0, 360), rng.uniform(35, 75)), grid.extent)
    return _labelled(bands, crown_layers(stand, grid, *cell_centres(grid)).tree[0] + 1)


def open_land(rng: np.random.Generator) -> Photo:
    """Trees in rows or at random, or none, on soil or grass, among roofs, roads and fields."""
    patchiness = np.clip(0.5 + rng.uniform(0, 1) ** 2 * 2 * _noise(rng, rng.uniform(2, 25)), 0, 1)
    ground = _blend(rng, _GROUNDS)
    other = _blend(rng, _GROUNDS) if rng.random() < 0.5 else ground
    picture = (ground + (other - ground) * patchiness[..., None]) * _grain(rng, 0.1)
    rows, cols = np.indices((_SIDE, _SIDE)) + 0.5
    for _ in range(rng.poisson(4) * (rng.random() < 0.5)):
        down, across = _turned(rows - rng.uniform(0, _SIDE), cols - rng.uniform(0, _SIDE), rng.uniform(0, 7))
        inside = (abs(down) < rng.uniform(6, 35)) & (abs(across) < rng.choice([15, 30, 60, 400]))
        picture[inside] = (_blend(rng, _BUILT if rng.random() < 0.6 else _GROUNDS) * _grain(rng, 0.03))[
            inside
        ]

    height, labels, crowns = _crowns(rng, rows, cols)
    sun = rng.normal(0, 5, 2)
    shadow = ndimage.shift((labels > 0).astype(float), sun, order=0)
    darkness = rng.uniform(0.2, 0.65) * (rng.random() < 0.65)
    picture *= 1 - darkness * ndimage.gaussian_filter(shadow, rng.uniform(0, 1.2))[..., None]
    slope = np.tensordot(sun / np.hypot(*sun), np.gradient(height), 1).clip(-1.5, 1.5)
    crowns *= (1 + 0.4 * darkness * slope[..., None]) * _grain(rng, 0.25)
    picture = np.where(labels[..., None] > 0, crowns, picture)
    picture = ndimage.gaussian_filter(picture, (*[rng.uniform(0, 0.8)] * 2, 0))
    return _labelled(np.moveaxis(255 * picture, -1, 0).round().clip(1, 255).astype(np.uint8), labels)


def _crowns(rng: np.random.Generator, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, ...]:
    """The height of the canopy in pixels, each pixel's crown from 1, and its colour."""
    radius = np.exp(rng.uniform(np.log(4.5), np.log(30)))
    leaves, dead = _blend(rng, _LEAVES), _blend(rng, _DEAD)
    dead_share = rng.choice([0, 0.05, 0.35, 1], p=[0.6, 0.2, 0.14, 0.06])
    variety, lobes, rim, taper = (
        rng.uniform(0, 0.25),
        rng.uniform(-0.03, 0.1),
        rng.uniform(0.4, 1),
        rng.uniform(1, 3),
    )
    height, labels, colours = np.zeros(rows.shape), np.zeros(rows.shape, int), np.zeros((*rows.shape, 4))
    for label, (row, col) in enumerate(_places(rng, radius), 1):
        own = radius * rng.lognormal(0, variety)
        near = tuple(slice(max(int(at - 1.5 * own), 0), max(int(at + 1.5 * own) + 1, 0)) for at in (row, col))
        down, across = rows[near] - row, cols[near] - col
        angle = np.arctan2(down, across)
        waves = sum(np.cos(turns * angle + rng.uniform(0, 7)) / turns**0.5 for turns in (2, 3, 5, 8, 13))
        fall = (np.hypot(down, across) / (own * (1 + max(lobes, 0) * waves))) ** taper
        surface = np.where(fall < 1, own * (1.2 - fall), 0)
        on_top = surface > height[near]
        colour = (dead if rng.random() < dead_share else leaves) * rng.lognormal(0, variety / 3, 4)
        height[near][on_top], labels[near][on_top] = surface[on_top], label
        colours[near][on_top] = colour * (1.15 - 1.15 * (1 - rim) * fall[on_top, None])
    return height, labels, colours


def _places(rng: np.random.Generator, radius: float) -> np.ndarray:
    spacing = 2 * radius * np.exp(rng.uniform(-0.1, 1.2))
    along = spacing if rng.random() < 0.5 else 2 * radius * rng.uniform(0.9, 1.3)
    lattice = np.meshgrid(np.arange(-200, 200, spacing), np.arange(-200, 200, along))
    places = np.column_stack([each.ravel() for each in _turned(*lattice, rng.uniform(0, 7))]) + _SIDE / 2
    places += rng.normal(0, rng.choice([0, 0.04, 0.12]) * along, places.shape)
    kept = rng.random(len(places)) < rng.choice([1, 0.9, 0.4, 0], p=[0.45, 0.25, 0.2, 0.1])
    return places[kept & (abs(places - _SIDE / 2) < _SIDE / 2 + radius).all(axis=1)]


def _turned(down: np.ndarray, across: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    return down * np.cos(angle) - across * np.sin(angle), down * np.sin(angle) + across * np.cos(angle)


def _blend(rng: np.random.Generator, palette: np.ndarray) -> np.ndarray:
    first, second = rng.choice(palette, 2)
    return (first + rng.uniform(0, 0.5) * (second - first)) * rng.lognormal(0, 0.05, 4)


def _noise(rng: np.random.Generator, blur: float) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal((_SIDE, _SIDE)), blur)
    return noise / noise.std()


def _grain(rng: np.random.Generator, most: float) -> np.ndarray:
    return 1 + most * rng.random() ** 1.5 * _noise(rng, rng.uniform(0.3, 1.6))[..., None]


def _labelled(bands: np.ndarray, labels: np.ndarray) -> Photo:
    """The boxes of what shows of each crown, but for slivers."""
    areas = np.bincount(labels.ravel())[1:]
    trees = [
        [(down.start + down.stop) / 2, (across.start + across.stop) / 2]
        + [(side.stop - side.start) / 2 for side in (down, across)]
        for (down, across), area in zip((box or (None, None) for box in ndimage.find_objects(labels)), areas)
        if area > max(20, 0.15 * np.percentile(areas, 75))
    ]
    valid = np.ones(labels.shape, bool)
    return Photo(bands, valid, _PIXEL, np.reshape(trees, (-1, 4)), (labels > 0).astype(np.uint8))
