"""Canopy height, terrain and surface rasters from a point cloud, by a method that suits its density."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..clouds.cloud import Cloud, Points
from ..clouds.options import CloudOptions
from ..clouds.parts import load_cropped
from ..filters.smoothing import closing
from ..geometry.grid import Grid, overlap
from ..io.parts import Extent
from ..io.points.files import is_terrain
from ..io.points.survey import Survey
from ..io.raster_writing import create_rasters
from ..runtime.job import Job
from ..tiling.tiles import Tile
from .kriging import Variogram, krige
from .options import ChmOptions, PitRule
from .pits import fill_pits
from .rasterizing import Returns, fill_gaps, triangulated

# Kriging is slow, and a running tile cannot be cancelled.
_KRIGED_TILE_SIZE = 128

# Gaps in the points up to twice this wide are shadows. Wider ones lie outside the survey.
_SHADOW_METRES = 5.0
# Pulses per cell. With many, next to no cell is empty; with few, holes span several cells.
_MANY_PULSES, _FEW_PULSES = 4.0, 1.5
# With fewer, the cells show the pulses rather than the crowns.
_MIN_PULSES = 0.2
# In pulse spacings: how far a return covers the surface, and how far from any the ground counts as open.
_COVER, _OPEN = 0.7, 1.5
# The same for the open ground of a survey whose ground points were removed.
_LOST = 1.0
_SAMPLED_POINTS = 50_000
_NEIGHBOURS = 4


def write_height_model(
    survey: Survey,
    output: str | Path,
    job: Job,
    options: ChmOptions | None = None,
    cloud_options: CloudOptions | None = None,
    *,
    dtm: str | Path | None = None,
    dsm: str | Path | None = None,
    extent: Extent | None = None,
) -> None:
    """Writes a survey's canopy height model, and if asked its terrain and surface, all in metres."""
    with load_cropped(survey, extent, job.part(0, 0.75), cloud_options) as cloud:
        write_cloud_heights(cloud, output, job.part(0.75, 1), options, dtm, dsm)


def write_cloud_heights(
    cloud: Cloud,
    output: str | Path,
    job: Job,
    options: ChmOptions | None = None,
    dtm: str | Path | None = None,
    dsm: str | Path | None = None,
) -> None:
    """The same for a cloud that is already loaded."""
    method = ChmMethod.from_cloud(cloud, options or ChmOptions(), job)
    grid = cloud.grid(method.cell)
    if method.name == "kriged":
        job = replace(job, tile_size=min(job.tile_size, _KRIGED_TILE_SIZE))
    if (dtm or dsm) and cloud.terrain is None:
        job.warn(f"{cloud.name} holds heights above ground, so its terrain is 0 everywhere.")
    outputs = ((output, "chm", "canopy height"), (dtm, "elevation", "terrain"), (dsm, "elevation", "surface"))
    task = partial(_rasters_of_tile, method, grid, bool(dtm or dsm))
    with create_rasters(grid, cloud.frame, *outputs) as write:
        for tile, layers in cloud.map_parts(task, grid, method.margin, job):
            write(tile.core, *layers)


def _rasters_of_tile(
    method: ChmMethod, grid: Grid, with_terrain: bool, cloud: Cloud, tile: Tile
) -> list[np.ndarray]:
    heights, terrain = method.apply(cloud, grid, tile)
    if not with_terrain:
        return [heights]
    if terrain is None:
        rows, cols = np.nonzero(~np.isnan(heights))
        terrain = np.full(heights.shape, np.nan)
        terrain[rows, cols] = cloud.ground_at(*grid.centre(rows + tile.core.row, cols + tile.core.col))
    return [heights, terrain.astype(np.float32), (terrain + heights).astype(np.float32)]


@dataclass(frozen=True)
class ChmMethod:
    """One of `METHODS`, settled for a cloud. `cell` and the mean `spacing` of pulses are in metres."""

    name: str
    cell: float
    spacing: float
    pits: PitRule
    canopy_variogram: Variogram = field(default_factory=Variogram)
    ground_variogram: Variogram = field(default_factory=Variogram)

    @classmethod
    def from_cloud(cls, cloud: Cloud, options: ChmOptions, job: Job) -> ChmMethod:
        density = _density_in_crowns(cloud) if cloud.open_ground else cloud.pulse_density
        cell = options.cell or (0.5 if density >= 1 else 1.0 if density >= 0.25 else 2.0)
        method = cls(options.method, cell, density**-0.5, options.pits)
        job.info(
            f"Making cells of {cell:g} m from about {density:.3g} pulses per m², by method {method.name}."
        )
        if density < 1:
            job.warn(
                f"With {density:.1g} pulses per m², small trees are missed and treetops come out too low."
            )
        if method.name == "highest" and method.pulses_per_cell < _MANY_PULSES:
            job.warn(
                f"About {math.exp(-method.pulses_per_cell):.0%} of cells get no pulse, and leave holes in the "
                f"crowns. Use METHOD=auto, or a CELL_SIZE of {math.ceil(20 * method.spacing) / 10:g} m."
            )
        elif options.cell and method.pulses_per_cell < _MIN_PULSES:
            job.warn(
                f"Cells of {cell:g} m are too fine for {density:.2g} pulses per m²: single returns show as bumps, "
                f"and make false trees. Leave CELL_SIZE empty, or use {math.ceil(5 * method.spacing) / 10:g} m "
                "or more."
            )
        if method.name != "kriged":
            return method
        sample = cloud.sample(_SAMPLED_POINTS)
        canopy, ground = (Variogram.fit(*part) for part in _kriging_inputs(cloud, sample))
        return replace(method, canopy_variogram=canopy, ground_variogram=ground)

    @property
    def pulses_per_cell(self) -> float:
        return (self.cell / self.spacing) ** 2

    @property
    def margin(self) -> float:
        """Metres around a cell on which its height depends."""
        return 2 * self._shadow_cells * self.cell + (self.pits.passes + 4) * self.cell

    def apply(self, cloud: Cloud, grid: Grid, tile: Tile) -> tuple[np.ndarray, np.ndarray | None]:
        """The canopy heights of a tile's core, and its terrain if the method makes one of its own."""
        points = cloud.read(grid.cropped(tile.padded).bounds)
        returns = Returns.from_points(points, grid, tile.padded)
        highest = returns.highest()
        surveyed = closing(~np.isnan(highest), self._shadow_cells)
        core, terrain, pits = tile.core.within(tile.padded), None, self.pits
        if cloud.open_ground:
            surveyed |= self._open_ground(cloud, grid, tile, highest)
        if self.name == "auto":
            surface = self.without_holes(returns, highest, gaps_are_ground=bool(cloud.open_ground))
            if pits.passes and self.pulses_per_cell < _MANY_PULSES:
                pits = PitRule(pits.depth, max(pits.passes, 2))
        elif self.name == "sparse":
            reach = max(_OPEN * self.spacing / self.cell, 1)
            near = ~np.isnan(returns.take(~is_terrain(points.classification)).highest(reach))
            surface = fill_gaps(highest, near, 2 * math.ceil(reach))
        elif self.name == "triangulated":
            surface = triangulated(returns.take(points.first), self._shadow_cells / 2)
            surface = np.where(np.isnan(surface), highest, surface)
        elif self.name == "kriged":
            surface, terrain = self._kriged(cloud, points, grid, tile, surveyed)
        else:
            surface = highest
        heights = fill_pits(np.where(surveyed, np.fmax(surface, 0), np.nan), pits)
        return heights[core], None if terrain is None else terrain[core]

    @property
    def _shadow_cells(self) -> int:
        return max(math.ceil(max(_SHADOW_METRES, 4 * self.spacing) / self.cell), 1)

    def _open_ground(self, cloud: Cloud, grid: Grid, tile: Tile, highest: np.ndarray) -> np.ndarray:
        """The cells within a file's bounds and near a point, in a survey whose ground was removed."""
        from scipy import ndimage

        padded = tile.padded
        x, y = grid.centre(*np.ogrid[padded.row : padded.bottom, padded.col : padded.right])
        inside, area = np.zeros(highest.shape, bool), grid.cropped(padded).bounds
        for west, south, east, north in (box for box in cloud.open_ground if overlap(box, area)):
            inside |= (west <= x) & (x <= east) & (south <= y) & (y <= north)
        return inside & ndimage.maximum_filter(~np.isnan(highest), 4 * self._shadow_cells + 1)

    def without_holes(
        self, returns: Returns, highest: np.ndarray, gaps_are_ground: bool = False
    ) -> np.ndarray:
        """The automatic method's surface, before its pits are filled."""
        spacing = self.spacing / self.cell
        surface = returns.highest(_COVER * spacing) if _COVER * spacing > 0.5 else highest
        if gaps_are_ground:
            # Where no return is near, the pulses went to the ground. Interpolating there would join the crowns.
            surface = np.where(np.isnan(returns.highest(max(_LOST * spacing, 1))), np.float32(0), surface)
        if self.pulses_per_cell < _MANY_PULSES:
            reach = min(math.ceil(_OPEN * spacing) + 1, self._shadow_cells)
            surface = fill_gaps(surface, closing(~np.isnan(surface), reach), reach)
        is_hole, surface = np.isnan(surface), np.nan_to_num(surface)
        bridged = closing(surface, 1)
        if self.pulses_per_cell < _FEW_PULSES and self.pits.passes:
            is_hole |= bridged > surface + self.pits.depth
        return np.where(is_hole, bridged, surface)

    def _kriged(
        self, cloud: Cloud, points: Points, grid: Grid, tile: Tile, surveyed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = np.nonzero(surveyed)
        needed = tile.core.grown(self.pits.passes).holds(rows + tile.padded.row, cols + tile.padded.col)
        rows, cols = rows[needed], cols[needed]
        targets = np.column_stack(grid.centre(rows + tile.padded.row, cols + tile.padded.col))
        reach = 2 * self._shadow_cells * self.cell
        canopy, ground = _kriging_inputs(cloud, points)
        floor = krige(*ground, targets, self.ground_variogram, reach)
        floor[np.isnan(floor)] = cloud.ground_at(*targets[np.isnan(floor)].T)
        surface, terrain = np.full((2, *surveyed.shape), np.nan)
        surface[rows, cols] = krige(*canopy, targets, self.canopy_variogram, reach) - floor
        terrain[rows, cols] = floor
        return surface, terrain


def _density_in_crowns(cloud: Cloud) -> float:
    """Pulses per m², from the distances between them. A mean would miss those that hit the removed ground."""
    from scipy.spatial import cKDTree

    sample = cloud.sample(_SAMPLED_POINTS)
    places = np.unique(np.column_stack([sample.x, sample.y])[sample.first], axis=0)
    if len(places) <= _NEIGHBOURS:
        return cloud.pulse_density
    radius = float(np.median(cKDTree(places).query(places, [_NEIGHBOURS + 1])[0]))
    return max(_NEIGHBOURS / (math.pi * radius**2), cloud.pulse_density)


def _kriging_inputs(cloud: Cloud, points: Points) -> list[tuple[np.ndarray, np.ndarray]]:
    """The places and elevations of the first returns, and of the ground."""
    places, elevations = np.column_stack([points.x, points.y]), points.z + cloud.ground_at(points.x, points.y)
    return [
        (places[chosen], elevations[chosen]) for chosen in (points.first, is_terrain(points.classification))
    ]
