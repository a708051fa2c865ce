"""Reads EXTENT, EXCLUDE and the stands of ONLY_STANDS, each in its own CRS, into one `Region`."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..data.region import EVERYWHERE, Polygons, Region, touch
from ..geometry.crs import MetricCRS
from ..geometry.grid import Bounds, Grid, Window, grown
from ..geometry.overlay import as_shapes, valid_parts
from ..geometry.shapes import Shapes
from ..geometry.wkb import from_wkb, to_wkb
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .features import Layer
from .plots import read_outlines
from .rasters import Raster

# The sides of a box curve in another CRS, so they get this many vertices there.
_ALONG_SIDE = 32
_SLACK_M = 100.0


@dataclass(frozen=True)
class Extent:
    """West, south, east and north in `crs`, or with none in the CRS of the input."""

    bounds: Bounds
    crs: str = ""

    def __post_init__(self) -> None:
        box = np.asarray(self.bounds, float)
        if box.shape != (4,) or not np.isfinite(box).all() or (box[2:] <= box[:2]).any():
            raise CrownwiseError(
                "EXTENT has no area. Give it as xmin,xmax,ymin,ymax in QGIS, and as (west, south, east, north) "
                "in Python."
            )

    def outline(self, frame: MetricCRS) -> Shapes:
        """The box in a frame's metres."""
        corners, steps = Shapes.boxes(np.array(self.bounds)).xy, np.arange(_ALONG_SIDE) / _ALONG_SIDE
        ring = corners[:-1, None] + steps[:, None] * np.diff(corners, axis=0)[:, None]
        return Shapes.from_rings(ring.reshape(1, -1, 2)).mapped(lambda x, y: frame.to_metres(x, y, self.crs))

    def box_on(self, frame: MetricCRS, data: Bounds, name: str) -> Bounds:
        """The bounds, in metres, of what it has in common with the `data` of the input `name`."""
        box = self.outline(frame).bounds()[0]
        (west, south), (east, north) = np.maximum(box[:2], data[:2]), np.minimum(box[2:], data[2:])
        if west >= east or south >= north:
            x, y = frame.from_metres(np.array(data[::2]), np.array(data[1::2]))
            raise CrownwiseError(
                f"EXTENT does not overlap {name}, which spans x {x[0]:.9g} to {x[1]:.9g} and y {y[0]:.9g} to "
                f"{y[1]:.9g}. Check the order of its numbers, and its CRS."
            )
        return float(west), float(south), float(east), float(north)

    def window_on(self, grid: Grid, frame: MetricCRS, name: str) -> Window:
        """The cells that it touches."""
        return grid.window(grown(self.box_on(frame, grid.bounds, name), -1e-6)) & grid.extent


def cropped(raster: Raster, extent: Extent | None) -> Raster:
    """The raster on the part of its grid that `extent` touches. A tile's margin still reads what lies beyond."""
    if extent is None:
        return raster
    return raster.onto(
        raster.grid.cropped(extent.window_on(raster.grid, raster.frame, raster.name)), raster.frame
    )


@dataclass(frozen=True)
class Part:
    """What the user gave to narrow a survey. `stands` that are points need a `plot_radius`."""

    extent: Extent | None = None
    exclude: Layer | None = None
    stands: Layer | None = None
    plot_radius: float | None = None

    def region(self, frame: MetricCRS, data: Bounds, name: str, job: Job) -> Region:
        """The region on the input `name`, whose `data` lies in these bounds."""
        if not (self.extent or self.exclude or self.stands):
            return EVERYWHERE
        within, wanted = [], data
        if self.extent:
            wanted = self.extent.box_on(frame, data, name)
            within.append(Polygons(self.extent.outline(frame)))
        if self.stands:
            shapes = read_outlines(self.stands, self.stands.read(), frame, job, self.plot_radius).shapes
            within.append(Polygons(_mended(to_wkb(shapes.take(touch(shapes.bounds(), wanted))))))
            if not len(within[-1]):
                raise CrownwiseError(
                    f"The stands in {self.stands.name} do not overlap {name}{' within EXTENT' * bool(self.extent)}, "
                    "so ONLY_STANDS leaves nothing to map. Check both and their CRSs."
                )
        excluded = []
        if self.exclude:
            shapes = _read_excluded(self.exclude, frame, data, name, job)
            excluded.append(Polygons(shapes.take(touch(shapes.bounds(), wanted))))
        job.info(self.in_words())
        return Region(tuple(within), tuple(filter(len, excluded)))

    def in_words(self) -> str:
        """A sentence for the log and the report, or nothing for the whole survey."""
        places = [
            *(["within EXTENT"] if self.extent else []),
            *([f"in the stands of {self.stands.name}"] if self.stands else []),
            *([f"outside the polygons of {self.exclude.name}"] if self.exclude else []),
        ]
        return f"Only the ground {' and '.join(places)} is taken, with what stands on it." if places else ""


WHOLE = Part()


def _read_excluded(layer: Layer, frame: MetricCRS, data: Bounds, name: str, job: Job) -> Shapes:
    """The polygons near the data, in metres. Those of a whole country need be neither kept nor reprojected."""
    if not layer.count:
        job.warn(f"{layer.name} is empty, so EXCLUDE leaves nothing out. Check its selection and filter.")
        return from_wkb([])
    if layer.geometry != "polygon":
        raise CrownwiseError(
            f"EXCLUDE needs polygons, and {layer.name} holds none. Buffer points or lines first."
        )
    if frame.crs and not layer.crs:
        job.warn(f"{layer.name} has no CRS, so it is taken to be in that of {name}.")
    west, south, east, north = grown(data, _SLACK_M)
    x, y = np.meshgrid(np.linspace(west, east, 9), np.linspace(south, north, 9))
    x, y = frame.from_metres(x, y, layer.crs)
    around, parts = (x.min(), y.min(), x.max(), y.max()), []
    for batch in layer.batches([]):
        parts.append(_mended(itertools.compress(batch.wkb, touch(from_wkb(batch.wkb).bounds(), around))))
        job.check()
    shapes = Shapes.join(parts).mapped(lambda x, y: frame.to_metres(x, y, layer.crs))
    if not touch(shapes.bounds(), data).any():
        job.warn(
            f"No polygon of {layer.name} lies on {name}, so EXCLUDE leaves nothing out. Check their CRSs."
        )
    return shapes


def _mended(geometries: Iterable[bytes | None]) -> Shapes:
    return as_shapes(part for wkb in geometries for part in valid_parts(wkb))
