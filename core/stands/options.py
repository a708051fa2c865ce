"""The user's choice of what to sum over, and the stands that it comes to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..calibration.model import BiomassModel
from ..data.fields import ROW_PER_HA
from ..data.region import EVERYWHERE, Region
from ..data.trees import Trees
from ..geometry.grid import grown
from ..io.features import Layer
from ..io.parts import Extent, Part
from ..metrics.plots.inputs import CanopyData, MeasuredStands, measure_stands
from ..metrics.plots.stands import Stands, read_stands
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job


@dataclass(frozen=True)
class StandOptions:
    """A `layer` of stands or plots, or a grid of `grid_size` metres, or with neither the whole area.

    Only what lies within `extent` is summed.
    """

    layer: Layer | None = None
    grid_size: float | None = None
    plot_radius: float | None = None
    extent: Extent | None = None

    def __post_init__(self) -> None:
        if self.layer and self.grid_size:
            raise CrownwiseError(
                "Both STANDS and GRID_SIZE are given. Keep one, and run it again for the other."
            )

    @property
    def is_whole_area(self) -> bool:
        return not (self.layer or self.grid_size)

    def read(self, trees: Trees, job: Job) -> Stands | None:
        """The stands of `layer`."""
        if not self.layer:
            return None
        sized = not trees.knows(ROW_PER_HA.name)
        return read_stands(self.layer, trees.origin.frame, job, self.plot_radius, sized=sized)

    def measure(
        self,
        trees: Trees,
        canopy: CanopyData,
        model: BiomassModel | None,
        job: Job,
        *,
        with_cover: bool = False,
    ) -> MeasuredStands:
        """The stands in cells the size of the model's plots, with all that it needs of their canopy."""
        if len(trees) and not trees.knows("x"):
            raise CrownwiseError(
                f"The trees in {trees.origin.name} have no positions. Give the table columns x and y or, to "
                "sum a stem list by plot, give STANDS and a PLOT_FIELD that both have."
            )
        if self.plot_radius and not self.layer:
            job.warn("Only STANDS that are points have a use for PLOT_RADIUS.")
        stands = self.read(trees, job)
        cell_ha, needs = (model.plot_ha, model.needs) if model else (None, set())
        return measure_stands(
            trees, canopy, stands, cell_ha, needs, job, self.grid_size, self._part(trees, job), with_cover
        )

    def _part(self, trees: Trees, job: Job) -> Region:
        if not self.extent:
            return EVERYWHERE
        origin = trees.origin
        if origin.mapped_area:
            data = origin.mapped_area.bounds
        elif len(trees):
            data = grown((np.nanmin(trees.x), np.nanmin(trees.y), np.nanmax(trees.x), np.nanmax(trees.y)), 1)
        else:
            data = self.extent.outline(origin.frame).bounds()[0]
        return Part(self.extent).region(origin.frame, data, origin.name, job)
