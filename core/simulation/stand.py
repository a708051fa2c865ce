"""A simulated stand with its species and field plots: the truth from which its cloud and rasters are made."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..geometry.grid import Grid
from ..geometry.shapes import Shapes
from ..runtime.errors import CrownwiseError
from .scenarios import SCENARIOS, Scenario

CRS = "EPSG:32632"
# Every stand has its upper left corner here.
WEST, NORTH = 500_000.0, 5_000_000.0

_NOISE_PERIOD = 128
_MAX_ALONG_SIDE = 20_000
_MAX_PLOTS_ALONG_SIDE = 10
_SPACING_IN_RADII = 2.5


class SpeciesTraits(NamedTuple):
    """Each trait has one value for each species."""

    name: np.ndarray
    group: np.ndarray
    # Crown diameter as a share of height.
    spread: np.ndarray
    # At a share u of its radius, a crown's surface lies height · depth · u^taper below its top.
    depth: np.ndarray
    taper: np.ndarray
    # How much thicker its stem is than Jucker's global equation says.
    stoutness: np.ndarray
    # Of Jenkins et al. (2003): ln(kg) = b0 + b1 · ln(cm).
    b0: np.ndarray
    b1: np.ndarray
    intensity: np.ndarray
    # Red, green, blue and near-infrared in full sun, from 0 to 1.
    colour: np.ndarray


_SPECIES_ROWS = (
    ("spruce", "conifer", 0.21, 0.42, 1.15, 1.22, -2.0773, 2.3323, 70, (0.25, 0.40, 0.24, 0.66)),
    ("fir", "conifer", 0.24, 0.36, 1.45, 1.15, -2.5384, 2.4814, 85, (0.24, 0.41, 0.29, 0.71)),
    ("beech", "broadleaf", 0.34, 0.26, 2.4, 0.95, -2.0127, 2.4342, 140, (0.35, 0.52, 0.22, 0.92)),
    ("birch", "broadleaf", 0.28, 0.30, 2.0, 0.85, -1.9123, 2.3651, 115, (0.46, 0.58, 0.27, 0.86)),
)
SPECIES = SpeciesTraits(*map(np.array, zip(*_SPECIES_ROWS)))
SPRUCE, FIR, BEECH, BIRCH = range(len(_SPECIES_ROWS))


class Branches(NamedTuple):
    """Gaussian bumps on crowns. Tree i owns those from `starts[i]` to `starts[i + 1]`."""

    starts: np.ndarray
    # Rows of metres east and north of the stem, height and standard deviation.
    bumps: np.ndarray


@dataclass(frozen=True)
class Stand:
    """A square of `size` metres, with one array for each column of its trees. NaN is unknown."""

    scenario: str
    size: float
    seed: int
    x: np.ndarray
    y: np.ndarray
    height_m: np.ndarray
    crown_d_m: np.ndarray
    dbh_cm: np.ndarray
    # Indices into `SPECIES`.
    kind: np.ndarray
    # Rows of depth and taper (see `SpeciesTraits`), how far the outline is from round, and its turn in radians.
    form: np.ndarray
    branches: Branches

    def __len__(self) -> int:
        return len(self.x)

    @property
    def survey(self) -> Scenario:
        return SCENARIOS[self.scenario]

    @property
    def species(self) -> np.ndarray:
        return SPECIES.name[self.kind]

    @property
    def group(self) -> np.ndarray:
        return SPECIES.group[self.kind]

    @property
    def agb_kg(self) -> np.ndarray:
        return np.exp(SPECIES.b0[self.kind] + SPECIES.b1[self.kind] * np.log(self.dbh_cm))

    def grid(self, cell: float) -> Grid:
        cells = max(round(self.size / cell), 1)
        if cells > _MAX_ALONG_SIDE:
            raise CrownwiseError(
                f"That makes {cells:,} cells or pulses along each side, over the limit of {_MAX_ALONG_SIDE:,}. "
                "Lower SIZE or PULSES, or use larger cells."
            )
        return Grid(WEST, NORTH, cell, cells, cells)

    def ground(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The elevation of the terrain: a slope of about 14% with gentle swells."""
        east, south = x - WEST, NORTH - y
        swells = 1.5 * np.sin(east / 23 + self.seed) * np.cos(south / 31)
        return 800 + 0.12 * east - 0.07 * south + swells


class FieldPlots(NamedTuple):
    """Circles measured without error, which are numbered from 1 in this order."""

    x: np.ndarray
    y: np.ndarray
    radius: float
    outlines: Shapes
    stems: np.ndarray
    trees_ha: np.ndarray
    agb_t_ha: np.ndarray
    # For each tree of the stand, the index of its plot, or -1.
    of_tree: np.ndarray


def field_plots(stand: Stand, radius: float | None = None) -> FieldPlots:
    """Plots of `radius` metres on a square grid: as many each way as fit apart, up to ten."""
    radius = min(radius or stand.survey.plot_radius, stand.size / _SPACING_IN_RADII)
    fitting = int(stand.size / (_SPACING_IN_RADII * radius) + 1e-9)
    along_side = min(_MAX_PLOTS_ALONG_SIDE, fitting)
    steps = (np.arange(along_side) + 0.5) * stand.size / along_side
    x, y = (axis.ravel() for axis in np.meshgrid(WEST + steps, NORTH - steps))
    outlines, of_tree = Shapes.circles(x, y, radius), np.full(len(stand), -1)
    for plot in range(len(x)):
        of_tree[outlines.contains(plot, stand.x, stand.y)] = plot
    inside, hectares = of_tree >= 0, math.pi * radius**2 / 1e4
    stems = np.bincount(of_tree[inside], minlength=len(x))
    # A seedling below breast height has no known biomass, and then neither has its plot.
    tonnes = np.bincount(of_tree[inside], stand.agb_kg[inside], len(x)) / 1000
    return FieldPlots(x, y, radius, outlines, stems, stems / hectares, tonnes / hectares, of_tree)


def random_stream(seed: int, purpose: str, *place: int) -> np.random.Generator:
    """Random numbers of their own for each product and block, so that none depends on another."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *place])


def patches(seed: int, purpose: str, metres: float, x: Any, y: Any) -> np.ndarray:
    """A smooth random field with a spread of about 1, whose patches are about `metres` wide."""
    knots = random_stream(seed, purpose).normal(0, 1.3, (_NOISE_PERIOD, _NOISE_PERIOD)).astype(np.float32)
    # Turned, so that the patches do not line up with the cells of a raster.
    east, south = (x - WEST) / metres, (NORTH - y) / metres
    left, right, across = _between_knots(0.8 * east + 0.6 * south)
    top, bottom, down = _between_knots(0.8 * south - 0.6 * east)
    upper = knots[top, left] * (1 - across) + knots[top, right] * across
    lower = knots[bottom, left] * (1 - across) + knots[bottom, right] * across
    return upper * (1 - down) + lower * down


def _between_knots(position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    whole = np.floor(position)
    before, share = whole.astype(int) % _NOISE_PERIOD, (position - whole).astype(np.float32)
    return before, (before + 1) % _NOISE_PERIOD, share * share * (3 - 2 * share)
