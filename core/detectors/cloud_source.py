"""A point cloud as detectors read it: its canopy height model, with the points behind it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from ..canopy.height_model import write_cloud_heights
from ..clouds.cloud import Cloud, Points
from ..clouds.parts import load_around
from ..data.region import Region
from ..data.scene import Scene
from ..geometry.grid import Bounds, Window, grown
from ..io.points.survey import Survey
from ..io.raster_opening import RasterOptions, open_raster
from ..io.source import Source
from ..runtime.job import Job
from ..tiling.tiles import Tile


@dataclass(frozen=True)
class CloudScene(Scene):
    """`core` has the trees that are wanted. If `labelled`, so are the points of each."""

    cloud: Cloud
    core: Bounds
    labelled: bool

    def points(self, reach: float) -> Points:
        """Those within `reach` metres of the core. Only a method that asks pays for reading them."""
        return self.cloud.read(grown(self.core, reach))


@dataclass(frozen=True)
class CloudSource(Source):
    """Made by `open_cloud_source`, and valid inside its `with` block."""

    cloud: Any = None
    labelled: bool = False

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("points", self.kind)

    @property
    def name(self) -> str:
        return self.cloud.name

    @property
    def paths(self) -> list[str]:
        return [*super().paths, str(self.cloud.store.folder)]

    def tile_size(self, wanted: int, kind: str) -> int:
        return self.cloud.tile_size(wanted, self.grid.cell) if kind == "points" else wanted

    def scene(self, window: Window) -> CloudScene | None:
        if (scene := super().scene(window)) is None:
            return None
        return CloudScene(**vars(scene), cloud=self.cloud, core=scene.grid.bounds, labelled=self.labelled)

    def tile_scene(self, tile: Tile) -> CloudScene | None:
        scene = self.scene(tile.padded)
        return scene and replace(scene, core=self.grid.cropped(tile.core).bounds)


@contextmanager
def open_cloud_source(survey: Survey, region: Region, job: Job) -> Iterator[CloudSource]:
    """Loads the points in and around a region, and grids their heights."""
    with load_around(survey, region, job.part(0, 0.75)) as cloud:
        # Beside the points, where a cluster's workers can see it, and removed with them.
        path = cloud.store.folder / "canopy_heights.tif"
        write_cloud_heights(cloud, path, job.part(0.75, 1))
        options = RasterOptions(z_unit="metre" if survey.unit_is_chosen else "auto")
        yield CloudSource(open_raster(path, "chm", job, options), region=region, cloud=cloud)
