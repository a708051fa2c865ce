"""The rasters that a detector reads, as one source of scenes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.region import EVERYWHERE, Region
from ..data.scene import Scene
from ..geometry.crs import MetricCRS
from ..geometry.grid import Grid, Window
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..tiling.tiles import Tile
from .parts import WHOLE, Part
from .rasters import Raster

# How `treemask` describes the band that it writes.
TREE_MASK = "trees"

# In metres. Cells from this size hold whole crowns, and those beyond the next lose the small ones.
_TOO_COARSE = 4.0
_COARSE = {"photo": 1.5, "chm": 2.0}
# A pixel or a whole photo below these sizes is more likely a mistake of scale than a survey.
_FINEST_PIXEL, _SMALLEST_PHOTO = 0.003, 5.0
# Sizes that were converted from feet or degrees are never quite round.
_ROUNDING = 1.02


@dataclass(frozen=True)
class Source:
    """A photo or a canopy height model, with optional heights for the photo and an optional mask.

    `region` is the part whose trees are wanted. Scenes and samples ignore it, so it changes no estimate.
    """

    raster: Raster
    chm: Raster | None = None
    mask: Raster | None = None
    region: Region = EVERYWHERE

    def __post_init__(self) -> None:
        if self.chm and self.kind != "photo":
            raise CrownwiseError(
                f"CHM adds heights to a photo, and {self.raster.name} already holds heights. Leave CHM empty."
            )
        for extra in filter(None, (self.chm, self.mask)):
            if not extra.onto(self.grid, self.frame).filled():
                raise CrownwiseError(
                    f"{extra.name} does not overlap {self.raster.name}. Check both and their CRSs."
                )

    @property
    def kind(self) -> str:
        return self.raster.kind

    @property
    def kinds(self) -> tuple[str, ...]:
        """All that a detector may read it as, the richest first."""
        return (self.kind,)

    @property
    def name(self) -> str:
        return self.raster.name

    @property
    def grid(self) -> Grid:
        return self.raster.grid

    @property
    def frame(self) -> MetricCRS:
        return self.raster.frame

    @property
    def paths(self) -> list[str]:
        return [path for raster in (self.raster, self.chm, self.mask) if raster for path in raster.paths]

    def at(self, cell: float) -> Source:
        """The same inputs in cells of another size."""
        return replace(self, raster=self.raster.at(cell))

    def tile_size(self, wanted: int, kind: str) -> int:
        """The width in cells of the tiles for a method that reads it as `kind`."""
        return wanted

    def tile_scene(self, tile: Tile) -> Scene | None:
        return self.scene(tile.padded)

    def scene(self, window: Window) -> Scene | None:
        """Reads a window, cut down to just beyond its data. None where it holds none."""
        values, valid, peaks = self.raster.read(window)
        rows, cols = np.flatnonzero(valid.any(axis=1)), np.flatnonzero(valid.any(axis=0))
        if not len(rows):
            return None
        data = Window.between(int(rows[0]), int(cols[0]), int(rows[-1]) + 1, int(cols[-1]) + 1)
        data = data._replace(row=data.row + window.row, col=data.col + window.col).grown(1) & window
        cut = data.within(window)
        values, valid = np.ascontiguousarray(values[:, cut[0], cut[1]]), np.ascontiguousarray(valid[cut])

        allowed = valid
        if self.mask:
            allowed = valid & allowed_by(self.mask.onto(self.grid, self.frame), data)
        grid = self.grid.cropped(data)
        if self.kind == "chm":
            return Scene(
                grid, data, valid, allowed, {}, values[0], np.where(valid, peaks[cut], np.float32("nan"))
            )
        photo = Scene(grid, data, valid, allowed, dict(zip(self.raster.bands, values)), None, None)
        if not self.chm:
            return photo
        heights, known, peaks = self.chm.onto(self.grid, self.frame).read(data)
        return replace(photo, heights=heights[0], peaks=np.where(known, peaks, np.float32("nan")))

    def sample_scenes(self, count: int, metres: float, *, masked: bool = False) -> list[Scene]:
        """Up to `count` scenes about `metres` wide, spread over the data, whatever the tiling.

        Unless `masked`, they ignore the mask, so that a part gives the same estimates as the whole.
        """
        source = self if masked else replace(self, mask=None)
        windows = self.raster.sample_windows(count, max(self.grid.cells_in(metres), 16))
        return [scene for window in windows if (scene := source.scene(window))]


def detection_source(
    raster: Raster, chm: Raster | None, mask: Raster | None, job: Job, part: Part = WHOLE
) -> Source:
    """The inputs of a search for single trees, if their cells can show any."""
    name, cell = raster.name, raster.grid.cell
    cells, data = ("pixels", "a photo") if raster.kind == "photo" else ("cells", "heights")
    cure = f"Give {data} with {cells} of 1 m or less; if that size is wrong, check the CRS or CELL_SIZE."
    if cell * _ROUNDING >= _TOO_COARSE:
        raise CrownwiseError(
            f"The {cells} of {name} are {cell:.3g} m wide, too coarse to show single trees. {cure}"
        )
    if cell > _COARSE[raster.kind] * _ROUNDING:
        job.warn(
            f"The {cells} of {name} are {cell:.3g} m wide, too coarse for all but large crowns, so trees will "
            f"be missed or merged. {cure}"
        )
    if chm and chm.grid.cell * _ROUNDING >= _TOO_COARSE:
        job.warn(
            f"The cells of {chm.name} are {chm.grid.cell:.3g} m wide, too coarse for the heights of single "
            "trees. Give heights with cells of 1 m or less."
        )
    width = cell * max(raster.grid.extent.shape)
    if raster.kind == "photo" and (cell < _FINEST_PIXEL or width < _SMALLEST_PHOTO):
        job.warn(
            f"With pixels of {cell:.3g} m, all of {name} is only {width:.3g} m wide, which may hold no whole "
            "tree. Check CELL_SIZE, which is in metres, or the photo's georeferencing."
        )
    return Source(raster, chm, mask, part.region(raster.frame, raster.grid.bounds, name, job))


def allowed_by(mask: Raster, window: Window) -> np.ndarray:
    return mask.read(window).values[0] >= 0.5
