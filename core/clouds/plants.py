"""Which points are plants. Classes say so where they can, and the shape of the points where they cannot."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..io.points.files import BUILDING, GROUND, NOISE, VEGETATION, WATER, is_terrain
from ..runtime.job import Job
from .columns import Columns, cell_for
from .masts import on_masts_and_walls
from .mist import in_mist
from .rock import on_rock
from .roofs import on_roofs
from .wires import on_wires

_CONDUCTOR = 14
# Wires, pylons, insulators and bridges.
_STRUCTURES = (14, 15, 16, 17)
# Shield wires, overhead structures, and the Dutch and French classes of structures and artefacts.
# Other countries keep all that is not ground in one of them, as Lower Saxony does in 13.
_USUALLY_STRUCTURES = (13, 19, 26, 64, 65, 66, 67)


class PlantRules(NamedTuple):
    """What a survey's classes mean. `trusted` ones are plants whatever their shape. `cell` is in millimetres."""

    treeless: tuple[int, ...]
    trusted: tuple[int, ...]
    cell: int
    has_returns: bool

    @classmethod
    def for_survey(cls, classes: np.ndarray, pulse_density: float, has_returns: bool, job: Job) -> PlantRules:
        """`classes` counts the points of each."""
        usual = max(classes[[0, 1, *VEGETATION]].sum(), classes[_CONDUCTOR])
        largest = max(_USUALLY_STRUCTURES, key=lambda number: classes[number])
        treeless: tuple[int, ...] = (BUILDING, WATER, *_STRUCTURES, *_USUALLY_STRUCTURES)
        if classes[largest] > usual:
            job.info(f"Class {largest} holds most of what stands on the ground, so it may hold plants.")
            treeless = tuple(number for number in treeless if number != largest)
        # Without a class of buildings, vegetation is often all that stands above the ground.
        trusted = tuple(VEGETATION) if classes[BUILDING] else ()
        return cls(treeless, trusted, cell_for(pulse_density), has_returns)


class NoPlants(NamedTuple):
    """The points that only their shape tells from plants."""

    built: np.ndarray
    rock: np.ndarray
    mist: np.ndarray

    @classmethod
    def find(cls, columns: Columns, classes: np.ndarray, usable: np.ndarray, rules: PlantRules) -> NoPlants:
        usable = usable & (classes != NOISE)
        doubted = usable & ~among(classes, (GROUND, *rules.treeless, *rules.trusted))
        rock = on_rock(columns, doubted, usable & is_terrain(classes))
        built = doubted & ~rock & on_roofs(columns, usable & ~rock, rules.has_returns)
        left = usable & ~rock & ~built & ~among(classes, rules.treeless)
        built |= doubted & on_wires(columns, left)
        built |= doubted & on_masts_and_walls(columns, left & ~built, built | rock)
        return cls(built, rock, in_mist(columns, usable, left & ~built))


class ClearedAreas(NamedTuple):
    """The square metres under each kind of `NoPlants`."""

    built: float = 0.0
    rock: float = 0.0
    mist: float = 0.0

    @classmethod
    def total(cls, parts: Iterable[ClearedAreas]) -> ClearedAreas:
        return cls(*map(sum, zip(*parts)))

    def report(self, name: str, job: Job) -> None:
        kinds = ("Roofs, walls, wires or masts", "Rock faces", "Returns from mist or cloud")
        for kind, area in zip(kinds, self):
            if area:
                job.repaired(f"{kind} cover {area:,.0f} m² of {name}, and make no trees.")


def among(classes: np.ndarray, numbers: tuple[int, ...]) -> np.ndarray:
    """As `np.isin`, but several times as fast."""
    return np.isin(np.arange(256), numbers).take(classes)
