"""The user's choice of what to sum over, and the stands that it comes to."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..calibration.model import BiomassModel
from ..geometry.crs import MetricCRS
from ..io.features import Layer
from ..metrics.plots.site import Canopy, InventoryInputs, open_site
from ..metrics.plots.stands import Stands, read_stands, whole_area
from ..metrics.plots.tree_table import TreeTable
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .grid_stands import GridStands


@dataclass(frozen=True)
class Areas:
    """A `layer` of stands or plots, or a grid of `grid_size` metres, or with neither the whole area."""

    layer: Layer | None = None
    grid_size: float | None = None
    plot_radius: float | None = None

    def __post_init__(self) -> None:
        if self.layer and self.grid_size:
            raise CrownwiseError(
                "Both STANDS and GRID_SIZE are given. Keep one, and run it again for the other."
            )


@contextmanager
def open_stands(
    trees: TreeTable, areas: Areas, canopy: Canopy, model: BiomassModel | None, frame: MetricCRS, job: Job
) -> Iterator[tuple[InventoryInputs, Stands]]:
    """The stands, and the site on which they lie, with all that the model needs."""
    given = read_stands(areas.layer, frame, job, areas.plot_radius) if areas.layer else None
    needs_points, whole = bool(model and "points" in model.needs), not (areas.layer or areas.grid_size)
    with open_site(
        trees, canopy, frame, job, needs_points=needs_points, stands=given, wooded_only=whole
    ) as site:
        if model:
            model.require_columns(site.trees)
        if given is not None:
            yield site, given
        elif areas.grid_size:
            yield site, GridStands(areas.grid_size, site.footprint, trees["x"], trees["y"], frame, job)
        else:
            if site.footprint_is_inferred:
                job.warn(
                    "With no STANDS, CHM or POINTS, the area is that of the trees and of gaps up to 30 m wide. "
                    "Give one of them for figures per hectare that include open ground."
                )
            yield site, whole_area(site.footprint, frame, job)
