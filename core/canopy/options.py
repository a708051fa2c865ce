"""The choices in turning heights of points into a canopy surface. Dialogs import this, so it stays light."""

from __future__ import annotations

from dataclasses import dataclass

from ..runtime.errors import CrownwiseError, require_choice

METHODS = {
    "auto": "the highest return in each cell, with as much filling of holes as the point density calls for",
    "highest": "the highest return in each cell, and the ground in empty cells, which repairs shadows",
    "sparse": "the same, but empty cells near vegetation are interpolated",
    "triangulated": "linear between the highest first returns",
    "kriged": "kriged first returns minus kriged ground, for very sparse surveys; smooth, and slow",
}

CELL_LIMITS = (0.05, 50.0)
MAX_PIT_PASSES = 20


@dataclass(frozen=True)
class PitRule:
    """A pit is more than `depth` metres below its neighbours. No `passes` leaves pits as they are."""

    depth: float = 2.0
    passes: int = 1

    def __post_init__(self) -> None:
        if not (self.depth >= 0 and 0 <= self.passes <= MAX_PIT_PASSES):
            raise CrownwiseError(
                f"PIT_DEPTH cannot be negative, and PIT_PASSES must be 0 to {MAX_PIT_PASSES}."
            )


@dataclass(frozen=True)
class ChmOptions:
    """With no `cell`, its size in metres follows the point density."""

    cell: float | None = None
    method: str = "auto"
    pits: PitRule = PitRule()

    def __post_init__(self) -> None:
        require_choice("METHOD", self.method, METHODS)
        if self.cell is not None and not CELL_LIMITS[0] <= self.cell <= CELL_LIMITS[1]:
            raise CrownwiseError(f"CELL_SIZE must lie between {CELL_LIMITS[0]:g} and {CELL_LIMITS[1]:g} m.")
