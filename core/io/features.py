"""Rows of a vector layer or a table, held as columns, and what all such sources have in common."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..data.fields import Field
from ..geometry.crs import MetricCRS
from ..geometry.grid import Bounds
from ..geometry.shapes import Shapes
from ..geometry.wkb import from_wkb, to_wkb
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .numbers import parse_numbers

BATCH_ROWS = 20_000


@dataclass(frozen=True)
class Features:
    """Columns are lists or arrays, in which None and NaN are NULL. Geometries are in `crs`, and None is missing."""

    columns: Mapping[str, Any]
    geometries: list[bytes | None] | Shapes
    crs: str = ""
    source: str = ""

    def __len__(self) -> int:
        return len(self.geometries)

    @property
    def wkb(self) -> list[bytes | None]:
        return to_wkb(self.geometries) if isinstance(self.geometries, Shapes) else self.geometries

    @cached_property
    def own_shapes(self) -> Shapes:
        return self.geometries if isinstance(self.geometries, Shapes) else from_wkb(self.geometries)

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, NaN where empty. Numbers stored as text are read; other text is refused."""
        values = self.columns[name]
        if not isinstance(values, np.ndarray) and any(isinstance(value, str) for value in values):
            return parse_numbers(values, f"Field {name} of {self.source}")
        return np.array(values, float)

    def texts(self, name: str) -> list[str]:
        """A column as trimmed text, empty where NULL."""
        return [_as_text(value) for value in self.columns[name]]

    def shapes(self, frame: MetricCRS) -> Shapes:
        """The geometries in a frame's metres."""
        return self.own_shapes.mapped(lambda x, y: frame.to_metres(x, y, self.crs))

    def tops(self, frame: MetricCRS) -> tuple[np.ndarray, np.ndarray]:
        """Where each tree stands, in a frame's metres: at its `x` and `y`, or else its centroid.

        `x` and `y` count only where they lie on the geometry, which a reprojected layer's do not.
        """
        shapes = self.own_shapes
        x, y = shapes.centroids()
        names = {name.lower(): name for name in self.columns}
        if "x" in names and "y" in names and shapes.areas().any():
            top_x, top_y = self.numbers(names["x"]), self.numbers(names["y"])
            west, south, east, north = shapes.bounds().T
            near = (abs(top_x - x) <= east - west) & (abs(top_y - y) <= north - south)
            x, y = np.where(near, top_x, x), np.where(near, top_y, y)
        return frame.to_metres(x, y, self.crs)


class Layer(ABC):
    """A source of features. `geometry` is `point`, `polygon`, `line` or `none`."""

    name: str
    fields: list[Field]
    geometry: str
    crs: str
    count: int
    bounds: Bounds
    paths: tuple[str, ...]
    # By field: what a row of units under the header says, and the heading that the user gives it instead.
    units: Mapping[str, str] = {}
    meanings: Mapping[str, str] = {}
    # What `layer_records` reads, where the layer is one of ours.
    record: str = ""
    # GDAL's code for its kind of geometry, where it has one.
    ogr_type: int | None = None
    # Its name in a file that can hold several, and the field of its row numbers where those say anything.
    table: str = ""
    key: str = ""

    @abstractmethod
    def batches(self, names: Iterable[str] | None = None, rows: int = BATCH_ROWS) -> Iterator[Features]:
        """All features, some rows at a time, with the fields `names` or else all of them."""

    def read(self, names: Iterable[str] | None = None) -> Features:
        """All features at once, for layers that are small."""
        names = [field.name for field in self.fields] if names is None else list(names)
        empty = Features({name: [] for name in names}, [], self.crs, self.name)
        return next(self.batches(names, self.count + 1), empty)

    def find(self, *candidates: str) -> str | None:
        """The layer's own spelling of the first of these fields that it has."""
        exact = {field.name: field.name for field in self.fields}
        loose = {_loosely(field.name): field.name for field in self.fields}
        spellings = (exact.get(name) or loose.get(_loosely(name)) for name in candidates)
        return next(filter(None, spellings), None)

    def heading(self, name: str) -> str:
        """All that is said of a field: the user's meaning for it, or else its name and its unit."""
        return self.meanings.get(name) or f"{name} {self.units.get(name, '')}".strip()

    def require(self, name: str, cure: str = "") -> str:
        """The layer's own spelling of a field that it must have."""
        if found := self.find(name):
            return found
        names = listing((field.name for field in self.fields), 30) or "none"
        raise CrownwiseError(f"{self.name} has no field {name}. Its fields are: {names}. {cure}".strip())

    def frame(self, job: Job) -> MetricCRS:
        """The frame to work in where this layer is the main input."""
        if not self.count:
            return MetricCRS(self.crs, self.crs)
        return MetricCRS.for_input(self.crs, self.bounds, self.name, job)


def _loosely(name: str) -> str:
    """A form in which "DBH (cm)" and dbh_cm agree."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value).strip()
