"""The record that a layer of crowns keeps of its detector and its mapped area, as JSON in its metadata."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from ..data.mapped_area import SurveyedArea
from ..data.provenance import DetectorRecord, Origin
from ..data.trees import Trees
from ..geometry.crs import MetricCRS, same_crs
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.json_fields import JsonField, to_json
from .features import Layer
from .layer_writing import save_record

# A layer whose count has changed by more than this share may have been clipped or merged, and not just edited.
_MAX_EDITED_SHARE = 0.05


def write_origin(origin: Origin, count: int, *layers: str | Path | None) -> None:
    """Adds the record to finished layers of `count` trees."""
    record = {
        "detector": origin.detector.to_dict() if origin.detector else None,
        "mapped_area": origin.mapped_area.to_dict() if origin.mapped_area else None,
        "plane": origin.frame.plane,
        "unit": origin.frame.unit,
        "count": count,
    }
    text = json.dumps(to_json(record))
    for path in filter(None, layers):
        save_record(Path(path), text)


def with_readings(record: str, job: Job) -> str:
    """A record that also says how a field list was read, so that the report of a later step can."""
    return json.dumps({**_saved(record), "readings": "\n".join([*job.readings, *job.warnings])})


def repeat_readings(layer: Layer, job: Job) -> None:
    for line in str(_saved(layer.record).get("readings", "")).splitlines():
        job.read_as(line)


def read_origin(layer: Layer, trees: Trees, frame: MetricCRS, job: Job) -> Origin:
    """What a layer records of its `trees`, as far as it still holds."""
    if not layer.record:
        return Origin(layer.name, frame)
    try:
        saved = JsonField(json.loads(layer.record))
        if saved["count"].missing and not saved["readings"].missing:
            return Origin(layer.name, frame)
        detector = None if saved["detector"].missing else DetectorRecord.from_dict(saved["detector"])
        area = None if saved["mapped_area"].missing else SurveyedArea.from_dict(saved["mapped_area"])
        count, plane = saved["count"].integer(), saved["plane"].text()
        if not len(trees):
            # With no tree to go by, the record alone says where the work was done.
            frame = MetricCRS(frame.crs, plane, saved["unit"].number(1e-6))
        same_plane = same_crs(plane, frame.plane)
    except (ValueError, RecursionError, CrownwiseError):
        job.warn(f"The record in {layer.name} of how its trees were found is damaged, and is not used.")
        return Origin(layer.name, frame)
    if area and not (same_plane and _still_fills(trees, area, count)):
        job.info(f"{layer.name} has changed since its trees were found, so its mapped area is not used.")
        area = None
    return Origin(layer.name, frame, detector, area)


def _saved(record: str) -> dict[str, object]:
    """Nothing for a damaged record, of which `read_origin` warns."""
    try:
        return dict(json.loads(record or "{}"))
    except (ValueError, TypeError, RecursionError):
        return {}


def _still_fills(trees: Trees, area: SurveyedArea, count: int) -> bool:
    """Tools that clip, merge or move a layer copy its record unchanged."""
    placed = np.isfinite(trees.x)
    on_area = int(area.holds(trees.x[placed], trees.y[placed]).sum())
    return max(abs(len(trees) - count), abs(on_area - count)) <= _MAX_EDITED_SHARE * count
