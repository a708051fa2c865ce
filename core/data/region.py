"""The part of a survey that the user wants mapped, as exact polygons: a tree is in it if its top is."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from osgeo import ogr

from ..geometry.grid import Bounds, Grid
from ..geometry.overlay import as_shapes, union_of, valid_parts
from ..geometry.shapes import Shapes
from ..geometry.wkb import to_wkb
from ..runtime.json_fields import JsonField
from ..tiling.tiles import Tile, plan_tiles

_MAX_SAVED_BYTES = 2**30
_SAVED_ARRAYS = {"xy": "<f8", "ring_starts": "<i8", "shape_starts": "<i8"}


class Polygons:
    """The ground under any of some valid polygons, which may overlap."""

    def __init__(self, shapes: Shapes) -> None:
        self.shapes, self.boxes = shapes, shapes.bounds()

    def __len__(self) -> int:
        return len(self.shapes)

    def near(self, bounds: Sequence[float]) -> np.ndarray:
        return np.flatnonzero(touch(self.boxes, bounds))

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        held = np.zeros(len(x), bool)
        order = np.argsort(y)[: np.isfinite(y).sum()]
        x, y = x[order], y[order]
        for index in self.near((x.min(), y[0], x.max(), y[-1])) if len(x) else ():
            west, south, east, north = self.boxes[index]
            start, stop = np.searchsorted(y, (south, north))
            inside = start + np.flatnonzero((x[start:stop] >= west) & (x[start:stop] <= east))
            held[order[inside]] |= self.shapes.contains(index, x[inside], y[inside])
        return held

    def covers(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`holds` on a lattice, with a row for each `y`."""
        mask = np.zeros((len(y), len(x)), bool)
        for index in self.near((x.min(), y.min(), x.max(), y.max())):
            west, south, east, north = self.boxes[index]
            rows, cols = np.ix_((y >= south) & (y <= north), (x >= west) & (x <= east))
            mask[rows, cols] |= self.shapes.contains(index, x[cols], y[rows])
        return mask

    def fills(self, bounds: Bounds) -> bool | None:
        """True if one polygon holds all of a box, False if none holds any, and None where an outline passes."""
        answer: bool | None = False
        for index in self.near(bounds):
            edges = (
                np.c_[np.minimum(r[:-1], r[1:]), np.maximum(r[:-1], r[1:])] for r in self.shapes.rings(index)
            )
            if any(touch(boxes, bounds).any() for boxes in edges):
                answer = None
            elif self.shapes.contains(index, np.array(bounds[:1]), np.array(bounds[1:2]))[0]:
                return True
        return answer

    def union_near(self, bounds: Bounds) -> ogr.Geometry:
        return union_of(map(ogr.CreateGeometryFromWkb, to_wkb(self.shapes.take(self.near(bounds)))))

    def to_dict(self) -> dict[str, str]:
        arrays = {name: getattr(self.shapes, name).astype(kind) for name, kind in _SAVED_ARRAYS.items()}
        return {name: base64.b64encode(zlib.compress(a.tobytes())).decode() for name, a in arrays.items()}

    @classmethod
    def from_dict(cls, saved: JsonField) -> Polygons:
        try:
            xy, rings, shapes = (_unpacked(saved[name].text(), kind) for name, kind in _SAVED_ARRAYS.items())
            xy = xy.reshape(-1, 2)
        except (ValueError, zlib.error):
            saved.refuse("should be packed polygons")
        if not (
            np.isfinite(xy).all() and _divides(rings, len(xy), 4) and _divides(shapes, len(rings) - 1, 1)
        ):
            saved.refuse("should be whole polygons")
        return cls(Shapes(xy, rings, shapes))


@dataclass(frozen=True)
class Region:
    """The ground that lies in all of `within` and in none of `excluded`. It is false where that is everywhere."""

    within: tuple[Polygons, ...] = ()
    excluded: tuple[Polygons, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.within or self.excluded)

    def __and__(self, other: Region) -> Region:
        within, excluded = self.within + other.within, self.excluded + other.excluded
        return Region(tuple(dict.fromkeys(within)), tuple(dict.fromkeys(excluded)))

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        tests = [*(each.holds(x, y) for each in self.within), *(~each.holds(x, y) for each in self.excluded)]
        return np.logical_and.reduce([np.ones(len(x), bool), *tests])

    def covers(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`holds` on a lattice, with a row for each `y`."""
        tests = [
            *(each.covers(x, y) for each in self.within),
            *(~each.covers(x, y) for each in self.excluded),
        ]
        return np.logical_and.reduce([np.ones((len(y), len(x)), bool), *tests])

    def boxes(self, margin: float = 0.0) -> list[Bounds] | None:
        """Boxes that together hold the region and `margin` metres around it. None if it has no outer limit."""
        if not self.within:
            return None
        *others, finest = sorted(self.within, key=len)
        low, high = finest.boxes[:, :2], finest.boxes[:, 2:]
        for each in others:
            low = np.maximum(low, each.boxes[:, :2].min(axis=0, initial=np.inf))
            high = np.minimum(high, each.boxes[:, 2:].max(axis=0, initial=-np.inf))
        boxes = np.c_[low - margin, high + margin][(low < high).all(axis=1)]
        return [(west, south, east, north) for west, south, east, north in boxes.tolist()]

    def tiles(self, tiles: list[Tile], grid: Grid, size: int) -> list[Tile]:
        """Those of the tiles of `size` that may hold some of the region, each shrunk to that and its margin."""
        if (boxes := self.boxes()) is not None:
            wanted = {
                tile.place: tile.core for tile in plan_tiles(grid.extent, size, 0, map(grid.window, boxes))
            }
            cores = ((tile, tile.core & wanted[tile.place]) for tile in tiles if tile.place in wanted)
            tiles = [
                Tile(core, core.grown(tile.core.row - tile.padded.row), tile.place)
                for tile, core in cores
                if core.cells
            ]
        return [tile for tile in tiles if not self.misses(grid.cropped(tile.core).bounds)]

    def clip(self, shapes: Shapes) -> Shapes:
        """The part of each shape that lies in the region."""
        if not self:
            return shapes
        pieces = []
        for index, (wkb, bounds) in enumerate(zip(to_wkb(shapes), shapes.bounds())):
            whole = part = union_of(valid_parts(wkb))
            for each in self.within:
                part = union_of(valid_parts(part.Intersection(each.union_near(bounds))))
            for each in self.excluded:
                part = union_of(valid_parts(part.Difference(each.union_near(bounds))))
            is_cut = part.GetArea() < (1 - 1e-9) * whole.GetArea()
            pieces.append(as_shapes([part]) if is_cut else shapes.take([index]))
        return Shapes.join(pieces)

    def to_dict(self) -> dict[str, Any]:
        return {name: [each.to_dict() for each in getattr(self, name)] for name in ("within", "excluded")}

    @classmethod
    def from_dict(cls, saved: JsonField) -> Region:
        def read(items: Iterable[JsonField]) -> tuple[Polygons, ...]:
            return tuple(map(Polygons.from_dict, items))

        return cls(read(saved["within"].items(0, 100)), read(saved["excluded"].items(0, 100)))

    def misses(self, bounds: Bounds) -> bool:
        """Whether a box is plainly outside. One that an outline passes through is not."""
        outside = any(each.fills(bounds) is False for each in self.within)
        return outside or any(each.fills(bounds) for each in self.excluded)


EVERYWHERE = Region()


def touch(boxes: np.ndarray, bounds: Sequence[float]) -> np.ndarray:
    """Which rows of west, south, east and north meet a box, if only along an edge."""
    west, south, east, north = boxes.T
    return (west <= bounds[2]) & (east >= bounds[0]) & (south <= bounds[3]) & (north >= bounds[1])


def _unpacked(text: str, kind: str) -> np.ndarray:
    return np.frombuffer(
        zlib.decompressobj().decompress(base64.b64decode(text), _MAX_SAVED_BYTES), kind
    ).copy()


def _divides(starts: np.ndarray, count: int, least: int) -> bool:
    """Whether `starts` cuts `count` members into groups of at least `least`."""
    return bool(len(starts) and starts[0] == 0 and starts[-1] == count and (np.diff(starts) >= least).all())
