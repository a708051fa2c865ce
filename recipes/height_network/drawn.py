"""Made-up forests of every build, from plantations to rainforest, with and without buildings."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...core.filters.smoothing import dilation
from ...core.runtime.jit import kernel
from ...core.simulation.canopy import cell_centres, crown_layers
from ...core.simulation.growing import simulate_stand
from .buildings import draw_buildings
from .forest import DRAWN_CELL, Forest

# A tree counts if this share of its crown shows from above, and this many m². Beside a taller tree it could
# be a low limb, so it needs more m² for each metre that it is lower.
_MIN_SHOWN, _MIN_AREA, _AREA_PER_METRE = 0.3, 0.8, 0.35


class Build(NamedTuple):
    """The ranges from which a kind of tree is drawn. Heights are in metres, and the rest are ratios."""

    share: float
    height: tuple[float, float]
    # The crown's width to the tree's height; how far its rim lies below its top, to its radius; and the power
    # of that fall, which is 1 for a cone.
    spread: tuple[float, float]
    depth: tuple[float, float]
    taper: tuple[float, float]
    # The radius of a limb to that of the crown, and how deep the grooves between limbs are, to that radius.
    limb: tuple[float, float]
    grooves: tuple[float, float]


# fmt: off
_BUILDS = {
    "spire":          Build(0.20, (10, 60), (0.12, 0.30), (1.6, 4.5), (0.9, 1.5), (0.14, 0.28), (0.5, 5.0)),
    "young conifer":  Build(0.10, (2.8, 14), (0.22, 0.65), (1.2, 3.2), (0.9, 1.7), (0.20, 0.35), (0.0, 2.0)),
    "pine":           Build(0.13, (7, 35), (0.18, 0.55), (0.6, 1.8), (1.4, 2.8), (0.20, 0.42), (0.6, 5.0)),
    "forest broadleaf": Build(0.22, (9, 38), (0.20, 0.52), (0.4, 1.3), (1.8, 3.5), (0.20, 0.45), (0.3, 1.8)),
    "open broadleaf": Build(0.15, (3, 22), (0.55, 1.45), (0.4, 1.1), (2.0, 4.0), (0.14, 0.40), (0.2, 2.0)),
    "giant":          Build(0.09, (28, 62), (0.30, 0.62), (0.3, 0.8), (2.0, 4.0), (0.16, 0.40), (0.3, 1.6)),
    "pole":           Build(0.08, (8, 26), (0.11, 0.24), (0.7, 2.5), (1.2, 2.5), (0.25, 0.45), (0.0, 1.2)),
    "tall":           Build(0.03, (55, 100), (0.08, 0.24), (1.2, 4.0), (1.0, 2.4), (0.15, 0.35), (0.3, 3.0)),
}
# fmt: on


class _Kind(NamedTuple):
    """One draw from a `Build`."""

    height: float
    spread: float
    depth: float
    taper: float
    limb: float
    grooves: float

    @classmethod
    def draw(cls, rng: np.random.Generator, below: float = math.inf) -> _Kind:
        builds = [build for build in _BUILDS.values() if build.height[0] < max(below, 3.1)]
        shares = np.array([build.share for build in builds])
        build = builds[rng.choice(len(builds), p=shares / shares.sum())]
        height = _log_uniform(rng, build.height[0], min(build.height[1], max(below, 3.1)))
        return cls(height, _log_uniform(rng, *build.spread), *(rng.uniform(*ends) for ends in build[3:]))

    @property
    def radius(self) -> float:
        return float(np.clip(self.height * self.spread / 2, 0.8, 15))


class _Canopy(NamedTuple):
    """The height of each cell, the tree that it shows from 1, and the whole area of each crown in m²."""

    heights: np.ndarray
    labels: np.ndarray
    areas: np.ndarray


class Landscape(NamedTuple):
    """The limits of the main trees' crown radius in metres, and the shares of forests that are of each sort.

    An `ideal` one has smooth crowns and no noise of a survey, as from fine photogrammetry or a simulator.
    """

    radius: tuple[float, float] = (0.0, math.inf)
    ideal: float = 0.2
    simulated: float = 0.0
    in_rows: float = 0.0
    built: float = 0.0


# Beside forests of any kind, those that the real plots lack.
LANDSCAPES = {
    "any": Landscape(simulated=0.05, built=0.14),
    "plantations": Landscape((1.0, 2.4), ideal=0.5, in_rows=0.8),
    "wide crowns": Landscape((6.0, math.inf), ideal=0.35),
    "towns": Landscape((2.0, 9.0), ideal=0.45, built=1.0),
}


def drawn_forest(landscape: Landscape, rng: np.random.Generator) -> Forest:
    ideal = rng.random() < landscape.ideal
    canopy = _simulated(rng) if rng.random() < landscape.simulated else _drawn(landscape, ideal, rng)
    heights, labels = canopy.heights, canopy.labels
    if not ideal or rng.random() < 0.4:
        roughness = rng.uniform(0, 0.4 if ideal else min(0.25 + 0.015 * heights.max(), 0.9))
        heights = heights + (labels > 0) * roughness * _noise(rng, labels.shape, rng.uniform(0.3, 1))
    if not ideal and rng.random() < 0.5:
        shrubs = rng.uniform(0.1, 0.9) * (_noise(rng, labels.shape, rng.uniform(0.4, 3)) - rng.uniform(-1, 1))
        heights = np.maximum(heights, shrubs.clip(0, 1.7))
    is_built = rng.random() < landscape.built
    roofs = draw_buildings(len(heights), DRAWN_CELL, rng) if is_built else np.zeros(heights.shape)
    if roofs.any():
        # Few trees stand near a building, and none in it.
        stems = np.array(ndimage.maximum_position(heights, labels, np.arange(len(canopy.areas)) + 1), int)
        near = ndimage.maximum_filter(roofs, rng.integers(1, 30))[tuple(stems.reshape(-1, 2).T)] > 0
        heights = np.where(np.append(False, near)[labels], 0, heights)
    built = roofs > heights
    labels = np.where(built | (heights < 1), 0, labels)
    return _flown(np.maximum(heights, roofs), built, _trees(labels, heights, canopy.areas), ideal, rng)


def _simulated(rng: np.random.Generator) -> _Canopy:
    scenario = str(rng.choice(["mixed", "mixed", "touching", "overlapping"]))
    # The seeds of tests and benchmarks are small, so that none of their stands is trained on.
    stand = simulate_stand(scenario, 48, int(rng.integers(10**6, 10**9)))
    grid = stand.grid(DRAWN_CELL)
    layers = crown_layers(stand, grid, *cell_centres(grid))
    return _Canopy(layers.height[0], layers.tree[0] + 1, np.pi * stand.crown_d_m**2 / 4)


def _drawn(landscape: Landscape, ideal: bool, rng: np.random.Generator) -> _Canopy:
    """Up to four kinds of tree. Each fills the room that the taller ones leave, in all or part of the square."""
    kinds = [_Kind.draw(rng)]
    while not landscape.radius[0] <= kinds[0].radius <= landscape.radius[1]:
        kinds = [_Kind.draw(rng)]
    side = float(np.clip(11 * kinds[0].radius, 44, 96))
    for _ in range(rng.choice(4, p=[0.7, 0.2, 0.1, 0] if ideal else [0.2, 0.3, 0.3, 0.2])):
        # Of two draws the one with wider crowns, since thickets are rare among large trees.
        draws = [_Kind.draw(rng, kinds[0].height * rng.uniform(0.3, 1.1)) for _ in range(2)]
        kinds.append(max(draws, key=lambda kind: kind.radius))
    stems, caps = np.zeros((0, 4)), []
    for kind in kinds:
        in_rows = not len(stems) and rng.random() < max(landscape.in_rows, 0.45 if ideal else 0.2)
        new = _stems(kind, stems, side, in_rows, rng)
        caps.append(_caps(kind, new, len(stems) + 1, ideal, rng))
        stems = np.vstack([stems, new])
    cells = round(side / DRAWN_CELL)
    heights, labels = np.zeros((cells, cells), np.float32), np.zeros((cells, cells), np.int32)
    _draw_caps(np.vstack(caps), DRAWN_CELL, heights, labels)
    return _Canopy(heights, labels, np.pi * stems[:, 3] ** 2)


def _stems(
    kind: _Kind, others: np.ndarray, side: float, in_rows: bool, rng: np.random.Generator
) -> np.ndarray:
    """Rows of place, height and crown radius."""
    radius = kind.radius
    if in_rows:
        along = max(2 * radius * rng.choice([rng.uniform(0.45, 1), rng.uniform(1, 2.5)], p=[0.6, 0.4]), 1.7)
        steps = (
            np.arange(-side, side, step) for step in (along, along * rng.choice([1, rng.uniform(1, 1.8)]))
        )
        angle = rng.uniform(0, 7) * (rng.random() < 0.7)
        turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        places = np.column_stack([axis.ravel() for axis in np.meshgrid(*steps)]) @ turn + side / 2
        places += rng.normal(0, rng.choice([0, 0.04, 0.1]) * along, places.shape)
        places = places[(abs(places - side / 2) < side / 2 + radius).all(axis=1)]
        places = places[rng.random(len(places)) < rng.choice([1, 0.92, 0.75])]
    else:
        tries = rng.choice([rng.uniform(0.03, 0.5), rng.uniform(0.5, 6)], p=[0.35, 0.65])
        places = rng.uniform(-radius, side + radius, (int(tries * (side / radius + 2) ** 2 / 3) + 1, 2))
    if rng.random() < 0.45:
        patches = _noise(rng, (64, 64), rng.uniform(0.8, 2.5))
        places = places[
            patches[tuple((places / side * 63).clip(0, 63).astype(int).T)] > rng.uniform(-1.3, 0.6)
        ]
    size = rng.lognormal(0, rng.uniform(0, 0.1) if in_rows else rng.uniform(0.04, 0.36), len(places))
    heights = kind.height * size ** rng.uniform(0.25, 0.9) * rng.lognormal(0, rng.uniform(0, 0.06), len(size))
    stems = np.column_stack([places, np.maximum(heights, 2.3), (radius * size).clip(0.7, 16)])
    if in_rows:
        return stems
    stems = np.vstack([others, stems[np.argsort(-size * rng.lognormal(0, 0.2, len(size)))]])
    return stems[_find_room(stems, len(others), rng.uniform(0.55, 0.95))]


@kernel
def _find_room(stems: np.ndarray, first: int, shyness: float) -> np.ndarray:
    """Which stems from `first` on keep their distance from those before. Low ones may stand closer."""
    kept = np.ones(len(stems), np.bool_)
    for i in range(first, len(stems)):
        for j in range(i):
            if kept[j]:
                lower = min(stems[i, 2], stems[j, 2]) / max(stems[i, 2], stems[j, 2])
                room = max(shyness * (stems[i, 3] + stems[j, 3]) * min(0.3 + lower, 1), 1.5)
                if (stems[i, 0] - stems[j, 0]) ** 2 + (stems[i, 1] - stems[j, 1]) ** 2 < room**2:
                    kept[i] = False
                    break
    kept[:first] = False
    return kept


def _caps(kind: _Kind, stems: np.ndarray, first: int, ideal: bool, rng: np.random.Generator) -> np.ndarray:
    """A body for each crown, and limbs on it: rows of place, top, radius, depth, taper, lobes, turn and tree."""
    count, (places, top, radius) = len(stems), (stems[:, :2], stems[:, 2], stems[:, 3])
    trees = first + np.arange(count)
    depth = np.minimum(kind.depth * radius * rng.lognormal(0, 0.15 * (not ideal), count), 0.8 * top)
    taper = np.full(count, kind.taper)
    if ideal:
        # Some fall all the way to the ground, and some are bells, which a negative power stands for.
        depth = top if rng.random() < 0.3 else depth * rng.uniform(0.6, 1.4)
        taper[:] = rng.choice([kind.taper, 1, 2, -2], p=[0.45, 0.2, 0.2, 0.15])
        return np.column_stack([places, top, radius, depth, taper, np.zeros((count, 2)), trees])
    # A ragged crown has a small body, and limbs that stand out from it or hang low.
    ragged = rng.random()
    lobes, turn = rng.uniform(0.02, 0.12 + 0.12 * ragged, count), rng.uniform(0, 7, count)
    limb = np.maximum(kind.limb * radius, 0.35)
    groove = np.minimum(kind.grooves * limb, 0.4 * top)
    sunk = groove * (kind.taper > 1.6)
    body = (0.9 - 0.25 * ragged) * radius
    bodies = np.column_stack([places, top - sunk, body, depth + groove - sunk, taper, lobes, turn, trees])

    own = np.repeat(np.arange(count), rng.poisson(rng.uniform(0.8, 1.8) * (radius / limb) ** 2))
    angle, out = rng.uniform(0, 7, len(own)), np.sqrt(rng.random(len(own)))
    width = limb[own] * rng.lognormal(0, 0.25, len(own))
    reach = out * (radius[own] - 0.6 * width) * (1 + lobes[own] * np.cos(2 * angle + turn[own]))
    reach *= rng.lognormal(0, 0.14 * ragged, len(own))
    at = places[own] + reach[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    level = top[own] - depth[own] * out ** taper[own] - abs(rng.normal(0, 0.3, len(own))) * groove[own]
    level -= ragged * (rng.random(len(own)) < 0.3 * out**4) * rng.uniform(0, 0.5, len(own)) * level
    shapes = [width * rng.uniform(0.5, 1.4), np.full(len(own), 2.0), 1.5 * lobes[own], angle]
    return np.vstack([bodies, np.column_stack([at, level, width, *shapes, trees[own]])])


@kernel
def _draw_caps(caps: np.ndarray, cell: float, heights: np.ndarray, labels: np.ndarray) -> None:
    for cap in caps:
        y, x, top, radius, depth, taper, lobes, turn, tree = cap
        reach, cos, sin = radius * (1 + 1.7 * lobes), math.cos(turn), math.sin(turn)
        for row in range(max(int((y - reach) / cell), 0), min(int((y + reach) / cell) + 1, len(heights))):
            for col in range(max(int((x - reach) / cell), 0), min(int((x + reach) / cell) + 1, len(heights))):
                down, across = (row + 0.5) * cell - y, (col + 0.5) * cell - x
                distance = math.sqrt(down * down + across * across) + 1e-9
                if top <= heights[row, col] or distance > reach:
                    continue
                # The cosines of twice and thrice the bearing, as polynomials.
                c = (down * cos + across * sin) / distance
                out = distance / (radius * (1 + lobes * (2 * c * c - 1 + 0.7 * c * (4 * c * c - 3))))
                if out < 1:
                    fall = out**taper if taper > 0 else 1 - math.exp(-2.3 * out * out)
                    if top - depth * fall > heights[row, col]:
                        heights[row, col], labels[row, col] = top - depth * fall, int(tree)


def _trees(labels: np.ndarray, heights: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """The middle and the half-sides, in metres, of what shows of each crown that counts."""
    rows, cols = np.nonzero((labels > 0) & (heights > 1.5))
    own = labels[rows, cols] - 1
    cells = np.bincount(own, minlength=len(areas))
    top, beside = (_highest_of(own, each[rows, cols], len(areas)) for each in (heights, dilation(heights, 5)))
    middles, halves = [], []
    for axis in (rows, cols):
        mean, square = (
            np.bincount(own, (axis + 0.5) ** k, len(areas)) / np.maximum(cells, 1) for k in (1, 2)
        )
        middles.append(mean)
        # The half-side of an ellipse is twice the spread of its cells.
        halves.append(2 * np.sqrt(np.maximum(square - mean**2, 0.25)))
    least = np.maximum(_MIN_SHOWN * areas, _MIN_AREA + _AREA_PER_METRE * (beside - top))
    counted = (top > 2) & (cells * DRAWN_CELL**2 > least)
    return DRAWN_CELL * np.column_stack([*middles, *halves])[counted]


@kernel
def _highest_of(trees: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
    highest = np.zeros(count)
    for i in range(len(trees)):
        highest[trees[i]] = max(highest[trees[i]], heights[i])
    return highest


def _flown(
    heights: np.ndarray, built: np.ndarray, trees: np.ndarray, ideal: bool, rng: np.random.Generator
) -> Forest:
    """Pulses that sink a little into the foliage, and now and then right through it."""
    if ideal and rng.random() < 0.75:
        places = (np.argwhere(np.ones(heights.shape)) + 0.5) * DRAWN_CELL
        returns = np.column_stack([places, heights.ravel()])
        return Forest(returns, built.ravel(), np.ones(len(returns), bool), math.inf, trees)
    side, pulses = len(heights) * DRAWN_CELL, _log_uniform(rng, 4, 24)
    places = rng.uniform(0, side - 1e-6, (round(pulses * side**2), 2))
    cells = tuple((places / DRAWN_CELL).astype(int).T)
    z, on_plant = heights[cells], ~built[cells]
    sunk = rng.exponential(rng.uniform(0, 1) ** 2 * 0.9, len(z))
    through = rng.random(len(z)) < rng.uniform(0, 0.7) ** 2
    z = z - on_plant * np.where(through, z * np.minimum(rng.uniform(0, 1.4, len(z)) ** 2, 1), sunk)
    z += rng.normal(0, rng.uniform(0.01, 0.08), len(z))
    places += rng.normal(0, rng.uniform(0, 0.15), places.shape)
    return Forest(np.column_stack([places, z.clip(0)]), built[cells], np.ones(len(z), bool), pulses, trees)


def _noise(rng: np.random.Generator, shape: tuple[int, ...], metres: float) -> np.ndarray:
    """Of spread 1, in patches of about this size."""
    step = max(metres / DRAWN_CELL / 1.2, 1)
    knots = ndimage.gaussian_filter(rng.standard_normal([int(shape[0] / step + 2)] * 2), 1.2)
    at = np.arange(shape[0]) / step
    before, share = at.astype(int), at % 1
    for _ in range(2):
        knots = (knots[:, before] * (1 - share) + knots[:, before + 1] * share).T
    return knots / knots.std()


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))
