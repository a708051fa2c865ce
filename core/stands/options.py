"""The user's choice of what to sum over, and the stands that it comes to."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..calibration.model import BiomassModel
from ..data.trees import Trees
from ..io.features import Layer
from ..metrics.plots.inputs import CanopyData, InventoryInputs, open_inputs
from ..metrics.plots.stands import GridStands, Stands, read_stands, whole_area
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job


@dataclass(frozen=True)
class StandOptions:
    """A `layer` of stands or plots, or a grid of `grid_size` metres, or with neither the whole area."""

    layer: Layer | None = None
    grid_size: float | None = None
    plot_radius: float | None = None

    def __post_init__(self) -> None:
        if self.layer and self.grid_size:
            raise CrownwiseError(
                "Both STANDS and GRID_SIZE are given. Keep one, and run it again for the other."
            )

    @property
    def is_whole_area(self) -> bool:
        return not (self.layer or self.grid_size)


@contextmanager
def open_stands(
    trees: Trees, options: StandOptions, canopy: CanopyData, model: BiomassModel | None, job: Job
) -> Iterator[tuple[InventoryInputs, Stands]]:
    """The stands, and all that the model needs of the ground on which they lie."""
    if len(trees) and not trees.knows("x"):
        raise CrownwiseError(
            f"The trees in {trees.origin.name} have no positions. Give the table columns x and y or, to sum a "
            "stem list by plot, give STANDS and a PLOT_FIELD that both have."
        )
    frame, needs_points = trees.origin.frame, bool(model and "points" in model.needs)
    given = read_stands(options.layer, frame, job, options.plot_radius) if options.layer else None
    with open_inputs(
        trees, canopy, job, needs_points=needs_points, stands=given, wooded_only=options.is_whole_area
    ) as inputs:
        if model:
            model.check_trees(inputs.trees, job)
        if given is not None:
            yield inputs, given
        elif options.grid_size:
            yield inputs, GridStands(options.grid_size, inputs.mapped_area, trees, job)
        else:
            if inputs.area_is_inferred:
                job.warn(
                    "With no STANDS, CHM or POINTS, the area is that of the trees and of gaps up to 30 m wide. "
                    "Give one of them for figures per hectare that include open ground."
                )
            yield inputs, whole_area(inputs.mapped_area, frame, job)
