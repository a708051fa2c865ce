"""The rasters that a detector reads, as one source of scenes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.scene import Scene
from ..geometry.crs import MetricCRS
from ..geometry.grid import Grid, Window
from ..runtime.errors import CrownwiseError
from .rasters import Raster

# How `treemask` describes the band that it writes.
TREE_MASK = "trees"


@dataclass(frozen=True)
class Source:
    """A photo or a canopy height model, with optional heights for the photo and an optional mask."""

    raster: Raster
    chm: Raster | None = None
    mask: Raster | None = None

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


def allowed_by(mask: Raster, window: Window) -> np.ndarray:
    return mask.read(window).values[0] >= 0.5
