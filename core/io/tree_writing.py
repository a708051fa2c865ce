"""The one writer that turns tree tables into layers of crowns and tops."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..data.fields import TREE_FIELDS, Field
from ..data.trees import Trees
from ..geometry.crs import MetricCRS
from ..geometry.shapes import Shapes
from ..runtime.job import Job
from .layer_writing import create_layer


def write_trees(
    batches: Iterable[Trees],
    frame: MetricCRS,
    crowns: str | Path,
    tops: str | Path | None,
    job: Job,
    extra_fields: Sequence[Field] = (),
) -> int:
    """Writes trees in the input's CRS, numbered from 1 in the order given. Returns how many."""
    fields, count = [*TREE_FIELDS, *extra_fields], 0
    with ExitStack() as stack:
        crown_layer = stack.enter_context(create_layer(crowns, fields, "polygon", frame.crs))
        top_layer = stack.enter_context(create_layer(tops, fields, "point", frame.crs)) if tops else None
        for trees in batches:
            x, y = frame.from_metres(trees.x, trees.y)
            columns = {
                **trees.columns,
                "tree_id": np.arange(count, count + len(trees)) + 1,
                "x": x,
                "y": y,
                "height_m": trees.height.round(3),
                "crown_m2": trees["crown_m2"].round(6),
                "crown_d_m": trees.crown_diameter.round(4),
                "score": trees["score"].round(4),
                "edge": trees["edge"].astype(int),
            }
            crown_layer.write(columns, trees.crowns.mapped(frame.from_metres))
            if top_layer:
                top_layer.write(columns, Shapes.points(x, y))
            count += len(trees)
            job.check()
    job.info(f"Found {count:,} trees.")
    return count
