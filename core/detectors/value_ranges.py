"""The values that a detector was trained on, so that very different input gets a warning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..data.scene import Scene
from ..io.source import Source
from ..runtime.job import Job

HEIGHT = "height"
# For each band, and for the height of the canopy: the 2nd, 50th and 98th percentile.
Ranges = Mapping[str, Sequence[float]]

_PERCENTILES = (2, 50, 98)
_CANOPY_M = 2.0
_SAMPLES, _SAMPLE_CELLS = 16, 128
_MAX_CELLS_PER_SCENE = 20_000
# Input is unlike the training data beyond this share of their range, or this ratio of the two ranges.
_SHIFT, _STRETCH = 0.35, 2.0


def value_ranges(scenes: Sequence[Scene]) -> Ranges:
    samples: dict[str, list[np.ndarray]] = {}
    for scene in scenes:
        layers = {name: band[scene.valid] for name, band in scene.bands.items()}
        if scene.heights is not None:
            layers[HEIGHT] = scene.heights[scene.valid & (scene.heights >= _CANOPY_M)]
        for name, values in layers.items():
            samples.setdefault(name, []).append(values[:: len(values) // _MAX_CELLS_PER_SCENE + 1])
    joined = {name: np.concatenate(parts).astype(float) for name, parts in samples.items()}
    return {name: np.percentile(v, _PERCENTILES).round(4).tolist() for name, v in joined.items() if len(v)}


def sampled_ranges(source: Source) -> Ranges:
    return value_ranges(source.sample_scenes(_SAMPLES, _SAMPLE_CELLS * source.grid.cell))


def warn_if_unlike(trained: Ranges, source: Source, job: Job) -> None:
    """Compares a sample of the input with the training data."""
    found = sampled_ranges(source)
    unlike = [name for name in trained if name in found and _differ(trained[name], found[name])]
    if unlike:
        details = "; ".join(
            f"{name} is {_span(name, found[name])}, against {_span(name, trained[name])}" for name in unlike
        )
        job.warn(
            f"The values of {source.raster.name} lie outside the range that the model was trained on: {details}. "
            "Its trees may be far less accurate than the model's scores say. Train on plots in this data."
        )


def _differ(trained: Sequence[float], found: Sequence[float]) -> bool:
    (low, middle, high), (new_low, new_middle, new_high) = trained, found
    width = high - low
    shifted = abs(new_middle - middle) > _SHIFT * width or not low <= new_middle <= high
    return shifted or new_high - new_low > _STRETCH * width


def _span(name: str, values: Sequence[float]) -> str:
    low, middle, high = values
    if name == HEIGHT:
        return f"{low:.0f}–{high:.0f} m (median {middle:.0f})"
    return f"{low:.0%}–{high:.0%} of white (median {middle:.0%})"
