"""What a model keeps of its field plots: for the auditor, and for totals that treat them as a sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data.quantities import Quantity
from ..geometry.crs import MetricCRS
from ..runtime.json_fields import JsonField


class PlotValues(NamedTuple):
    """Per hectare: as measured, as the model estimates them, and as it did without them."""

    observed: np.ndarray
    fitted: np.ndarray
    held_out: np.ndarray


@dataclass(frozen=True)
class FieldRecord:
    """Every plot on the data, also those that the fit left out. Their `centres` are in `crs`.

    `sources` say where the plots' values came from, and `cautions` are the warnings of training.
    """

    name: str
    names: tuple[str, ...]
    crs: str
    centres: np.ndarray
    clusters: np.ndarray
    values: Mapping[Quantity, PlotValues]
    min_dbh: float | None
    sources: tuple[str, ...]
    cautions: tuple[str, ...]

    def centres_in(self, frame: MetricCRS) -> tuple[np.ndarray, np.ndarray]:
        return frame.to_metres(self.centres[:, 0], self.centres[:, 1], self.crs)

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "values": {q.name: values._asdict() for q, values in self.values.items()}}

    @classmethod
    def from_dict(cls, saved: JsonField, quantities: Mapping[Quantity, object]) -> FieldRecord:
        names, sources, cautions = (
            tuple(item.text() for item in saved[key].items()) for key in ("names", "sources", "cautions")
        )
        values = {
            quantity: PlotValues(
                *(saved["values"][quantity.name][key].array(len(names), low=0) for key in PlotValues._fields)
            )
            for quantity in quantities
        }
        centres, clusters = (
            saved["centres"].array(len(names), 2),
            saved["clusters"].array(len(names), whole=True),
        )
        min_dbh = None if saved["min_dbh"].missing else saved["min_dbh"].number(0, 1000)
        name, crs = saved["name"].text(), saved["crs"].text()
        return cls(name, names, crs, centres, clusters, values, min_dbh, sources, cautions)
