"""A layer narrowed to the features that stand within EXTENT."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..geometry.crs import MetricCRS
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .features import BATCH_ROWS, Features, Layer
from .parts import Extent


def layer_within(layer: Layer, extent: Extent | None, main: MetricCRS | Layer, job: Job) -> Layer:
    """The crowns whose tops, or the plots whose centres, lie within `extent`. `main` is the main input."""
    if extent is None or not layer.count:
        return layer
    frame = main.frame(job) if isinstance(main, Layer) else main
    outline, tops = extent.outline(frame), filter(None, (layer.find("x"), layer.find("y")))
    kept = np.concatenate([outline.contains(0, *batch.tops(frame)) for batch in layer.batches(list(tops))])
    if not kept.any():
        raise CrownwiseError(
            f"Nothing in {layer.name} lies within EXTENT. Check the order of its numbers, and its CRS."
        )
    job.info(f"EXTENT holds {kept.sum():,} of the {len(kept):,} features of {layer.name}.")
    return layer if kept.all() else _Rows(layer, kept)


class _Rows(Layer):
    """Some rows of a layer. They do not keep its record, whose mapped area is that of all."""

    def __init__(self, whole: Layer, kept: np.ndarray) -> None:
        self._whole, self._kept, self.count = whole, kept, int(kept.sum())
        self.name, self.fields, self.geometry = whole.name, whole.fields, whole.geometry
        self.units, self.meanings = whole.units, whole.meanings
        self.crs, self.bounds, self.paths = whole.crs, whole.bounds, whole.paths
        self.ogr_type, self.key = whole.ogr_type, whole.key

    def batches(self, names: Iterable[str] | None = None, rows: int = BATCH_ROWS) -> Iterator[Features]:
        start = 0
        # Whoever asks for all the rows at once must get them in one batch.
        for batch in self._whole.batches(names, self._whole.count + 1 if rows > self.count else rows):
            chosen = np.flatnonzero(self._kept[start : start + len(batch)])
            start += len(batch)
            if len(chosen):
                columns = {name: [values[i] for i in chosen] for name, values in batch.columns.items()}
                geometries = batch.wkb
                yield replace(batch, columns=columns, geometries=[geometries[i] for i in chosen])
