"""Checks that heights above a terrain are plausible, since a wrong datum or unit shows nowhere else."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.limits import MAX_TREE_HEIGHT

# Hardly anything lies this far under a terrain that fits, and something always lies no further above it.
_MISFIT_METRES = 3.0
_MUCH, _HARDLY_ANY = 0.2, 0.001


class Fit(NamedTuple):
    """Counts of points or cells, by their height."""

    known: int
    unknown: int
    buried: int
    low: int
    towering: int

    @classmethod
    def of(cls, heights: np.ndarray, per_metre: float = 1) -> Fit:
        """`heights` are NaN where there is no terrain."""
        misfit, unknown = _MISFIT_METRES * per_metre, np.isnan(heights)
        masks = (
            ~unknown,
            unknown,
            heights < -misfit,
            heights < misfit,
            heights > MAX_TREE_HEIGHT * per_metre,
        )
        return cls(*(int(np.count_nonzero(mask)) for mask in masks))

    @classmethod
    def total(cls, fits: Iterable[Fit]) -> Fit:
        return cls(*map(sum, zip(cls(0, 0, 0, 0, 0), *fits)))

    def check(self, name: str, dtm: str | None, job: Job) -> None:
        """`name` is the input's, and `dtm` that of the user's terrain model, if there is one."""
        terrain = dtm or "the ground that was found"
        if not self.known:
            raise CrownwiseError(f"{name} and {terrain} do not overlap. Check that each has the right CRS.")
        if max(self.towering, self.buried if dtm else 0) > _MUCH * self.known:
            place = "below" if dtm and self.buried > self.towering else f"over {MAX_TREE_HEIGHT:g} m above"
            cure = (
                "Check that both hold elevations, in the same unit and from the same vertical datum."
                if dtm
                else "Set Z_UNIT if its unit is not the declared one, and leave GROUND at auto for elevations."
            )
            raise CrownwiseError(f"Much of {name} lies {place} {terrain}. {cure}")
        if self.unknown:
            share = max(self.unknown / (self.known + self.unknown), 0.001)
            job.warn(f"Up to {share:.1%} of {name} lies beyond {terrain}, and is left out.")
        if dtm and self.low < _HARDLY_ANY * self.known:
            job.warn(
                f"{name} hardly ever comes near {dtm}. If their vertical datums differ, every tree is too tall."
            )
