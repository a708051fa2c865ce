"""Field plots: their outlines in metres, their names, groups and measured values."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..geometry.shapes import Shapes
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job

MIN_PLOTS = 3


@dataclass(frozen=True)
class PlotDesign:
    """A row for each plot. NaN where the plot does not say.

    Stems under the first of its `thresholds` (cm) were counted on the first of its `shares` of its `hectares`, and
    so on; the thickest on all of it. `basal_area_factors` are those of prisms, in m²/ha.
    """

    hectares: np.ndarray
    thresholds: np.ndarray
    shares: np.ndarray
    basal_area_factors: np.ndarray

    def take(self, which: np.ndarray) -> PlotDesign:
        return PlotDesign(*(column[which] for column in vars(self).values()))


@dataclass(frozen=True)
class Plots:
    """`groups` numbers the sets of plots that cross-validation keeps together. `rows` are those of their layer."""

    names: list[str]
    shapes: Shapes
    groups: np.ndarray
    values: Mapping[str, np.ndarray]
    design: PlotDesign | None = None
    rows: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.names)

    @property
    def hectares(self) -> np.ndarray:
        return self.shapes.areas() / 10_000

    def without(self, unusable: np.ndarray, reason: str, job: Job) -> Plots:
        """The other plots, after a warning that names these. `reason` follows "plots that"."""
        if not unusable.any():
            return self
        job.warn(f"Skipping plots that {reason}: {listing(itertools.compress(self.names, unusable), 30)}.")
        return self.take(~unusable)

    def take(self, keep: np.ndarray) -> Plots:
        """The plots where this mask is true."""
        values = {name: column[keep] for name, column in self.values.items()}
        names, design = list(itertools.compress(self.names, keep)), self.design and self.design.take(keep)
        rows = None if self.rows is None else self.rows[keep]
        return Plots(names, self.shapes.take(keep), self.groups[keep], values, design, rows)

    def require_enough(self) -> None:
        if len(self) < MIN_PLOTS:
            raise CrownwiseError(
                f"Only {len(self)} of the plots can be used, and at least {MIN_PLOTS} are needed. "
                "Add plots, or check that they have values, the right CRS, and lie on the data."
            )
