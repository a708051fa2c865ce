"""Writes detected trees as layers of crowns and tops."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.fields import TREE_FIELDS, Field
from ..data.trees import Trees
from ..data.units import METRIC, Units, with_twins
from ..geometry.crs import MetricCRS
from ..geometry.shapes import Shapes
from ..runtime.job import Job
from .features import Features
from .layer_writing import create_layer

_DECIMALS = {"height_m": 3, "crown_m2": 6, "crown_d_m": 4, "score": 4}


def write_trees(
    batches: Iterable[Trees],
    frame: MetricCRS,
    crowns: str | Path,
    tops: str | Path | None,
    job: Job,
    extra_fields: Sequence[Field] = (),
    units: Units = METRIC,
) -> int:
    """Writes `numbered` trees in the input's CRS. Returns how many."""
    fields, crs, count = units.fields([*TREE_FIELDS, *extra_fields]), frame.crs, 0
    with ExitStack() as stack:
        crown_layer = stack.enter_context(create_layer(crowns, fields, "polygon", crs))
        top_layer = stack.enter_context(create_layer(tops, fields, "point", crs)) if tops else None
        for trees in batches:
            rows = as_features(trees, frame)
            columns = with_twins(rows.columns, fields)
            crown_layer.write(columns, rows.geometries)
            if top_layer:
                top_layer.write(columns, Shapes.points(columns["x"], columns["y"]))
            count += len(trees)
            job.check()
    job.info(f"Found {count:,} trees.")
    return count


def numbered(batches: Iterable[Trees]) -> Iterator[Trees]:
    """Trees with ids from 1, rounded as their layer shows them so that later stages work on those figures."""
    count = 0
    for trees in batches:
        rounded = {name: trees[name].round(decimals) for name, decimals in _DECIMALS.items()}
        ids = np.arange(count, count + len(trees)) + 1
        yield trees.with_columns(tree_id=ids, edge=trees["edge"].astype(int), **rounded)
        count += len(trees)


def as_features(trees: Trees, frame: MetricCRS) -> Features:
    """The rows of a layer of crowns, in the input's CRS."""
    x, y = frame.from_metres(trees.x, trees.y)
    return Features({**trees.columns, "x": x, "y": y}, trees.crowns.mapped(frame.from_metres), frame.crs)


@contextmanager
def spooled(batches: Iterable[Trees], folder: Path) -> Iterator[tuple[Trees, Iterator[Trees]]]:
    """All the trees without their outlines, which wait on disk, and then the batches again, whole."""
    with tempfile.TemporaryFile(dir=folder) as spool:
        parts = []
        for trees in batches:
            for array in (trees.crowns.xy, trees.crowns.ring_starts, trees.crowns.shape_starts):
                np.save(spool, array)
            parts.append(replace(trees, outlines=None))
        spool.seek(0)
        whole = (replace(part, outlines=Shapes(*(np.load(spool) for _ in range(3)))) for part in parts)
        yield Trees.join(parts), whole
